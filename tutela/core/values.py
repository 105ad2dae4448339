"""Functions that copy, inspect and merge users' values."""

from __future__ import annotations

import contextlib
import copy
import enum
import functools
import gc
import weakref
from collections import deque
from collections.abc import Callable, Collection, Iterable, Mapping
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from itertools import chain, compress, islice, repeat
from operator import attrgetter, is_, itemgetter, setitem
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar
from uuid import UUID

if TYPE_CHECKING:
    from pydantic import BaseModel
    from pydantic.fields import FieldInfo

T = TypeVar("T")
_Copier: TypeAlias = Callable[[], list[Any]]

SCALARS = frozenset({type(None), bool, int, float, str, bytes})
are_scalars = SCALARS.issuperset
"""Return True if every type in an iterable of types is a scalar type."""
IMMUTABLE = SCALARS | {date, datetime, time, timedelta, Decimal, UUID, complex, type(Path())}
"""The types whose values a copy shares with its original."""
_are_immutable = IMMUTABLE.issuperset
_set = object.__setattr__
_MODEL_SLOTS = ("__pydantic_fields_set__", "__pydantic_extra__", "__pydantic_private__")
_COPY_HOOKS = ("__deepcopy__", "__setstate__", "__slots__", "__getnewargs__", "__getnewargs_ex__")
_MANY = 24
"""From this many items on, copying a container's items together is faster than copying them one by one."""


def detached(value: T) -> T:
    """Return a deep copy. The common types skip `copy.deepcopy`, which is ten times slower."""
    kind: Any = type(value)
    source: Any = value
    if kind in IMMUTABLE:
        return value
    if kind is dict:
        if _are_immutable(map(type, source.values())):
            return source.copy()  # type: ignore[no-any-return]
        if len(source) >= _MANY:
            return _copy_long(source)  # type: ignore[no-any-return]
        return {key: detached(item) for key, item in source.items()}  # type: ignore[return-value]
    if kind is list:
        if len(source) >= _MANY:
            return _copy_long(source)  # type: ignore[no-any-return]
        return [item if type(item) in IMMUTABLE else detached(item) for item in source]  # type: ignore[return-value]
    if type(kind) is not type and hasattr(kind, "__pydantic_root_model__"):  # This is `is_model`, without the call.
        fields = source.__dict__
        return with_fields(value, fields.copy() if _are_immutable(map(type, fields.values())) else detached(fields))
    if kind in (tuple, deque) and len(source) >= _MANY and _holds_only_records(source):
        items = _copy_long(source)
        return tuple(items) if kind is tuple else deque(items, source.maxlen)  # type: ignore[return-value]
    return copy.deepcopy(value)


def _holds_only_records(items: Iterable[Any]) -> bool:
    return all(kind in IMMUTABLE or kind is dict or is_model_class(kind) for kind in set(map(type, items)))


def with_fields(model: T, fields: dict[str, Any]) -> T:
    """Return a copy of a model that has `fields` as its `__dict__`, without validating them."""
    kind: Any = type(model)
    source: Any = model
    clone: T = kind.__new__(kind)
    _set(clone, "__dict__", fields)
    _set(clone, "__pydantic_fields_set__", set(source.__pydantic_fields_set__))
    if not kind.__pydantic_root_model__:  # A root model has no slots for these two.
        extra, private = getattr(source, "__pydantic_extra__", None), getattr(source, "__pydantic_private__", None)
        _set(clone, "__pydantic_extra__", None if extra is None else detached(extra))
        _set(clone, "__pydantic_private__", None if private is None else detached(private))
    return clone


class CopyPlan:
    """Makes `detached` faster for one long collection, for as long as the plan lives. The value must never change."""

    __slots__ = ("copy", "_value", "__weakref__")

    def __init__(self, value: Collection[Any]) -> None:
        self._value = value  # While this keeps the value alive, no other object has its id.
        self.copy: Callable[[], Any] | None = None
        """The function that makes a copy. The first copy sets it."""
        _PLANS[id(value)] = self


_PLANS: weakref.WeakValueDictionary[int, CopyPlan] = weakref.WeakValueDictionary()


