"""Works out what a decorated function takes, when its decorator may supply some arguments or add others."""

from __future__ import annotations

import functools
import inspect
import re
from collections.abc import Callable
from typing import Any

from tutela.core.annotations import signature_of

_VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
_MISSING = re.compile(r"(\S+)\(\) missing \d+ required [\w-]+ arguments?: (.*)")


def parameters_of(
    function: Callable[..., Any], declared: inspect.Signature
) -> tuple[list[inspect.Parameter], set[str]]:
    """Return the parameters that a caller may pass, and the names of those that a decorator may supply.

    `declared` is the signature that `inspect` gives, which for a `functools.wraps` wrapper is the inner function's.
    """
    inner = declared.parameters
    try:
        outer = signature_of(function, follow_wrapped=False).parameters if _is_wrapper(function) else inner
    except (TypeError, ValueError):  # A wrapper written in C, such as a cache, passes its arguments on.
        outer = inner
    if outer is inner:
        return list(inner.values()), set()
    own = {
        name: each.replace(annotation=inner[name].annotation) if name in inner else each
        for name, each in outer.items()
        if each.kind not in _VARIADIC and each.kind is not each.POSITIONAL_ONLY
    }
    if not any(each.kind is each.VAR_KEYWORD for each in outer.values()):
        return list((own if len(own) == len(outer) else inner).values()), set()
    passed_on = {
        name: each for name, each in inner.items() if name not in own and each.kind is not each.POSITIONAL_ONLY
    }
    return [*own.values(), *passed_on.values()], set(passed_on)


def missing_arguments(function: Callable[..., Any], raised: BaseException | None) -> list[str]:
    """Return the parameters that the inner function was called without, if that is the cause of an exception."""
    while isinstance(function := inspect.unwrap(function), functools.partial):
        function = function.func
    for _ in range(4):  # A decorator that retries raises an error of its own, from the last one.
        found = _MISSING.fullmatch(str(raised)) if isinstance(raised, TypeError) else None
        if found and found[1] == getattr(function, "__qualname__", None):
            return re.findall(r"'(\w+)'", found[2])
        raised = None if raised is None else raised.__cause__
    return []


def _is_wrapper(function: Any) -> bool:
    while isinstance(function, functools.partial):
        function = function.func
    return hasattr(function, "__wrapped__")
