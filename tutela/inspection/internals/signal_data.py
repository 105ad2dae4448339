"""Tells whether an agent would handle a signal without the data that its sender meant it to have."""

from __future__ import annotations

import dis
import inspect
import itertools
import types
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
    if any(map(_needs_params, actions)):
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
    reads_signal = signature.context_name is not None and (
        code is None or _may_read_signal(code, signature.context_name)
    )
    return bool(signature.names or signature.takes_any) and not reads_signal


def _may_read_signal(code: types.CodeType, context: str) -> bool:
    """Return False only if the code does nothing with its context but read attributes other than `signal`."""
    if "signal" in code.co_names or context not in code.co_varnames or context in code.co_cellvars:
        return True
    for load, following in itertools.pairwise(dis.get_instructions(code)):
        names = load.argval if isinstance(load.argval, tuple) else (load.argval,)  # One instruction may load two.
        is_only_read = names[-1:] == (context,) and following.opname in ("LOAD_ATTR", "LOAD_METHOD")
        if "LOAD_FAST" in load.opname and context in names and not is_only_read:
            return True
    return False
