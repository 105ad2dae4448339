"""Which results of an earlier try stand when an input is retried.

A retry goes through the workflow from its start, under a new root. The earlier tree stays as it was, as history. Each
new step is matched with the earlier step of the same place, name and occurrence. A function's steps
must also have the same params:

- One that succeeded and was not undone is copied, and does not run again. So is a failure that the workflow handled.
- One that was undone runs again, under a new idempotency key.
- Any other runs again under the key that it had.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from typing import Protocol

from tutela.agents.approval import ApprovalRequest, Suspend
from tutela.workflows.engine.node import RunControl
from tutela.workflows.engine.results import StepResult, TaskId
from tutela.workflows.engine.step_run import StepRun
from tutela.workflows.status import FAILURE, RUNNING, SUCCESS

_COPIED = (
    "action",
    "input",
    "started",
    "request",
    "answer",
    "answered_by",
    "awaits",
    "own_ambient",
    "undo_action",
    "progress",
)
_COPIED_BELOW = (
    *_COPIED,
    *("kind", "status", "outcome", "output", "error", "finished", "attempts", "due"),
    *("fingerprint", "occurrence", "placed"),
    *("undo_status", "undo_error", "undo_finished"),
)


class _Run(RunControl, Protocol):
    steps: dict[int, StepRun]

    def next_seq(self) -> int: ...
    def mark_changed(self, step: StepRun) -> None: ...


def earlier_tries(steps: dict[int, StepRun], step: StepRun) -> Iterator[StepRun]:
    """Yield the steps that stood in this one's place in earlier tries, the latest first."""
    while step.repeats:
        yield (step := steps[step.repeats])


def match(run: _Run, parent: StepRun, step: StepRun) -> None:
    """Link a new child of a repeated step to the child that an earlier try had in its place, if one did."""
    if (found := take_match(run, parent, step.name, step)) is not None:
        link(step, *found)


def take_match(run: _Run, parent: StepRun, key: object, newest: StepRun | None = None) -> tuple[StepRun, bool] | None:
    """Take the next earlier child with that `_match_key`, and say whether its result stands."""
    if parent.unmatched is None:
        parent.unmatched = _unmatched_children(run, parent, newest)
    return candidates.popleft() if (candidates := parent.unmatched.get(key)) else None


def has_standing_left(parent: StepRun) -> bool:
    """Return True if an earlier try has a result that stands and that this try has not come to."""
    return any(stands for candidates in (parent.unmatched or {}).values() for _, stands in candidates)


def link(step: StepRun, earlier: StepRun, stands: bool) -> None:
    """Make a new step the repeat of an earlier one."""
    if stands or earlier.kind == step.kind:
        step.repeats, step.stands = earlier.id, stands
        if earlier.undo_status is None and (stands or not earlier.request or earlier.success_seq):
            step.first_id = earlier.first_id or earlier.id


def _match_key(step: StepRun) -> object:
    return (step.name, step.fingerprint) if step.fingerprint else step.name


def take_over(run: _Run, step: StepRun) -> None:
    """Give a step the result of the earlier one that stands for it, in place of starting it."""
    earlier = run.steps[step.repeats]
    step.stands = False
    _copy_fields(earlier, step, _COPIED)
    _copy_descendants(run, earlier, step)
    if earlier.success_seq:
        step.success_seq, step.attempts = run.next_seq(), earlier.attempts
    if _lacks_only_an_answer(earlier) and earlier.kind == step.kind:
        directives = () if earlier.request is None else (Suspend(ApprovalRequest(**earlier.request)),)
        step.status, step.request, step.first_id = RUNNING, None, 0
        step.node.task_returned(run, step, StepResult(TaskId(step.id), earlier.output, "suspend", directives))
        return
    step.reused = True
    run.finish(step, earlier.status, earlier.output, earlier.outcome or "ok", earlier.error)
    step.finished = earlier.finished


