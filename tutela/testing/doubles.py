"""Test doubles: a fake in an action's place, and a `Context` for calling an action directly."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

from tutela.core import checks
from tutela.core.checks import Duration
from tutela.core.ids import new_id
from tutela.core.signal import Signal
from tutela.exec.action import Action, as_action
from tutela.exec.action_spec import faked
from tutela.exec.context import ActionInfo, AttemptContext, CallInputs, Context

F = TypeVar("F", bound=Callable[..., Any])
S = TypeVar("S")


@contextlib.contextmanager
def fake(action: Callable[..., Any], replacement: F) -> Iterator[F]:
    """Put a replacement in an action's place until the `with` block ends.

    It applies to every instance of this process, and to routes, chains and workflows that are already defined. The
    replacement runs in this process, so it may be a `Mock`. The action's validation, retries and handlers still apply.

    Args:
        action: An action, a plain function that is used as one, or an `undo` or `on_error` handler.
        replacement: What to call instead. It gets the action's arguments by name, and may be `async def`.

    Returns:
        A context manager that gives the replacement.

    Raises:
        ConfigurationError: The action or the replacement is not callable.
    """
    for what, given in (("the action to fake", action), ("a fake", replacement)):
        if not callable(given):
            raise checks.bad_option(what, "a function or an action", given)
    with faked(_function_of(action), _function_of(replacement)):
        yield replacement


def make_context(
    values: Mapping[str, Any] | None = None,
    *,
    action: Callable[..., Any] | None = None,
    params: Mapping[str, Any] | None = None,
    attempt: int = 1,
    timeout: Duration = math.inf,
    idempotency_key: str | None = None,
    traceparent: str | None = None,
    state: S | None = None,
    signal: Signal | None = None,
    agent_id: str | None = None,
    ambient: Mapping[str, Any] | None = None,
) -> Context[S]:
    """Build the `Context` that an attempt would get, for calling an action directly.

    Args:
        values: The caller's `context`.
        action: The action or function that `Context.action` describes.
        params: The params of the call.
        attempt: The number of the attempt.
        timeout: The time from which `remaining()` counts down.
        idempotency_key: The call's key. The default is a new one.
        traceparent: The W3C trace context.
        state: The agent's state.
        signal: The signal that the agent is handling.
        agent_id: The agent's id.
        ambient: The run's ambient values.

    Returns:
        The context.

    Raises:
        ConfigurationError: `action`, `attempt` or `timeout` is wrong.
    """
    return AttemptContext(
        CallInputs(values or {}, state, signal, agent_id, ambient or {}),
        ActionInfo("") if action is None else as_action(action)._spec.info,
        params or {},
        checks.whole_number("attempt", attempt, minimum=1),
        idempotency_key or new_id(),
        traceparent,
        time.monotonic() + checks.seconds("timeout", timeout),
    )


def _function_of(given: Callable[..., Any]) -> Callable[..., Any]:
    return given._spec.function if isinstance(given, Action) else given
