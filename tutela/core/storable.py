"""Conversion of typed values to the plain data that a store keeps. Validation converts them back."""

from __future__ import annotations

import contextlib
import dataclasses
import enum
import functools
import re
import sys
from collections import deque
from collections.abc import Mapping
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

from pydantic_core import SchemaSerializer, ValidationError, to_jsonable_python

from tutela.core.codec import MAX_DEPTH, PLAIN, CodecError
from tutela.core.errors import InvalidOutputError, TutelaError
from tutela.core.schemas import TypeSchema, schema_of_class
from tutela.core.secrets import as_secret, is_secret
from tutela.core.text import shorten
from tutela.core.values import SCALARS, aliases_of, detached, fields_of, is_model

UNKNOWN = "_tutela_unknown"
"""The key in an object's `__dict__` for the stored fields that its class lacks. See `agents/unknown_fields.py`."""

_PLAIN_LEAVES = SCALARS | {date, datetime, time, timedelta, Decimal, UUID, type(Path()), bytearray, complex, ZoneInfo}
_CONTAINERS = (list, tuple, set, frozenset)
_MODES = ("python", "json")


def plain(value: Any, *, with_unknown: bool = False) -> Any:
    """Return a copy in which models, dataclasses and enums are replaced by their contents.

    A field goes through its serializer only if it would not come back otherwise. A secret stays a secret. A value that
    has no plain form is left as it is, for the codec to refuse. `with_unknown` adds the fields that were stored by code
    with a later model.
    """
    return _Conversion(with_unknown).convert(value, 0, False)


def plain_field(value: Any, *, with_unknown: bool = False) -> Any:
    """Return the plain form of a value whose type is declared, so that validation will rebuild it."""
    return _Conversion(with_unknown).convert(value, 0, True)


class _Conversion:
    __slots__ = ("_with_unknown", "_too_deep")

    def __init__(self, with_unknown: bool) -> None:
        self._with_unknown = with_unknown
        self._too_deep = False

    def convert(self, value: Any, depth: int, typed: bool) -> Any:
        kind = type(value)
        if depth > MAX_DEPTH:
            self._too_deep = True
        # The whole walk stops once any part is too deep: a value that contains itself can have a great many paths.
        if kind in _PLAIN_LEAVES or self._too_deep:
            return value
        depth += 1
        if kind is dict:
            return self._mapping(value, depth, typed)
        if isinstance(value, list | tuple | deque):
            items = [item if type(item) in _PLAIN_LEAVES else self.convert(item, depth, typed) for item in value]
            return tuple(items) if isinstance(value, tuple) else items
        if is_model(value) or _is_dataclass(value):
            return self._record(value, depth, typed)
        if isinstance(value, Mapping):
            return self._mapping(value, depth, typed)
        if isinstance(value, set | frozenset):
            return self._set(value, depth, typed)
        if isinstance(value, enum.Enum):
            return self.convert(value.value, depth, typed)
        if is_secret(value):
            return as_secret(self.convert(value.get_secret_value(), depth, typed))
        if kind is re.Pattern:
            return _pattern_with_flags(value)
        if kind.__module__.partition(".")[0] in ("pydantic", "pydantic_core", "ipaddress", "fractions", "re"):
            return to_jsonable_python(value, fallback=str)
        if typed and isinstance(value, str | int | float | bytes) and hasattr(kind, "__get_pydantic_core_schema__"):
            return value.__getnewargs__()[0]  # This is the value of the built-in base class.
        return value

    def _mapping(self, value: Mapping[Any, Any], depth: int, typed: bool) -> dict[Any, Any]:
        return {
            key if type(key) in _PLAIN_LEAVES else self._key(key, depth, typed): item
            if type(item) in _PLAIN_LEAVES
            else self.convert(item, depth, typed)
            for key, item in value.items()
        }

    def _record(self, value: Any, depth: int, typed: bool) -> Any:
        contents = _contents(value)
        if is_model(value):
            typed, schema = True, schema_of_class(type(value))
            if schema.is_serialized_whole:
                contents = serialized_whole(value, contents, schema, value.__pydantic_serializer__)
            elif schema.serialized_fields:
                contents.update(serialized_fields(value, stored=True))
        elif not typed and (found := _dataclass_schema(value.__class__)) is not None:
            contents = serialized_whole(value, contents, *found)
        data = self._mapping(contents, depth, typed) if type(contents) is dict else self.convert(contents, depth, typed)
        if self._with_unknown and (unknown := getattr(value, "__dict__", {}).get(UNKNOWN)) is not None:
            unknown.add_to(data)
        return data

    def _set(self, value: set[Any] | frozenset[Any], depth: int, typed: bool) -> Any:
        items = [self.convert(item, depth, typed) for item in value]
        try:
            return frozenset(items) if isinstance(value, frozenset) else set(items)
        except TypeError:  # The plain form of a frozen model is a dict.
            return items if typed else value.copy()

    def _key(self, key: Any, depth: int, typed: bool) -> Any:
        """Convert a dict key, unless its plain form is not hashable."""
        lowered = self.convert(key, depth, typed)
        try:
            hash(lowered)
        except TypeError:
            return key
        return lowered


