"""Functions that copy, inspect and merge users' values."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from pydantic import BaseModel
    from pydantic.fields import FieldInfo

T = TypeVar("T")

SCALARS = frozenset({type(None), bool, int, float, str, bytes})
are_scalars = SCALARS.issuperset
"""Return True if every type in an iterable of types is a scalar type."""
_set = object.__setattr__


def detached(value: T) -> T:
    """Return a deep copy. The common types skip `copy.deepcopy`, which is ten times slower."""
    kind: Any = type(value)
    source: Any = value
    if kind in SCALARS:
        return value
    if kind is dict:
        if are_scalars(map(type, source.values())):
            return source.copy()  # type: ignore[no-any-return]
        return {key: detached(item) for key, item in source.items()}  # type: ignore[return-value]
    if kind is list:
        return [item if type(item) in SCALARS else detached(item) for item in source]  # type: ignore[return-value]
    if is_model(value):
        clone: T = kind.__new__(kind)
        _set(clone, "__dict__", detached(source.__dict__))
        _set(clone, "__pydantic_fields_set__", set(source.__pydantic_fields_set__))
        if not kind.__pydantic_root_model__:  # A root model has no slots for these two.
            extra, private = getattr(source, "__pydantic_extra__", None), getattr(source, "__pydantic_private__", None)
            _set(clone, "__pydantic_extra__", None if extra is None else detached(extra))
            _set(clone, "__pydantic_private__", None if private is None else detached(private))
        return clone
    return copy.deepcopy(value)


def is_model(value: object) -> bool:
    """Return True for a pydantic model. Unlike `isinstance`, this needs no import, and takes a fifth of the time."""
    kind = type(value)
    return type(kind) is not type and hasattr(kind, "__pydantic_root_model__")


def is_model_class(value: object) -> bool:
    """Return True for a pydantic model class, without importing pydantic."""
    return isinstance(value, type) and hasattr(value, "__pydantic_root_model__")


def fields_of(model: BaseModel) -> dict[str, Any]:
    """Return a model's fields by name, one level deep, without applying aliases or serializers."""
    declared = model.__pydantic_fields__
    fields = model.__dict__.copy()
    if len(fields) != len(declared):  # a cached property lives in __dict__ too
        fields = {name: value for name, value in fields.items() if name in declared}
    if model.__pydantic_extra__:
        fields.update(model.__pydantic_extra__)
    return fields


def aliases_of(field: FieldInfo) -> list[str]:
    """Return the keys, other than its name, under which pydantic looks for a field."""
    from pydantic import AliasChoices, AliasPath

    alias = field.validation_alias or field.alias
    choices = alias.choices if isinstance(alias, AliasChoices) else [alias]
    return [str(choice.path[0]) if isinstance(choice, AliasPath) else choice for choice in choices if choice]


def deep_merge(base: Mapping[Any, Any], update: Mapping[Any, Any]) -> dict[Any, Any]:
    """Merge `update` into a copy of `base`. Mappings merge key by key, and any other value replaces the old one."""
    merged = dict(base)
    for key, value in update.items():
        old = merged.get(key)
        merged[key] = deep_merge(old, value) if isinstance(value, Mapping) and isinstance(old, Mapping) else value
    return merged