def _unmatched_children(
    run: _Run, parent: StepRun, newest: StepRun | None
) -> dict[object, deque[tuple[StepRun, bool]]]:
    """Return, by name, the earlier children that have no match yet, each with whether its result stands."""
    found: dict[object, deque[tuple[StepRun, bool]]] = {}
    for earlier in earlier_tries(run.steps, parent):
        # A try may have ended before it came to steps that an older one finished.
        for name, children in _children_by_name(parent, earlier).items():
            known = found.setdefault(name, deque())
            known.extend(children[len(known) :])
    for child in parent.children or ():
        if child is not newest and (candidates := found.get(_match_key(child))):
            # A function makes its steps in another order than it asks for them.
            del candidates[next((at for at, each in enumerate(candidates) if each[0].id == child.repeats), 0)]
    return found


def _children_by_name(parent: StepRun, earlier: StepRun) -> dict[object, list[tuple[StepRun, bool]]]:
    """Sort out one earlier try's children. Those that only reacted to a setback that is now repeated are left out."""
    handled = parent.node.handled_children(earlier)
    by_name: dict[object, list[tuple[StepRun, bool]]] = {}
    setbacks: set[int] = set()
    for child in earlier.children or ():
        if not setbacks.isdisjoint(child.sources or ()):
            setbacks.add(child.id)
        elif child.started is not None:
            if child.status == FAILURE or _has_expired(child):
                stands = child.id in handled
                if not stands:
                    setbacks.add(child.id)
            else:
                stands = child.status == SUCCESS
            stands = (stands or _lacks_only_an_answer(child)) and not _was_undone(child)
            if stands and child.id in handled and _has_expired(child):
                child.expiry_stands = True
            by_name.setdefault(_match_key(child), []).append((child, stands))
    return by_name


def _has_expired(step: StepRun) -> bool:
    """Return True for a wait that ended with its timeout."""
    if step.status != SUCCESS or step.kind == "timer":
        return step.status == SUCCESS
    return step.answer is None if step.request is not None else step.awaits is not None and step.outcome == "timeout"


def _lacks_only_an_answer(step: StepRun) -> bool:
    """Return True for an action that did its work and suspended, and whose request was never answered."""
    is_unanswered = step.answer is None and (step.request is not None or step.outcome == "suspend")
    return bool(step.success_seq) and is_unanswered and not step.expiry_stands


def _was_undone(step: StepRun) -> bool:
    """Return True if a saga around the step has undone any of it. An unwind within it is part of its result."""
    return any(each.undo_seq > step.finish_seq for each in step.walk())


def _copy_descendants(run: _Run, earlier: StepRun, step: StepRun) -> None:
    """Copy the steps below one that stands, so that a snapshot shows them and a saga can undo them."""
    copies = {earlier.id: step}
    originals = sorted((each for each in earlier.walk() if each is not earlier), key=lambda each: each.id)
    for original in originals:
        assert original.parent is not None
        parent = copies[original.parent.id]
        copy = copies[original.id] = StepRun(run.next_seq(), parent, original.name)
        _copy_fields(original, copy, _COPIED_BELOW)
        copy.repeats, copy.first_id, copy.reused = original.id, original.first_id or original.id, True
        if original.sources:
            copy.sources = [copies[source].id for source in original.sources]
        node = copy.node_within(parent.node) if hasattr(parent, "node") else None
        if node is not None and node.kind == copy.kind:
            copy.node = node
        parent.add_child(copy)
        run.steps[copy.id] = copy
        run.mark_changed(copy)
    # The copies get new sequence numbers, in the order of the old ones.
    moments = [(getattr(each, name), each.id, name) for each in originals for name in _SEQUENCE_FIELDS]
    for number, original_id, name in sorted(moments):
        if number:
            setattr(copies[original_id], name, run.next_seq())


_SEQUENCE_FIELDS = ("success_seq", "finish_seq", "undo_seq")


def _copy_fields(original: StepRun, copy: StepRun, names: tuple[str, ...]) -> None:
    vars(copy).update({name: value for name, value in vars(original).items() if name in names})
