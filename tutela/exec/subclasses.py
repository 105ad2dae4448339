"""Puts back the subclasses that validation replaced with their bases, such as a `Counter` that became a `dict`."""

from __future__ import annotations

import collections
import copy
import gc
import operator
from typing import Any

from tutela.core.values import SCALARS, are_scalars

_are_plain = (SCALARS | {dict, list, tuple}).issuperset
_PLAIN_LEVELS = 3


def with_subclasses(given: Any, validated: Any) -> Any:
    """Return `validated`, with each part that was given as an instance of a subclass an instance of it again."""
    if given is validated:
        return validated
    kind = type(validated)
    if type(given) is kind and (kind is dict or kind is list) and _is_plain(given):
        return validated  # This usual case comes first, because every call with a collection pays for it.
    if type(given) in SCALARS or not isinstance(given, kind):
        return validated
    if not isinstance(validated, dict | list | tuple | set | frozenset | collections.deque):
        is_scalar = isinstance(validated, str | bytes | int | float | complex)
        return given if is_scalar and (given == validated or given != given) else validated
    if type(given) is kind and kind not in (dict, list) and _is_plain(given):
        return validated
    if len(given) != len(validated):
        items = validated
    elif isinstance(validated, dict):
        pairs = zip(given.items(), validated.items(), strict=True)
        if given.keys() == validated.keys():  # A typed dict comes back in the order of its fields.
            pairs = (((key, item), (key, validated[key])) for key, item in given.items())  # type: ignore[assignment]
        items = {with_subclasses(old[0], new[0]): with_subclasses(old[1], new[1]) for old, new in pairs}
    elif isinstance(validated, set | frozenset):
        originals = {item: item for item in given}
        items = [with_subclasses(originals.get(item), item) for item in validated]
    else:
        items = list(map(with_subclasses, given, validated))
    return _refilled(given, items, validated)


def is_unchanged(given: Any, validated: Any) -> bool:
    """Return True if validation converted nothing in a value, apart from subclasses."""
    if given is validated:
        return True
    if not isinstance(given, type(validated)):
        return False
    if isinstance(validated, dict):
        return given.keys() == validated.keys() and all(is_unchanged(given[key], validated[key]) for key in given)
    if isinstance(validated, list | tuple):
        return len(given) == len(validated) and (
            all(map(operator.is_, given, validated)) or all(map(is_unchanged, given, validated))
        )
    return isinstance(validated, str | bytes | int | float | set | frozenset) and bool(given == validated)


def _is_plain(container: Any) -> bool:
    """Return True if a container is shallow and holds only built-in types. Going level by level keeps this in C."""
    level = gc.get_referents(container)
    for _ in range(_PLAIN_LEVELS):
        if are_scalars(map(type, level)):
            return True
        if not _are_plain(map(type, level)):
            return False
        level = gc.get_referents(*level)
    return False


def _refilled(given: Any, items: Any, validated: Any) -> Any:
    """Return a container of the type of `given` that holds `items`, or `validated` if none can be made."""
    kind = type(given)
    if kind in (dict, list, tuple, set, frozenset):
        return kind(items)
    if is_unchanged(given if isinstance(given, dict) else list(given), items):
        return given
    try:
        if isinstance(given, tuple | frozenset):
            return getattr(kind, "_make", kind)(items)
        container = copy.copy(given)
        container.clear()
        (container.update if isinstance(given, dict | set) else container.extend)(items)
    except Exception:  # The subclass is read-only, or has a constructor of its own.
        return validated
    return container
