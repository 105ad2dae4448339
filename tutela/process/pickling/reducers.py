"""Extra reducers, for things that a script's functions need in a worker and that cloudpickle leaves out."""

from __future__ import annotations

import dataclasses
import functools
import linecache
import marshal
import re
import struct
import sys
import types
import typing
from collections.abc import Callable
from typing import Any

import typing_extensions

from tutela.core.annotations import annotations_of
from tutela.process import compat

_DISPATCH_CODE = functools.singledispatch(len).__code__  # type: ignore[attr-defined]


def allocate(kind: type, *arguments: object) -> Any:
    """Make an instance with the `__new__` of the built-in class that it extends, so that no Python code runs."""
    refusal = TypeError(f"{kind.__name__} cannot be allocated")
    for base in kind.__mro__:
        if isinstance(new := vars(base).get("__new__"), types.BuiltinFunctionType):
            try:
                return new(kind, *arguments)
            except TypeError as error:  # With several bases, only one has the right layout.
                refusal = error
    raise refusal


def with_readable_annotations(function: types.FunctionType) -> types.FunctionType:
    """Return a function, or a copy with text annotations if its own use names that do not exist at run time."""
    try:
        function.__annotations__  # noqa: B018
    except Exception:
        copy = types.FunctionType(
            function.__code__, function.__globals__, function.__name__, function.__defaults__, function.__closure__
        )
        for name in ("__kwdefaults__", "__qualname__", "__module__", "__doc__", "__dict__"):
            setattr(copy, name, getattr(function, name))
        copy.__annotations__ = annotations_of(function)
        return copy
    return function


def reduce_dispatcher(function: Any) -> tuple[Any, ...] | None:
    """Reduce a `singledispatch` function to its implementations, without its cache. Return None for any other."""
    if function.__code__ is not _DISPATCH_CODE:
        return None
    return _dispatcher, (), (function.__wrapped__, dict(function.registry)), None, None, _register


def _dispatcher() -> Any:
    """Make a dispatcher with no implementation yet, because the implementations may refer to it."""
    return functools.singledispatch(lambda *_: NotImplemented)


def _register(dispatcher: Any, state: tuple[Any, dict[type, Any]]) -> None:
    wrapped, registry = state
    functools.update_wrapper(dispatcher, wrapped)
    for kind, implementation in registry.items():
        dispatcher.register(kind, implementation)


def _reduce_dispatch_method(method: Any) -> tuple[Any, ...]:
    return functools.singledispatchmethod, (len,), {"dispatcher": method.dispatcher, "func": method.func}


def _reduce_cached_property(cached: Any) -> tuple[Any, ...]:
    return type(cached), (len,), {name: value for name, value in vars(cached).items() if name != "lock"}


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
    typing.NewType: lambda new: (typing.NewType, (new.__name__, new.__supertype__)),
    typing.ParamSpec: lambda parameters: (typing.ParamSpec, (parameters.__name__,)),
    typing.TypeVarTuple: lambda variable: (typing.TypeVarTuple, (variable.__name__,)),
    **dict.fromkeys(
        (typing_extensions.TypeAliasType, getattr(typing, "TypeAliasType", typing_extensions.TypeAliasType)),
        lambda alias: (_alias, (type(alias), alias.__name__, alias.__value__, alias.__type_params__)),
    ),
}
"""Reducers that send by value the objects that pickle can send only by name."""

COPIERS: dict[type, Callable[[Any], tuple[Any, ...]]] = {
    functools.cached_property: _reduce_cached_property,
    functools.singledispatchmethod: _reduce_dispatch_method,
    functools.partialmethod: lambda method: (functools.partialmethod, (len,), vars(method)),
    struct.Struct: lambda layout: (struct.Struct, (layout.format,)),
    type(dataclasses.MISSING): lambda _: (getattr, (dataclasses, "MISSING")),
    typing.ForwardRef: lambda reference: (typing.ForwardRef, (reference.__forward_arg__,)),
}
"""Reducers for objects of the standard library that pickle refuses, or whose copies would not work."""


OTEL_SDK = "opentelemetry.sdk.trace"


def tracer_reducers() -> dict[type, Callable[[Any], Any]]:
    """Return a reducer that sends an OpenTelemetry tracer by its name, because a tracer holds locks."""
    tracer = getattr(sys.modules.get(OTEL_SDK), "Tracer", None)
    return {} if tracer is None else {tracer: _tracer_by_name}


def _tracer_by_name(tracer: Any) -> Any:
    from opentelemetry import trace

    return trace.get_tracer, compat.tracer_identity(tracer)
