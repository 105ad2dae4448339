"""The requests that only a run understands."""

from __future__ import annotations

import dataclasses
from typing import Any

from tutela.durable.messages import BehaviorRequest
from tutela.exec.call import TOP, CallScope
from tutela.workflows.definitions.base import BaseWorkflow
from tutela.workflows.engine.run_state import RunState
from tutela.workflows.engine.step_run import StepRun


@dataclasses.dataclass(frozen=True, slots=True)
class Start(BehaviorRequest):
    """Starts a run, unless its id has one already."""

    workflow: BaseWorkflow
    input: tuple[dict[str, Any], dict[str, Any]] | None
    """The context and the ambient values, or None for a run that waits to be fed."""
    mode: str = "auto"
    deadline: float | None = None
    options: dict[str, Any] | None = None
    """The options for every step, from `run(workflow, ...)`."""
    values: dict[str, Any] | None = None
    """The `ctx.values` of every step."""
    scope: CallScope = TOP
    fork_of: tuple[RunState, StepRun] | None = None
    """For a fork: a copy of the other run, and the root of the steps that may be reused."""


class Wake(BehaviorRequest):
    """Makes a run take a turn, in which it applies the time and the results that have come."""

    __slots__ = ()


WAKE = Wake()
