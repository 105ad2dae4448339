"""Starting a new run from a step of another.

A fork is a retry in another run. It gets a copy of the steps that had finished before that step as its earlier try,
and `reuse.py` decides which of them stand.
"""

from __future__ import annotations

from tutela.core.errors import InvalidInputError
from tutela.core.text import brief, listing, suggestion
from tutela.workflows.engine.run_state import RunState
from tutela.workflows.engine.step_run import StepRun
from tutela.workflows.status import CANCELLED, StepStatus

_KEPT_OF_UNFINISHED = (
    "id",
    "parent",
    "name",
    "kind",
    "action",
    "input",
    "own_ambient",
    "signal",
    "sources",
    "children",
)


def cut_before(origin: RunState, step: str | int) -> StepRun:
    """Cut a copy of a run down to what had finished before a step, and return the root of what is left.

    Raises:
        InvalidInputError: The run has no such step, or is in the middle of unwinding.
    """
    if any(task.undo for task in origin.tasks):
        raise InvalidInputError(f"run {origin.id!r} is unwinding; fork it once that is over", {"run_id": origin.id})
    target = _find(origin, step)
    while target.reused and target.parent is not None and target.parent.reused:  # Copies do not tell what came first.
        target = origin.steps[target.repeats]
    root, steps = target.root, list(target.root.walk())
    target.children = None
    for each in reversed(steps):
        each.children = [child for child in each.children or () if child.is_finished] or None
        if each.is_finished and each.finish_seq < target.id:
            each.repeats, each.first_id, each.reused = 0, 0, False
            if each.undo_status == StepStatus.COMPENSATION_FAILED:  # Its work is still there.
                each.reset_undo()
        elif each.children or each is target:
            _reduce_to_place(each, origin.next_seq())
        else:
            each.finish_seq = 0
    root.superseded = True
    return root


def begin(run: RunState, origin: RunState, root: StepRun) -> None:
    """Start the input of a new run, as a repeat of what `cut_before` left."""
    run.seq, root.started = origin.seq, run.now
    for step in root.walk():
        run.steps[step.id] = step
        run.mark_changed(step)
    run.feed(root.input, root.own_ambient or {}, root.signal, repeats=root.id)


def _find(origin: RunState, step: str | int) -> StepRun:
    """Return the step with that id, or else the latest of that name, as a snapshot shows it."""
    newest = max(origin.roots(), key=lambda root: root.id, default=None)
    steps = [] if newest is None else list(newest.walk())[1:]
    if isinstance(step, str):
        found = max((each for each in steps if each.path == step), key=lambda each: each.id, default=None)
    else:
        found = origin.steps.get(step)
    if found is None or found.parent is None:
        names = list(dict.fromkeys(each.path for each in steps))
        hint = (isinstance(step, str) and suggestion(step, names)) or f"; it has reached {listing(names)}"
        raise InvalidInputError(f"run {origin.id!r} has not reached a step {brief(step)}{hint}", {"run_id": origin.id})
    return found


def _reduce_to_place(step: StepRun, finish_seq: int) -> None:
    """Keep only where a step stood, so that it runs again and the steps before it still count as passed."""
    kept = (*_KEPT_OF_UNFINISHED, "fingerprint", "occurrence")
    for name in [name for name in vars(step) if name not in kept]:
        delattr(step, name)
    step.status, step.started, step.finish_seq = CANCELLED, 0.0, finish_seq
    step.reused = True  # This keeps it out of the history.
