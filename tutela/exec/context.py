"""The `Context` that an action can ask for, and the caller's inputs from which it is built."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping
from types import MappingProxyType, MethodType
from typing import Any, Generic, NamedTuple, Protocol, TypeAlias

from typing_extensions import TypeVar

from tutela.core.ids import new_id
from tutela.core.signal import Signal
from tutela.core.values import detached
from tutela.exec.streams import Item, Writer, entry_item, progress_item

S = TypeVar("S", default=Any)

NOTHING: Mapping[str, Any] = MappingProxyType({})
"""An empty, read-only mapping that calls can share."""


class ActionInfo(NamedTuple):
    """The name and description of an action, as `Context.action` gives them."""

    name: str
    description: str = ""


class CallInputs(NamedTuple):
    """The values that the caller gives to every action of a call, apart from the params."""

    values: Mapping[str, Any] = NOTHING
    state: Any = None
    signal: Signal | None = None
    agent_id: str | None = None
    ambient: Mapping[str, Any] = NOTHING
    key: str | None = None
    """The idempotency key, if it must stay the same after a recovery. With None, the call gets a new key."""
    attempts_used: int = 0
    """The number of attempts begun before the process restarted. They count against `retries`."""


_InputFields: TypeAlias = tuple[Mapping[str, Any], Any, Signal | None, str | None, Mapping[str, Any], str | None, int]

# mypy rejects this line once `CallInputs` and `_InputFields` differ. When the alias has been corrected, it rejects each
# call of `make_inputs` that lacks the new field.
_FIELDS_MATCH: _InputFields = CallInputs()

make_inputs: Callable[[_InputFields], CallInputs] = MethodType(tuple.__new__, CallInputs)
"""Build a `CallInputs` from a tuple of all its fields. Hot paths use this because it runs no Python code."""


class Context(Generic[S]):
    """What an action can know about the call that runs it.

    Tutela supplies one to a parameter that is annotated `Context`, or `Context[State]` to give `state` a type. To call
    such an action in a unit test, build one yourself, as in `Context({"tenant": "acme"})`.

    Args:
        values: The caller's `context`.
        params: The params of the call.
        attempt: The number of the attempt.
        state: The agent's state.
        signal: The signal that the agent is handling.
        agent_id: The agent's id.
        ambient: The run's ambient values.

    Attributes:
        values: The `context` that the caller gave to `run` or `submit`.
        action: The action's `name` and `description`.
        params: Everything that the caller passed, before validation.
        attempt: The number of this attempt, counted from 1.
        idempotency_key: A key that is the same for every attempt of a call, and different for every call and every
            step of a chain.
        traceparent: The W3C trace context of this attempt's span. Without tracing it is that of the signal that led
            to the call, or None.
    """

    __slots__ = ("values", "action", "params", "attempt", "idempotency_key", "traceparent", "_inputs", "_state")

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
        self.values: dict[str, Any] = dict(values or {})
        self.action = ActionInfo("")
        self.params: Mapping[str, Any] = params or {}
        self.attempt = attempt
        self.idempotency_key = new_id()
        self.traceparent: str | None = None
        self._inputs = CallInputs(values or {}, state, signal, agent_id, ambient or {})
        self._state: S | None = None

    @property
    def state(self) -> S:
        """A copy of the agent's state, or None outside an agent. Changing the copy does not change the agent."""
        if self._state is None:
            self._state = detached(self._inputs.state)
        return self._state

    @property
    def signal(self) -> Signal:
        """The signal that the agent is handling in this turn, or None outside a turn."""
        return self._inputs.signal  # type: ignore[return-value]

    @property
    def agent_id(self) -> str | None:
        """The id of the agent that runs the action, or None outside an agent."""
        return self._inputs.agent_id

    @property
    def ambient(self) -> Mapping[str, Any]:
        """A read-only copy of the run's ambient values. It is empty outside a run."""
        return MappingProxyType(detached(dict(self._inputs.ambient)))

    def remaining(self) -> float:
        """Return the time that this attempt has left.

        Returns:
            The seconds until the attempt's limit, never less than 0, or `math.inf` if it has no limit.
        """
        return math.inf

    def stream(self, item: object) -> None:
        """Append an item to the stream of the task or run that this action is part of.

        This does not wait for a reader or for the store. The item is copied at once. If nothing can read the stream,
        as in a plain `run`, it is only checked.

        Args:
            item: Plain data of up to 1 MiB. A model or a dataclass is read back as a dict.

        Raises:
            InvalidOutputError: The item is not plain data, or is too large.
        """
        self._write(entry_item(item))

    def progress(self, done: float, total: float | None = None, message: str = "") -> None:
        """Report how far the action has come. The task or step shows only the latest report.

        Args:
            done: How much is done.
            total: How much there is to do in all, if that is known.
            message: What the action is doing. Its first 1,000 characters are kept.

        Raises:
            ConfigurationError: An amount is negative or not a finite number, or the message is not text.
        """
        self._write(progress_item(done, total, message))

    def _write(self, item: Item) -> None:
        """Drop the item, because a context that a test has built belongs to no call."""

    def __repr__(self) -> str:
        return f"<Context of {self.action.name!r}, attempt {self.attempt}>"


class WriterScope(Protocol):
    """The fields of a `CallScope` that say where an attempt's stream goes."""

    @property
    def writer(self) -> Writer | None: ...
    @property
    def writer_attempt(self) -> int: ...


class AttemptContext(Context[Any]):
    """The `Context` that the runtime builds for one attempt.

    `ends_at` is the attempt's limit, by `time.monotonic`. A worker sets it when the attempt starts. A worker also
    passes `state_copy`, because the state that it decoded is a copy already and need not be copied again.
    """

    __slots__ = ("ends_at", "scope")

    def __init__(
        self,
        inputs: CallInputs,
        action: ActionInfo,
        params: Mapping[str, Any],
        attempt: int,
        key: str,
        traceparent: str | None,
        ends_at: float,
        state_copy: Any = None,
    ) -> None:
        self.values = dict(inputs.values) if inputs.values else {}
        self.action = action
        self.params = params
        self.attempt = attempt
        self.idempotency_key = key
        self.traceparent = traceparent
        self.ends_at = ends_at
        self.scope: WriterScope | None = None
        self._inputs = inputs
        self._state = state_copy

    def remaining(self) -> float:
        return max(0.0, self.ends_at - time.monotonic())

    def _write(self, item: Item) -> None:
        if (scope := self.scope) is not None and scope.writer is not None:
            scope.writer.write(scope.writer_attempt, item)

    def __getstate__(self) -> tuple[None, dict[str, Any]]:
        """Leave the scope out of a copy, because it cannot go to another process."""
        return None, {**{name: getattr(self, name) for name in (*Context.__slots__, "ends_at")}, "scope": None}
