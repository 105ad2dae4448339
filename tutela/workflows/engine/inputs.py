"""What a run keeps of its inputs once they have finished."""

from __future__ import annotations

from collections import deque
from typing import Any, Protocol

from tutela.workflows.engine.history import StepSnapshot, history_of
from tutela.workflows.engine.node import RunControl
from tutela.workflows.engine.parts import STEP_PART
from tutela.workflows.engine.reuse import earlier_tries
from tutela.workflows.engine.step_run import StepRun
from tutela.workflows.status import CANCELLED, FAILURE, SUCCESS, TIMED_OUT

_END_EVENTS = {SUCCESS: "succeeded", FAILURE: "failed", CANCELLED: "cancelled", TIMED_OUT: "timed_out"}


class _Run(RunControl, Protocol):
    steps: dict[int, StepRun]
    inputs: dict[int, StepRun]
    latest: StepRun | None
    earlier: deque[StepSnapshot]
    failed_undos: set[int]
    changed: dict[tuple[str, int], Any] | None


def finish(run: _Run, root: StepRun) -> None:
    """Record the end of an input. Of the finished inputs, only the one that was fed last is kept whole."""
    del run.inputs[root.id]
    if root.undos_to_retry is not None:  # Its end has been announced before.
        root.undos_to_retry = None
    elif run.wants_events or root.status in (TIMED_OUT, FAILURE):
        started, error = root.started or 0, root.error and root.error.to_dict()
        times = {"deadline": root.due and round(root.due - started, 6), "elapsed": run.now - started}
        run.record_event(_END_EVENTS[root.status], input=root.id, error=error, **times)
    older = run.latest
    if older is not None and older.id > root.id:
        older = root
    else:
        run.latest = root
    if older is not None:
        for each in reversed(tries_of(run, older)):
            run.earlier.extend(history_of(each))
        drop(run, older)


def tries_of(run: _Run, root: StepRun) -> list[StepRun]:
    """Return an input's root, followed by the roots that retries have superseded, the latest first."""
    return [root, *earlier_tries(run.steps, root)] if root.repeats else [root]


def drop(run: _Run, root: StepRun) -> None:
    """Forget the steps of an input."""
    for each in tries_of(run, root):
        for step in each.walk():
            del run.steps[step.id]
            step.parent = None  # This breaks the reference cycle, so that the step is freed at once.
            if run.changed is not None:
                run.changed[STEP_PART, step.id] = None
    if run.failed_undos:
        run.failed_undos &= run.steps.keys()
