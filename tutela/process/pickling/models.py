"""Pickles pydantic models in a third of the time that their own `__getstate__` and `__setstate__` take."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable
from typing import Any

_HOOKS = ("__new__", "__reduce__", "__reduce_ex__", "__getstate__", "__setstate__", "__getattribute__")
_SLOTS = ("__dict__", "__pydantic_fields_set__", "__pydantic_extra__", "__pydantic_private__")


def model_reducer(kind: type) -> Callable[[Any], Any] | None:
    """Return a reducer for the instances of a model class in one message.

    Return None for any other class, and for a model that has its own say in how it is pickled.
    """
    base = getattr(sys.modules.get("pydantic.main"), "BaseModel", None)
    if base is None or base not in kind.__mro__ or getattr(base, "__slots__", None) != _SLOTS:
        return None
    if any(getattr(kind, hook) is not getattr(base, hook) for hook in _HOOKS):
        return None
    if any("__getnewargs__" in vars(each) or "__getnewargs_ex__" in vars(each) for each in kind.__mro__):
        return None
    builder = _Builder(kind, frozenset())
    builders: dict[frozenset[str], _Builder] = {}

    def reduce(model: Any) -> Any:
        nonlocal builder
        if model.__pydantic_extra__ is not None or model.__pydantic_private__ is not None:
            return NotImplemented
        if model.__pydantic_fields_set__ != builder.fields_set:
            fields_set = frozenset(model.__pydantic_fields_set__)
            builder = builders.get(fields_set) or builders.setdefault(fields_set, _Builder(kind, fields_set))
        return builder, (model.__dict__,)

    return reduce


class _Builder:
    """Stands in a pickle for the function that builds the models of one class that have the same fields set."""

    def __init__(self, kind: type, fields_set: frozenset[str]) -> None:
        self._kind = kind
        self.fields_set = fields_set

    def __call__(self, fields: dict[str, Any]) -> object:
        return _builder(self._kind, self.fields_set)(fields)

    def __reduce__(self) -> tuple[Any, ...]:
        return _builder, (self._kind, self.fields_set)


def _builder(kind: type, fields_set: frozenset[str]) -> Callable[[dict[str, Any]], object]:
    set_fields, set_fields_set, set_extra, set_private = _slot_setters()
    new, copy_of_fields_set = object.__new__, set(fields_set).copy

    def build(fields: dict[str, Any]) -> object:
        model: object = new(kind)
        set_fields(model, fields)  # In a cycle the dict is filled later, so it must not be copied.
        set_fields_set(model, copy_of_fields_set())
        set_extra(model, None)
        set_private(model, None)
        return model

    return build


@functools.cache
def _slot_setters() -> list[Callable[[object, object], None]]:
    from pydantic import BaseModel

    return [vars(BaseModel)[name].__set__ for name in _SLOTS]
