"""Undoing what succeeded, one step at a time, latest first. A step succeeds only after all it depends on has."""

from __future__ import annotations

from typing import TYPE_CHECKING

from tutela.core.errors import TutelaError
from tutela.workflows.engine.commands import StartStep
from tutela.workflows.engine.step_run import StepRun
from tutela.workflows.status import StepStatus

if TYPE_CHECKING:
    from tutela.workflows.engine.run_state import RunState


def unwind(run: RunState, flow: StepRun) -> bool:
    """Begin, or go on after a recovery. False if there is nothing to undo."""
    owed = [each for each in flow.walk() if each.returned and each.undo_action and each.undo_status is None]
    if owed:
        flow.to_undo = sorted(owed, key=lambda each: each.returned)
        _launch(run, flow.to_undo[-1])
    return bool(owed)


def undone(run: RunState, visit: StepRun, error: TutelaError | None) -> None:
    status = StepStatus.COMPENSATED if error is None else StepStatus.COMPENSATION_FAILED
    visit.undo_status, visit.undo_error = status.value, error
    visit.undo_order, visit.undo_finished = run.next_number(), run.now
    run.touch(visit)
    if run.reporting or error is not None:
        run.report(status.value, step=visit.path, action=visit.undo_action, error=error and error.to_dict())
    flow = visit
    while flow.to_undo is None:
        assert flow.parent is not None
        flow = flow.parent
    flow.to_undo.pop()
    if flow.to_undo:
        _launch(run, flow.to_undo[-1])
    else:
        assert flow.ending is not None
        flow.to_undo = None
        run.finish(flow, flow.ending, error=flow.error)


def _launch(run: RunState, visit: StepRun) -> None:
    if -visit.id not in run.tasks:
        visit.undo_attempts += 1
        run.tasks.add(-visit.id)
        run.orders.append(StartStep(visit, visit.input, undo=True))
        run.touch(visit)
