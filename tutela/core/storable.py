"""Conversion of typed values to the plain data that a store keeps. Validation converts them back."""

from __future__ import annotations

import dataclasses
import enum
from collections import deque
from collections.abc import Mapping
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Any
from uuid import UUID

from pydantic_core import to_jsonable_python

from tutela.core.codec import MAX_DEPTH, PLAIN, CodecError
from tutela.core.errors import InvalidOutputError, TutelaError
from tutela.core.text import shorten
from tutela.core.values import SCALARS, fields_of, is_model

_PLAIN_LEAVES = SCALARS | {date, datetime, time, timedelta, Decimal, UUID, type(Path()), bytearray, complex}
_CONTAINERS = (list, tuple, set, frozenset)


def plain(value: Any) -> Any:
    """Return a copy in which models, dataclasses and enums are replaced by their contents.

    A value that has no plain form is left as it is, for the codec to refuse.
    """
    return _plain(value, 0, [])


def _plain(value: Any, depth: int, too_deep: list[object]) -> Any:
    kind = type(value)
    if depth > MAX_DEPTH:
        too_deep.append(value)
    # The whole walk stops once any part is too deep: a value that contains itself can have exponentially many paths.
    if kind in _PLAIN_LEAVES or too_deep:
        return value
    if (fields := _fields(value)) is not None:
        return {
            key if type(key) in _PLAIN_LEAVES else _plain_key(key, depth, too_deep): item
            if type(item) in _PLAIN_LEAVES
            else _plain(item, depth + 1, too_deep)
            for key, item in fields.items()
        }
    if isinstance(value, set | frozenset):
        return (frozenset if isinstance(value, frozenset) else set)(_plain_key(item, depth, too_deep) for item in value)
    if isinstance(value, list | tuple | deque):
        items = [item if type(item) in _PLAIN_LEAVES else _plain(item, depth + 1, too_deep) for item in value]
        return tuple(items) if isinstance(value, tuple) else items
    if isinstance(value, enum.Enum):
        return _plain(value.value, depth + 1, too_deep)
    if is_model(value):  # a root model
        return _plain(value.root, depth + 1, too_deep)
    if hasattr(value, "get_secret_value"):
        return _plain(value.get_secret_value(), depth + 1, too_deep)
    if kind.__module__.partition(".")[0] in ("pydantic", "pydantic_core", "ipaddress", "fractions", "re"):
        return to_jsonable_python(value, fallback=str)
    return value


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


def _plain_key(key: Any, depth: int, too_deep: list[object]) -> Any:
    """Convert a dict key or a set member, unless its plain form is not hashable."""
    lowered = _plain(key, depth + 1, too_deep)
    try:
        hash(lowered)
    except TypeError:
        return key
    return lowered


def _fields(value: Any) -> Mapping[Any, Any] | None:
    """Return the contents of a mapping, a model or a dataclass by key. Return None for any other value."""
    if type(value) is dict:
        return value
    if type(value) in _CONTAINERS:
        return None
    if is_model(value):
        return None if value.__pydantic_root_model__ else fields_of(value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return value if isinstance(value, Mapping) else None


def encode_for_store(
    what: str, value: object, root: str = "value", failure: type[TutelaError] = InvalidOutputError
) -> bytes:
    """Encode plain data, or raise `failure` with a message that names `what` and the path from `root`."""
    try:
        return PLAIN.encode(value, root)
    except CodecError as error:
        raise failure(f"{what} cannot be stored: {error.message}", error.details) from None
