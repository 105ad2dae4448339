"""A shortcut for validating a long list whose items already have exactly the declared built-in types.

It makes the same copies as the validator would, in a third of the time, and there are no subclasses to put back. Any
other list is left to the validator, which converts it or words the error.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from itertools import chain
from typing import Any, TypeAlias, get_args, get_origin

from tutela.core import fast_paths
from tutela.core.values import SCALARS

Copier: TypeAlias = Callable[[Any], list[Any] | None]
"""Returns the validated list, or None if the validator must look at the value."""

_LONG = 32
_LEAVES = (Any, *SCALARS)


def copier_for(hint: Any) -> Copier | None:
    """Return the shortcut for a list of scalars, or of flat lists or dicts. Return None for any other annotation."""
    if (get_origin(hint) or hint) is not list or len(arguments := get_args(hint) or (Any,)) != 1:
        return None
    kind, parts = get_origin(arguments[0]) or arguments[0], get_args(arguments[0])
    if kind is dict or kind is list:
        if len(parts) not in (0, 1 + (kind is dict)) or not all(part in _LEAVES for part in parts):
            return None
    elif kind not in _LEAVES:
        return None

    def copy(value: Any) -> list[Any] | None:
        if type(value) is not list or len(value) < _LONG or not fast_paths.enabled or not _are(kind, value):
            return None
        if kind is not dict and kind is not list:
            return value.copy()
        if parts and not _hold(kind, parts, value):
            return None
        return list(map(kind.copy, value))

    return copy


def _hold(kind: type, parts: tuple[Any, ...], containers: list[Any]) -> bool:
    if kind is list:
        return _are(parts[0], chain.from_iterable(containers))
    # A union would hide a key behind an equal one of another type, so every key is looked at.
    keys, values = chain.from_iterable(containers), chain.from_iterable(map(dict.values, containers))
    return _are(parts[0], keys) and _are(parts[1], values)


def _are(kind: Any, values: Iterable[object]) -> bool:
    return kind is Any or {kind}.issuperset(map(type, values))
