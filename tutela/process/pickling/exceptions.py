"""Copies an exception without calling its constructor.

pickle calls an exception's class with its `args`, which fails or changes the message whenever the constructor takes
anything else.
"""

from __future__ import annotations

import contextlib
import copyreg
import types
from collections.abc import Mapping
from typing import Any

from tutela.core.errors import TutelaError
from tutela.process.pickling.reducers import allocate

_FIELD_TYPES = (types.MemberDescriptorType, types.GetSetDescriptorType)


def has_own_reducer(kind: type[BaseException]) -> bool:
    """Return True if the author of an exception class has said how to pickle it."""
    return kind in copyreg.dispatch_table or any(
        base.__module__ != "builtins" and not {"__reduce__", "__reduce_ex__", "__setstate__"}.isdisjoint(vars(base))
        for base in kind.__mro__
    )


def reduce_exception(error: BaseException) -> Any:
    """Reduce an exception to its class and its attributes, unless it has a reducer of its own."""
    if has_own_reducer(type(error)):
        return NotImplemented
    return allocate, (type(error), *fixed_arguments(error)), attributes_of(error), None, None, set_attributes


def fixed_arguments(error: BaseException) -> tuple[Any, ...]:
    """Return what must be given when the exception is allocated, because it cannot be set afterwards."""
    return (error.message, list(error.exceptions)) if isinstance(error, BaseExceptionGroup) else ()


def attributes_of(error: BaseException) -> dict[str, Any]:
    """Return an exception's `args`, its `__dict__`, its slots, and built-in fields such as `errno`."""
    state: Any = error.__reduce__()[2] if type(error).__reduce__ in _tutela_reducers(error) else vars(error)
    found = dict(state)
    for name, field in _fields(type(error)).items():
        with contextlib.suppress(AttributeError):
            value = field.__get__(error)
            # An unset built-in field reads as None, but setting it to None would change the message.
            if value is not None or field.__objclass__.__module__ != "builtins":
                found[name] = value
    if isinstance(error, AttributeError):
        found.pop("obj", None)  # This is the whole object that lacked the attribute.
    if isinstance(error, BaseExceptionGroup):
        del found["message"], found["exceptions"]
    return found


def set_attributes(error: BaseException, attributes: Mapping[str, Any]) -> None:
    """Put back what `attributes_of` returned. This goes past `__setattr__`, which a frozen class forbids."""
    fields = _fields(type(error))
    for name, value in attributes.items():
        if name in fields:
            with contextlib.suppress(AttributeError):  # An extension's field may be read-only.
                fields[name].__set__(error, value)
        else:
            vars(error)[name] = value


def _tutela_reducers(error: BaseException) -> list[object]:
    """Return the reducers of Tutela's own errors, which leave out what works only in one process."""
    bases = type(error).__mro__ if isinstance(error, TutelaError) else ()
    return [base.__reduce__ for base in bases if base.__module__ == TutelaError.__module__]


def _fields(kind: type[BaseException]) -> dict[str, Any]:
    return {
        name: field
        for base in reversed(kind.__mro__)
        for name, field in vars(base).items()
        if isinstance(field, _FIELD_TYPES) and not name.startswith("__")
    }
