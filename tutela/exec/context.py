"""What an action can know about its call."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, Generic, NamedTuple

from typing_extensions import TypeVar

from tutela.core.ids import new_id
from tutela.core.signal import Signal
from tutela.core.values import detached

S = TypeVar("S", default=Any)

NOTHING: Mapping[str, Any] = MappingProxyType({})


class ActionInfo(NamedTuple):
    name: str
    description: str = ""


class CallInputs(NamedTuple):
    """What the caller brings to every action of a call."""

    values: Mapping[str, Any] = NOTHING
    state: Any = None
    signal: Signal | None = None
    agent_id: str | None = None
    ambient: Mapping[str, Any] = NOTHING
    key: str | None = None
    """The idempotency key, where it must be the same after a recovery."""
    attempts_used: int = 0
    """By a task that a crash of the host cut off."""


class Context(Generic[S]):
    """Supplied to a parameter that is annotated with it. Build one yourself to call an action in a unit test."""

    __slots__ = (
        "values",
        "action",
        "params",
        "attempt",
        "idempotency_key",
        "traceparent",
        "_scene",
        "_state",
        "_limit",
    )

    def __init__(
        self,
        values: Mapping[str, Any] | None = None,
        *,
        params: Mapping[str, Any] | None = None,
        attempt: int = 1,
        state: S | None = None,
        signal: Signal | None = None,
        agent_id: str | None = None,
        ambient: Mapping[str, Any] | None = None,
    ) -> None:
        inputs = CallInputs(values or {}, state, signal, agent_id, ambient or {})
        self._fill(inputs, ActionInfo(""), params or {}, attempt, new_id(), None, math.inf)

    def _fill(
        self,
        inputs: CallInputs,
        action: ActionInfo,
        params: Mapping[str, Any],
        attempt: int,
        key: str,
        traceparent: str | None,
        limit: float,
    ) -> Context[S]:
        self.values: dict[str, Any] = dict(inputs.values) if inputs.values else {}
        self.action = action
        self.params = params
        self.attempt = attempt
        self.idempotency_key = key
        self.traceparent = traceparent
        """The W3C trace context of this attempt's span; without tracing, of the signal that led here, if it had one."""
        self._scene = inputs
        self._state: S | None = None
        self._limit = limit
        return self

    @property
    def state(self) -> S:
        """A copy of the agent's state: changing it changes nothing."""
        if self._state is None:
            self._state = detached(self._scene.state)
        return self._state

    @property
    def signal(self) -> Signal:
        """The signal of this turn. None outside an agent."""
        return self._scene.signal  # type: ignore[return-value]

    @property
    def agent_id(self) -> str | None:
        return self._scene.agent_id

    @property
    def ambient(self) -> Mapping[str, Any]:
        return MappingProxyType(detached(dict(self._scene.ambient)))

    def remaining(self) -> float:
        """Seconds until this attempt's limit."""
        return max(0.0, self._limit - time.monotonic())

    def __repr__(self) -> str:
        return f"<Context of {self.action.name!r}, attempt {self.attempt}>"


def blank_context() -> Context[Any]:
    return Context.__new__(Context)
