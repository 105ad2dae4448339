"""What the run asks of every node."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tutela.exec.targets import Instruction
    from tutela.workflows.engine.commands import StartStep, StepResult
    from tutela.workflows.engine.run_state import ConcurrencyLimit, RunState
    from tutela.workflows.engine.step_run import StepRun


class Node:
    """Its methods are the driver's, and private to Tutela."""

    _kind = ""
    """Stored with each visit. A definition whose node has another kind no longer fits the run."""
    _label = ""
    _unwinds = False
    """It is a saga."""
    _occupies = True
    """It counts towards `max_concurrency`."""

    def _enter(self, run: RunState, visit: StepRun) -> None:
        raise NotImplementedError

    def _recover(self, run: RunState, visit: StepRun) -> None:
        """Go on with a visit that was running when the host ended."""

    def _expire(self, run: RunState, visit: StepRun) -> None:
        """The alarm that it set has rung."""

    # For a node that launches a task.

    def _instruction(self, launch: StartStep) -> Instruction:
        raise NotImplementedError

    def _returned(self, run: RunState, visit: StepRun, report: StepResult) -> None:
        raise NotImplementedError

    # For a node with steps of its own.

    def _child(self, name: str) -> Node | None:
        return None

    def _parts(self) -> Iterable[Node]:
        return ()

    @functools.cached_property
    def _levels(self) -> int:
        return max((part._levels + 1 for part in self._parts()), default=0)

    def _scope_for(self, visit: StepRun, name: str) -> Mapping[str, Any]:
        """The context that one of its steps sees."""
        raise NotImplementedError

    def _gate_for(self, run: RunState, visit: StepRun) -> ConcurrencyLimit | None:
        return None

    def _step_done(self, run: RunState, visit: StepRun, step: StepRun) -> None:
        raise NotImplementedError

    def _has_given_up_on(self, visit: StepRun, name: str) -> bool:
        """It only waits for this step's task to end, so the step must not suspend."""
        return False

    def _rebuild(self, visit: StepRun) -> None:
        """Set `visit.work` from its stored children."""

    def _waiting(self, visit: StepRun) -> dict[str, tuple[str, ...]]:
        """The steps that are not ready, with the steps that each waits for."""
        return {}


def finished_steps(visit: StepRun) -> list[StepRun]:
    return sorted((step for step in visit.children or () if step.order), key=lambda step: step.order)
