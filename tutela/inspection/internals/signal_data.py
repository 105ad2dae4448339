"""Tells whether an agent would handle a signal without the data that its sender meant it to have."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from typing import Any

from tutela.agents.agent import ROUTED, Agent
from tutela.core.errors import InvalidInputError
from tutela.core.signal import Signal
from tutela.core.text import shorten
from tutela.exec.action import Action
from tutela.exec.targets import Chain, Instruction, Runnable


def check_data_is_used(agent: Agent[Any], signal: Signal) -> None:
    """Raise InvalidInputError if the agent's routes would ignore a signal's data, and run on their defaults."""
    routes = agent._spec.routes.find(signal.type) if agent._spec.kind == ROUTED else ()
    actions = [action for route in routes for action in _actions_of(route.target)]
    if signal.data is None or signal.data in ("", b""):
        for action in actions:
            for name in signal.extensions.keys() & action._spec.signature.names:
                raise InvalidInputError(
                    f"{name!r} is a parameter of action {action.name!r}, so it belongs in the signal's 'data'",
                    {"fields": {name: "belongs in 'data'"}},
                )
        return
    is_read = any(route.when for route in routes) or any(action._spec.signature.context_name for action in actions)
    if (routes and not is_read) or any(map(_needs_params, actions)):
        raise InvalidInputError(
            f"the data of signal {shorten(signal.type)!r} must be a JSON object, sent as application/json, "
            f"got a value of type {type(signal.data).__name__}",
            {"fields": {"data": "must be a JSON object"}},
        )


def _actions_of(target: Runnable) -> Iterator[Action[..., Any]]:
    if isinstance(target, Action):
        yield target
    elif isinstance(target, Instruction):
        yield from _actions_of(target.action)
    elif isinstance(target, Chain) and target.steps:  # A later step may take its params from an earlier one.
        yield from _actions_of(target.steps[0])


def _needs_params(action: Action[..., Any]) -> bool:
    """Return True if an action takes params, and shows no sign of reading `ctx.signal` instead."""
    signature = action._spec.signature
    code = getattr(inspect.unwrap(action._spec.function), "__code__", None)
    reads_signal = signature.context_name is not None and (code is None or "signal" in code.co_names)
    return bool(signature.names or signature.takes_any) and not reads_signal
