"""What a run asks its driver to do."""

from __future__ import annotations

from typing import Any, NamedTuple

from tutela.actors.future import Future
from tutela.agents.directives import RunTask
from tutela.core.errors import TutelaError
from tutela.exec.result import Directive
from tutela.exec.targets import Instruction
from tutela.workflows.engine.step_run import StepRun

RESULT_SIGNAL = "run.result"


class StartStep(RunTask):
    """Start a step's task, or its undo. It reads as a `RunTask`, so that a test can drive a definition by hand."""

    def __init__(self, visit: StepRun, params: dict[str, Any], *, undo: bool = False) -> None:
        self.visit = visit
        self.params = params
        self.undo = undo
        self.number = -visit.id if undo else visit.id

    @property
    def instruction(self) -> Instruction:  # type: ignore[override]
        return self.visit.node._instruction(self)

    @property
    def reply(self) -> str:  # type: ignore[override]
        return f"{RESULT_SIGNAL}.{self.number}"

    @property
    def follows_lost_attempt(self) -> bool:
        return not self.undo and self.visit.attempts > 1

    def __eq__(self, other: object) -> bool:
        return isinstance(other, StartStep) and (self.number, self.params) == (other.number, other.params)

    def __repr__(self) -> str:
        return f"<RunTask for {'the undo of ' * self.undo}step {self.visit.path!r}, reply={self.reply!r}>"


class CancelStep(Directive):
    """Kill a step's task; or let the attempt under way finish, and begin no other."""

    def __init__(self, number: int, *, kill: bool) -> None:
        self.number = number
        self.kill = kill


class StepResult(NamedTuple):
    """How a launch ended."""

    number: int
    value: Any = None
    outcome: str = "ok"
    directives: tuple[Any, ...] = ()
    error: TutelaError | None = None


class StepRetry(NamedTuple):
    """A step's task waits for its next attempt to be on record."""

    number: int
    attempt: int
    counted: Future[None]