def _copy_long(value: Any) -> Any:
    """Copy a long dict, or the items of another long collection into a list.

    The collector is paused meanwhile. It would otherwise walk the new objects again and again, which doubles the time.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        plan = _PLANS.get(id(value))
        if plan is None or (copy_items := plan.copy) is None:
            items = [*(value.values() if type(value) is dict else value)]
            try:
                copy_items = _copier(items) or items.copy
            except RecursionError:  # `copy.deepcopy` can copy a dataclass that contains itself.
                copy_items = functools.partial(_copy_each, items)
            if plan is not None:
                plan.copy = copy_items
        return dict(zip(value, copy_items(), strict=True)) if type(value) is dict else copy_items()
    finally:
        if was_enabled:
            gc.enable()


def _copy_each(values: list[Any]) -> list[Any]:
    return [*map(detached, values)]


def _copier(values: list[Any]) -> _Copier | None:
    """Return a function that makes a list of deep copies of many values, or None if none of them needs a copy.

    All values of one type are copied together, a level at a time, so that every loop runs in C.
    """
    kinds = set(map(type, values))
    if _are_immutable(kinds):
        return None
    if len(kinds) == 1:
        return _alike_copier(kinds.pop(), values)
    each = [*map(type, values)]
    groups = {kind: [*compress(values, map(is_, each, repeat(kind)))] for kind in kinds}
    copiers = {kind: _alike_copier(kind, group) or group.copy for kind, group in groups.items()}

    def copy_mixed() -> list[Any]:
        copies = {kind: iter(copier()) for kind, copier in copiers.items()}
        return [*map(next, map(copies.__getitem__, each))]

    return copy_mixed


def _alike_copier(kind: Any, values: list[Any]) -> _Copier | None:
    if kind in IMMUTABLE or isinstance(kind, enum.EnumMeta):
        return None
    if len(values) >= _MANY:
        if kind is dict:
            return _dicts_copier(values)
        if kind in (list, tuple, set):
            if _are_immutable(map(type, chain.from_iterable(values))):
                return lambda: [*map(kind, values)]
            if _are_distinct(values):
                items, lengths = [*chain.from_iterable(values)], [*map(len, values)]
                copy_items = _copier(items) or items.copy
                return lambda: [*map(kind, map(islice, repeat(iter(copy_items())), lengths))]
        elif is_model_class(kind) and not kind.__pydantic_root_model__:
            with contextlib.suppress(AttributeError):  # A slot is empty, as in a model that was built by hand.
                return _objects_copier(kind, values, _MODEL_SLOTS)
        elif is_simple_dataclass(kind):
            return _objects_copier(kind, values, ())
    return functools.partial(_copy_each, values)


def _dicts_copier(dicts: list[dict[Any, Any]]) -> _Copier:
    if _are_immutable(map(type, gc.get_referents(*dicts))):
        return lambda: [*map(dict.copy, dicts)]
    if not _are_distinct(dicts):
        return functools.partial(_copy_each, dicts)
    if len(set(map(len, dicts))) == 1 and len(dicts[0]) < _MANY:
        with contextlib.suppress(KeyError):  # Records have the same keys, so most of their columns need no work.
            columns = {key: [*map(itemgetter(key), dicts)] for key in dicts[0]}
            return functools.partial(_copy_records, dicts, {key: _copier(column) for key, column in columns.items()})
    items = [*chain.from_iterable(map(dict.values, dicts))]
    copy_items = _copier(items) or items.copy
    return lambda: [*map(dict, map(zip, dicts, repeat(iter(copy_items()))))]


def _copy_records(dicts: list[dict[Any, Any]], columns: dict[Any, _Copier | None]) -> list[Any]:
    copies = [*map(dict.copy, dicts)]
    for key, copy_column in columns.items():
        if copy_column is not None:
            _run(map(setitem, copies, repeat(key), copy_column()))
    return copies


def _objects_copier(kind: Any, objects: list[Any], slots: tuple[str, ...]) -> _Copier:
    copiers = {"__dict__": _dicts_copier([*map(attrgetter("__dict__"), objects)])}
    for name in slots:
        column = [*map(attrgetter(name), objects)]
        is_names = name == "__pydantic_fields_set__"
        copiers[name] = functools.partial(_copy_sets, column) if is_names else _copier(column) or column.copy
    setters = [next(vars(base)[name] for base in kind.__mro__ if name in vars(base)).__set__ for name in copiers]

    def copy_objects() -> list[Any]:
        clones = [*map(object.__new__, repeat(kind, len(objects)))]
        for setter, copier in zip(setters, copiers.values(), strict=True):
            _run(map(setter, clones, copier()))
        return clones

    return copy_objects


def _copy_sets(sets: list[set[str]]) -> list[Any]:
    return [*map(set.copy, sets)]


def _are_distinct(values: list[Any]) -> bool:
    """Return False if one object occurs twice. Each level of a value that contains itself could then be wider."""
    return len(set(map(id, values))) == len(values)


def _run(calls: Iterable[object]) -> None:
    deque(calls, maxlen=0)


def is_simple_dataclass(kind: type) -> bool:
    """Return True for a dataclass whose instances hold everything in `__dict__`, and are copied in the usual way."""
    return (
        hasattr(kind, "__dataclass_fields__")
        and not any(hasattr(kind, name) for name in _COPY_HOOKS)
        and all(getattr(kind, name) is getattr(object, name) for name in ("__new__", "__reduce__", "__getstate__"))
    )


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
