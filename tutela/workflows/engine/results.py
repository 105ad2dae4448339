"""The identity and the result of a step's task."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

from tutela.core.errors import TutelaError
from tutela.exec.result import Directive

_REPLY_PREFIX = "run.result."


class TaskId(NamedTuple):
    """Identifies a task within a run: the work of a step, or the undo of that work."""

    step_id: int
    undo: bool = False

    @property
    def reply_type(self) -> str:
        """The type of the signal that carries this task's result when a test drives the workflow by hand."""
        return f"{_REPLY_PREFIX}-{self.step_id}" if self.undo else f"{_REPLY_PREFIX}{self.step_id}"

    @classmethod
    def from_reply_type(cls, signal_type: str) -> TaskId | None:
        """Return the task whose `reply_type` this is, or None for any other type of signal."""
        suffix = signal_type.removeprefix(_REPLY_PREFIX)
        digits = suffix.removeprefix("-")
        if suffix == signal_type or not digits.isdecimal():
            return None
        return cls(int(digits), undo=digits != suffix)


make_task_id: Callable[[tuple[int, bool]], TaskId] = functools.partial(tuple.__new__, TaskId)
"""Builds a `TaskId` from all its fields without a Python call. Every step that has a task needs one."""


@dataclasses.dataclass(slots=True)
class StepResult:
    """How a task ended: with an error, or with a value, an outcome and directives."""

    task: TaskId
    value: object = None
    outcome: str = "ok"
    directives: tuple[Directive, ...] = ()
    error: TutelaError | None = None