def _pattern_with_flags(compiled: re.Pattern[Any]) -> Any:
    """Return a pattern's text, with the flags that it was compiled with written into it."""
    text = compiled.pattern
    with contextlib.suppress(re.error):  # A verbose pattern may not compile without its flag.
        if re.compile(text).flags == compiled.flags:
            return text
    letters = "".join(letter for letter in "aiLmsx" if compiled.flags & getattr(re, letter.upper()))
    if not letters:
        return text
    return f"(?{letters}){text}" if type(text) is str else f"(?{letters})".encode() + text


def serialized_fields(model: Any, *, stored: bool) -> dict[str, Any]:
    """Return what the serializers make of those fields of a model that validation would not give back as they are.

    Each field that has a serializer is tried as it is, then in pydantic's Python form, and then in its JSON form. If
    the fields are to be `stored`, what is tried is their plain data.
    """
    schema, fields = schema_of_class(type(model)), fields_of(model)
    untried = {name: list(_MODES) for name in schema.serialized_fields if name in fields}
    chosen: dict[str, Any] = {}
    while untried:
        if not (wrong := _not_restored(model, {**fields, **chosen}, list(untried), stored)):
            break
        for name in wrong:
            chosen.pop(name, None)
            if not untried[name]:
                del untried[name]
                continue
            with contextlib.suppress(Exception):  # The serializer does not take this value, so the next form is tried.
                chosen[name] = _dump(model.__pydantic_serializer__, model, untried[name].pop(0), include={name})[name]
    return chosen


def _not_restored(model: Any, fields: dict[str, Any], names: list[str], stored: bool) -> list[str]:
    """Return those of the named fields that do not come back when `fields` are validated."""
    schema = schema_of_class(type(model))
    try:
        if stored:
            fields = plain_field(fields)
            if refused := [name for name in names if not _is_encodable(fields[name])]:
                return refused
        restored = schema.restore(fields) if stored else schema.validate(detached(fields), by_name=True)
    except ValidationError as error:
        blamed = {problem["loc"][0] for problem in error.errors() if problem["loc"]}
        declared = model.__pydantic_fields__
        return [name for name in names if not blamed.isdisjoint([name, *aliases_of(declared[name])])] or names
    except Exception:
        return names
    return [name for name in names if not is_same(model.__dict__[name], restored.__dict__.get(name))]


def serialized_whole(value: Any, contents: Any, schema: TypeSchema, serializer: SchemaSerializer) -> Any:
    """Return `contents` if its plain form restores `value`, or else a form from the serializer that does."""
    for mode in (None, *_MODES):
        with contextlib.suppress(Exception):  # The next form is tried.
            form = contents if mode is None else _dump(serializer, value, mode)
            if _is_encodable(data := plain_field(form)) and is_same(value, schema.restore(data)):
                return form
    return contents


def _dump(serializer: SchemaSerializer, value: Any, mode: str, include: set[str] | None = None) -> Any:
    return serializer.to_python(value, mode=mode, include=include, by_alias=False, round_trip=True, warnings=False)


def _is_encodable(data: object) -> bool:
    try:
        PLAIN.encode(data)
    except CodecError:
        return False
    return True


