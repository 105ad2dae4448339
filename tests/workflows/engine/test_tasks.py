"""How a run tells a step's task from its undo, and counts their attempts."""

import pytest

from tests.workflows.parts import Ledger, line
from tutela import ActionError
from tutela.durable.attempts import Attempts
from tutela.workflows.engine.results import StepResult, TaskId


@pytest.mark.parametrize("task", [TaskId(7), TaskId(7, undo=True)])
def test_a_task_is_found_again_from_its_reply_type(task):
    assert TaskId.from_reply_type(task.reply_type) == task


@pytest.mark.parametrize("signal_type", ["7", "run.result", "run.result.x", "run.result.--7", "run.result.7.8"])
def test_another_type_of_signal_names_no_task(signal_type):
    assert TaskId.from_reply_type(signal_type) is None


def test_a_repeated_result_or_retry_of_a_step_is_not_taken_for_that_of_its_undo():
    ledger = Ledger()
    run, (first,) = line({"a": ledger.step("a"), "b": ledger.step("b")}, saga=True).begin()
    run.record_attempts(first.task, Attempts(2))
    run.take_result(StepResult(first.task))
    run.settle()
    run.take_result(StepResult(run.commands.pop().task, error=ActionError("no")))
    run.settle()

    run.take_result(StepResult(first.task))
    run.record_attempts(first.task, Attempts(3))

    assert (run.status, run.tasks) == ("compensating", {TaskId(first.step.id, undo=True)})
    assert (first.step.attempts.begun, first.step.undo_attempts.begun) == (2, 1)
