"""How an agent decides what a signal means."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, Protocol, runtime_checkable

from tutela.core.signal import Signal
from tutela.exec.result import Directive


@runtime_checkable
class Strategy(Protocol):
    """Pure: it runs on the agent's own turn, with no timeout. Work is asked for with directives."""

    def advance(self, state: Any, signal: Signal) -> tuple[Any, Sequence[Directive]]:
        """The next state and what to do. An `Instruction` among the directives runs as part of this turn."""

    def snapshot(self, state: Any) -> Any:
        """A description of the state, for `ref.snapshot()`."""


@dataclasses.dataclass
class RunRoutes(Directive):
    """Run the routes that match, as part of this turn."""

    signal: Signal


@dataclasses.dataclass(frozen=True)
class AgentSnapshot:
    state: Any
    status: str = "idle"
    """During a turn it is `running`."""


class Direct:
    """The default: run every route that matches. Another strategy can hand a signal to it."""

    def advance(self, state: Any, signal: Signal) -> tuple[Any, Sequence[Directive]]:
        return state, [RunRoutes(signal)]

    def snapshot(self, state: Any) -> AgentSnapshot:
        return AgentSnapshot(state)
