"""pydantic's secret types, such as `SecretStr`, inside plain data. They stay wrapped, so that they show masked."""

from __future__ import annotations

import gc
from collections.abc import Iterator
from typing import Any

from tutela.core.values import SCALARS

MASK = "**********"

_CONTAINERS = (list, tuple, set, frozenset)
_are_native = (SCALARS | {dict, *_CONTAINERS}).issuperset
_QUICK_LEVELS, _QUICK_ITEMS = 16, 100_000


def is_secret(value: object) -> bool:
    """Return True for a secret of any class."""
    return hasattr(type(value), "get_secret_value")


def is_plain_secret(value: object) -> bool:
    """Return True for a secret of one of the classes that `as_secret` makes."""
    return type(value).__module__ == "pydantic.types" and is_secret(value)


def as_secret(content: Any) -> object:
    """Wrap plain data in the secret class that suits it."""
    from pydantic import Secret, SecretBytes, SecretStr

    if type(content) is str:
        return SecretStr(content)
    return SecretBytes(content) if type(content) is bytes else Secret(content)


def secrets_in(data: Any) -> Iterator[Any]:
    """Yield the content of each secret in plain data."""
    level, seen = [data], set()
    for _ in range(_QUICK_LEVELS):  # Most data is shallow and has only built-in types, which this finds at C speed.
        if len(level) > _QUICK_ITEMS or not _are_native(map(type, level)):
            break
        if not (level := gc.get_referents(*level)):
            return
    while level:
        item = level.pop()
        if type(item) in SCALARS or id(item) in seen:
            continue
        seen.add(id(item))
        if type(item) is dict or type(item) in _CONTAINERS:
            level += gc.get_referents(item)
        elif is_secret(item):
            yield item.get_secret_value()


def revealed(data: Any) -> Any:
    """Return plain data with each secret replaced by its content. Data that has none is returned as it is."""
    for _ in secrets_in(data):
        return _revealed(data)
    return data


def _revealed(data: Any) -> Any:
    if type(data) is dict:
        return {_revealed(key): _revealed(item) for key, item in data.items()}
    if type(data) in _CONTAINERS:
        return type(data)(map(_revealed, data))
    return _revealed(data.get_secret_value()) if is_secret(data) else data