@functools.lru_cache(maxsize=256)
def _dataclass_schema(kind: type) -> tuple[TypeSchema, SchemaSerializer] | None:
    """Return the schema and the serializer of a dataclass, if any of its fields may need that serializer."""
    if "pydantic" not in sys.modules:  # Then no annotation has a serializer.
        return None
    from pydantic import TypeAdapter

    try:
        adapter: TypeAdapter[Any] = TypeAdapter(kind)
        schema = TypeSchema(adapter.core_schema, adapter.validator.validate_python)
    except Exception:  # pydantic has no schema for one of its fields.
        return None
    return (schema, adapter.serializer) if schema.serialized_fields or schema.is_serialized_whole else None


def is_same(before: Any, after: Any) -> bool:
    """Return True if two values have the same types and equal contents. NaN equals itself here."""
    if type(before) is not type(after):
        return False
    if is_model(before) or _is_dataclass(before):
        return is_same(_contents(before), _contents(after))
    if isinstance(before, Mapping):
        return before.keys() == after.keys() and all(is_same(item, after[key]) for key, item in before.items())
    if isinstance(before, list | tuple | deque):
        return len(before) == len(after) and all(map(is_same, before, after))
    kind: Any = type(before)
    if kind.__eq__ is object.__eq__ and before is not after and not isinstance(before, enum.Enum | type):
        return is_same(before.__getstate__(), after.__getstate__())
    try:
        if hasattr(before, "equals"):  # A DataFrame and an array compare item by item.
            return bool(before.equals(after))
        if hasattr(before, "tolist"):
            return is_same(before.tolist(), after.tolist())
        return bool(before == after or (before != before and after != after))
    except Exception:
        return False


def check_restored(
    what: str, root: str, value: Any, restored: Any, where: str, failure: type[TutelaError] = InvalidOutputError
) -> None:
    """Raise `failure` if a part of `value` has another type in `restored`. `where` says where to declare that type."""
    if (change := first_change(value, restored)) is not None:
        path, before, after = f"{root}{change[0]}", type(change[1]).__name__, type(change[2]).__name__
        raise failure(
            f"{what} cannot be stored: {path} is a {before}, and would come back as a {after}; "
            f"declare its type {where}",
            {"path": path},
        )


def first_change(before: Any, after: Any) -> tuple[str, Any, Any] | None:
    """Find the first part of `before` whose type is different in `after`.

    Returns:
        The path to that part and both of its values, or None if no type changed.
    """
    if type(before) is not type(after):
        return "", before, after
    if type(before) in _PLAIN_LEAVES:
        return None
    pairs: Any = ()
    if (fields := _fields(before)) is not None:
        restored = _fields(after) or {}
        pairs = [(key, item, restored.get(key)) for key, item in fields.items()]
        if type(before) is dict:
            pairs += [(old, old, new) for old, new in zip(fields, restored, strict=False)]
    elif isinstance(before, set | frozenset):
        pairs = [(item, item, None) for item in before - after]
    elif isinstance(before, list | tuple | deque):
        pairs = zip(range(len(before)), before, after, strict=False)
    for key, old, new in pairs:
        if (type(old) is not type(new) or type(old) not in SCALARS) and (found := first_change(old, new)):
            return f"[{shorten(repr(key), 40)}]{found[0]}", found[1], found[2]
    return None


def _is_dataclass(value: object) -> bool:
    return hasattr(type(value), "__dataclass_fields__")


def _contents(record: Any) -> Any:
    """Return the fields of a model or a dataclass in a new dict, or the root of a root model."""
    if is_model(record):
        return record.root if record.__pydantic_root_model__ else fields_of(record)
    return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}


def _fields(value: Any) -> Mapping[Any, Any] | None:
    """Return the contents of a mapping, a model or a dataclass by key. Return None for any other value."""
    if type(value) is dict:
        return value
    if type(value) in _CONTAINERS:
        return None
    if is_model(value) or _is_dataclass(value):
        return None if getattr(value, "__pydantic_root_model__", False) else _contents(value)
    return value if isinstance(value, Mapping) else None


def encode_for_store(
    what: str, value: object, root: str = "value", failure: type[TutelaError] = InvalidOutputError
) -> bytes:
    """Encode plain data, or raise `failure` with a message that names `what` and the path from `root`."""
    try:
        return PLAIN.encode(value, root)
    except CodecError as error:
        raise failure(f"{what} cannot be stored: {error.message}", error.details) from None
