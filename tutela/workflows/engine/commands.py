"""The commands that a run gives its driver. The driver carries them out after the turn is committed."""

from __future__ import annotations

from typing import Any

from tutela.agents.directives import RunTask
from tutela.durable.attempts import Attempts
from tutela.exec.result import Directive
from tutela.exec.targets import Instruction
from tutela.workflows.engine.results import TaskId
from tutela.workflows.engine.step_run import StepRun


class StartStep(RunTask):
    """Start a step's task, or its undo.

    It is a `RunTask`, so that a test that drives a workflow by hand can read its `instruction` and `reply`. Both are
    computed on demand, because the driver needs neither.
    """

    def __init__(self, task: TaskId, step: StepRun, params: dict[str, Any], earlier: Attempts, counted: bool) -> None:
        self.task = task
        self.step = step
        self.params = params
        self.earlier = earlier
        """The record of its attempts, as earlier launches left it."""
        self.counted = counted
        """Whether this turn has counted the attempt that comes next."""

    @property
    def instruction(self) -> Instruction:  # type: ignore[override]
        return self.step.node.instruction(self.step, undo=self.task.undo)

    @property
    def reply(self) -> str:  # type: ignore[override]
        return self.task.reply_type

    @property
    def undo(self) -> bool:
        """Whether this starts the undo of the step."""
        return self.task.undo

    @property
    def follows_lost_attempt(self) -> bool:
        """Whether an earlier attempt began and left no result, so that the action's `on_error` must run first."""
        return not self.task.undo and self.earlier.in_flight

    def __eq__(self, other: object) -> bool:
        return isinstance(other, StartStep) and (self.task, self.params) == (other.task, other.params)

    def __repr__(self) -> str:
        what = "the undo of step" if self.task.undo else "step"
        return f"<RunTask for {what} {self.step.path!r}, reply={self.reply!r}>"


class CancelStep(Directive):
    """Stop a task. With `kill` it is killed. Otherwise its current attempt may finish, and no other begins."""

    def __init__(self, task: TaskId, *, kill: bool) -> None:
        self.task = task
        self.kill = kill
