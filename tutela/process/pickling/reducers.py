"""Extra reducers, for things that a script's functions need in a worker and that cloudpickle leaves out."""

from __future__ import annotations

import functools
import linecache
import marshal
import re
import sys
import types
import typing
from collections.abc import Callable
from typing import Any

import typing_extensions

from tutela.process import compat


def annotation_globals(function: types.FunctionType) -> dict[str, Any]:
    """Return the globals that a function's string annotations name. A worker needs them to run it as an action."""
    texts = " ".join(hint for hint in function.__annotations__.values() if isinstance(hint, str))
    scope = function.__globals__
    named = {name: scope[name] for name in re.findall(r"(?<![.\w])\w+", texts) if name in scope}
    return {name: value for name, value in named.items() if _may_be_a_type(value)}


def code_with_source(code: types.CodeType) -> tuple[Any, ...]:
    """Reduce a code object so that tracebacks can show its lines.

    cloudpickle would drop the file's name, and a notebook's cell has no file, so its source travels too.
    """
    known: Any = linecache.cache.get(code.co_filename, ())
    only_in_memory = len(known) == 4 and known[1] is None
    return _code, (marshal.dumps(code), known if only_in_memory else None)


def _code(marshalled: bytes, source: Any) -> types.CodeType:
    code: types.CodeType = marshal.loads(marshalled)
    if source is not None:
        linecache.cache[code.co_filename] = source
    return code


def _may_be_a_type(value: object) -> bool:
    return isinstance(value, type | types.ModuleType) or type(value).__module__.startswith(("typing", "types"))


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> object:
    return functools.lru_cache(**parameters)(function)


def _alias(kind: Any, name: str, value: object, parameters: tuple[Any, ...]) -> object:
    return kind(name, value, type_params=parameters)


REDUCERS: dict[type, Callable[[Any], tuple[Any, ...]]] = {
    type(functools.cache(len)): lambda cached: (_cached, (cached.__wrapped__, cached.cache_parameters())),
    **dict.fromkeys(
        (typing_extensions.TypeAliasType, getattr(typing, "TypeAliasType", typing_extensions.TypeAliasType)),
        lambda alias: (_alias, (type(alias), alias.__name__, alias.__value__, alias.__type_params__)),
    ),
}
"""Reducers that send by value the objects that pickle can send only by name."""


OTEL_SDK = "opentelemetry.sdk.trace"


def tracer_reducers() -> dict[type, Callable[[Any], Any]]:
    """Return a reducer that sends an OpenTelemetry tracer by its name, because a tracer holds locks."""
    tracer = getattr(sys.modules.get(OTEL_SDK), "Tracer", None)
    return {} if tracer is None else {tracer: _tracer_by_name}


def _tracer_by_name(tracer: Any) -> Any:
    from opentelemetry import trace

    return trace.get_tracer, compat.tracer_identity(tracer)
