"""How a saga unwinds: it undoes the steps that succeeded, one at a time and latest first.

A step succeeds only after the steps that it depends on, so this order never undoes a step before its dependents.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from tutela.core.errors import RunBlockedError, TutelaError
from tutela.workflows.engine.results import TaskId
from tutela.workflows.engine.step_run import StepRun
from tutela.workflows.status import StepStatus

if TYPE_CHECKING:
    from tutela.workflows.engine.run_state import RunState


def start_unwinding(run: RunState, saga: StepRun) -> bool:
    """Launch the first undo that is left below a saga's step, also after a restart. Return False if there is none."""
    steps = saga.walk() if saga.undos_to_retry is None else (run.steps[each] for each in saga.undos_to_retry)
    saga.to_undo = sorted((step for step in steps if step.needs_undo), key=lambda step: step.success_seq)
    return _launch_next(run, saga)


def undo_finished(run: RunState, step: StepRun, error: TutelaError | None) -> None:
    """Record how a step's undo ended. Then launch the next undo, or finish the saga's step."""
    _record_undo(run, step, error)
    saga = step
    while saga.to_undo is None:
        assert saga.parent is not None
        saga = saga.parent
    saga.to_undo.pop()
    if not _launch_next(run, saga):
        assert saga.ending is not None
        run.finish(saga, saga.ending, saga.output, error=saga.error)


def _launch_next(run: RunState, saga: StepRun) -> bool:
    """Launch the next undo that the definition has, and record those before it as failed. False if none is left."""
    while saga.to_undo:
        step = saga.to_undo[-1]
        if step.can_be_undone:
            if TaskId(step.id, undo=True) not in run.tasks:  # It may still be running if the run was only read again.
                run.request_launch(step, step.input, undo=True)
            return True
        missing = f"step {step.path!r} was not undone, because the definition no longer has its undo"
        _record_undo(run, saga.to_undo.pop(), RunBlockedError(missing, {"run_id": run.id}))
    saga.to_undo = None
    return False


def _record_undo(run: RunState, step: StepRun, error: TutelaError | None) -> None:
    status = StepStatus.COMPENSATED if error is None else StepStatus.COMPENSATION_FAILED
    step.undo_status, step.undo_error = status.value, error
    step.undo_seq, step.undo_finished = run.next_seq(), run.now
    run.mark_changed(step)
    if error is not None:
        run.failed_undos.add(step.id)
    if run.wants_events or error is not None:
        run.record_event(status.value, step=step.path, action=step.undo_action, error=error and error.to_dict())
