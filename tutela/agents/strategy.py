"""Strategies, by which an agent decides what a signal means."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, Protocol, runtime_checkable

from tutela.core.signal import Signal
from tutela.exec.result import Directive


@runtime_checkable
class Strategy(Protocol):
    """The protocol for deciding what a signal means.

    A strategy runs in the host, in the agent's turn and with no timeout. So it should only decide, and ask for work
    with directives.

    It may also have `start(state)`, which returns `(state, directives)` as `advance` does. That runs once, when the
    agent is created and before its first signal, so that a strategy can set its own timers and children.
    """

    def advance(self, state: Any, signal: Signal) -> tuple[Any, Sequence[Directive]]:
        """Decide what a signal does, with no side effect.

        Args:
            state: A copy of the agent's state.
            signal: The signal whose turn it is.

        Returns:
            The next state, and the directives. An `Instruction` among them runs as part of this turn.
        """

    def snapshot(self, state: Any) -> Any:
        """Describe a state.

        Args:
            state: A copy of the agent's last committed state.

        Returns:
            What `AgentRef.snapshot()` gives.
        """


@dataclasses.dataclass
class RunRoutes(Directive):
    """Runs the routes that match a signal, as part of this turn."""

    signal: Signal


@dataclasses.dataclass(frozen=True)
class AgentSnapshot:
    """The default description of an agent. `status` is "running" during a turn, and otherwise "idle"."""

    state: Any
    status: str = "idle"


class Direct:
    """The default strategy, which runs every route that matches. Another strategy can hand a signal to it."""

    def advance(self, state: Any, signal: Signal) -> tuple[Any, Sequence[Directive]]:
        """Ask for the matching routes to be run.

        Args:
            state: The agent's state.
            signal: The signal to route.

        Returns:
            The same state, and a directive that runs the routes.
        """
        return state, [RunRoutes(signal)]

    def snapshot(self, state: Any) -> AgentSnapshot:
        """Describe a state.

        Args:
            state: The agent's state.

        Returns:
            An object with that `state`, and a `status` of "idle" or "running".
        """
        return AgentSnapshot(state)
