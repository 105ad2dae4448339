"""How a saga unwinds: it undoes the steps that succeeded, one at a time and latest first.

A step succeeds only after the steps that it depends on, so this order never undoes a step before its dependents.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from tutela.core.errors import TutelaError
from tutela.workflows.engine.results import TaskId
from tutela.workflows.engine.step_run import StepRun
from tutela.workflows.status import StepStatus

if TYPE_CHECKING:
    from tutela.workflows.engine.run_state import RunState


def start_unwinding(run: RunState, saga: StepRun) -> bool:
    """Launch the first undo that is left below a saga's step, also after a restart. Return False if there is none."""
    steps = [step for step in saga.walk() if step.needs_undo]
    if steps:
        saga.to_undo = sorted(steps, key=lambda step: step.success_seq)
        _launch_undo(run, saga.to_undo[-1])
    return bool(steps)


def undo_finished(run: RunState, step: StepRun, error: TutelaError | None) -> None:
    """Record how a step's undo ended. Then launch the next undo, or finish the saga's step."""
    status = StepStatus.COMPENSATED if error is None else StepStatus.COMPENSATION_FAILED
    step.undo_status, step.undo_error = status.value, error
    step.undo_seq, step.undo_finished = run.next_seq(), run.now
    run.mark_changed(step)
    if run.wants_events or error is not None:
        run.record_event(status.value, step=step.path, action=step.undo_action, error=error and error.to_dict())
    saga = step
    while saga.to_undo is None:
        assert saga.parent is not None
        saga = saga.parent
    saga.to_undo.pop()
    if saga.to_undo:
        _launch_undo(run, saga.to_undo[-1])
    else:
        assert saga.ending is not None
        saga.to_undo = None
        run.finish(saga, saga.ending, error=saga.error)


def _launch_undo(run: RunState, step: StepRun) -> None:
    if TaskId(step.id, undo=True) not in run.tasks:  # It may still be running if the run was only read again.
        run.request_launch(step, step.input, undo=True)
