"""Finding what is unchanged between two versions of a value, with the loops in C.

Unchanged is stricter than equal: 1 and 1.0 differ, as do two dicts in another order. A value of a type that is not
known here counts as changed, unless it is the very same object.
"""

from __future__ import annotations

import gc
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain, compress, repeat
from operator import attrgetter, is_, is_not
from typing import Any

from tutela.core.values import IMMUTABLE, detached, is_model, is_model_class, is_simple_dataclass, with_fields

_EXACT = frozenset({type(None), bool, int, str, bytes})
"""The types whose equal values cannot be told apart."""
_fields, _set = attrgetter("__dict__"), attrgetter("__pydantic_fields_set__")
_extra, _private = attrgetter("__pydantic_extra__"), attrgetter("__pydantic_private__")
_LONG, _STEP = 32, 512
_MOST_EDITS, _DEEPEST, _MOST_VALUES = 16, 32, 2**20
_SKIPS = [(1, 1), *((skip, 0) for skip in range(1, 9)), (0, 1), (0, 2), (2, 2), (4, 4), (8, 8)]
"""How many old and new items an edit may span, in the order in which that is tried."""


def are_unchanged(old: list[Any], new: list[Any], *, only_fields: bool = False) -> bool:
    """Return True if each new value is unchanged from the old one at its position.

    With `only_fields`, models may differ in their private attributes, and in which of their fields count as set.
    """
    return _unchanged(old, new, only_fields, 0)


def _unchanged(old: list[Any], new: list[Any], only_fields: bool, depth: int) -> bool:
    if len(old) != len(new):
        return False
    if all(map(is_, old, new)):
        return True
    if depth > _DEEPEST or len(old) > _MOST_VALUES:  # A value that contains itself has no end.
        return False
    if any(map(is_, old, new)):  # A copy shares its immutable parts, so few values remain.
        differs = [*map(is_not, old, new)]
        old, new = [*compress(old, differs)], [*compress(new, differs)]
    each = [*map(type, old)]
    if each != [*map(type, new)]:
        return False
    kinds = set(each)
    if kinds <= _EXACT:
        return old == new
    if len(kinds) == 1:
        return _alike_unchanged(each[0], old, new, only_fields, depth)
    for kind in kinds:
        chosen = [*map(is_, each, repeat(kind))]
        if not _alike_unchanged(kind, [*compress(old, chosen)], [*compress(new, chosen)], only_fields, depth):
            return False
    return True


def _alike_unchanged(kind: Any, old: list[Any], new: list[Any], only_fields: bool, depth: int) -> bool:
    def agree(part: Callable[[list[Any]], Iterable[Any]]) -> bool:
        return _unchanged([*part(old)], [*part(new)], only_fields, depth + 1)

    if kind in _EXACT:
        return old == new
    if kind in IMMUTABLE:  # Equal values may differ in a zone, a precision or the sign of a zero.
        return [*map(repr, old)] == [*map(repr, new)]
    if kind in (dict, list, tuple, set, frozenset):
        if [*map(len, old)] != [*map(len, new)] or not agree(chain.from_iterable):
            return False
        return kind is not dict or agree(lambda dicts: chain.from_iterable(map(dict.values, dicts)))
    if is_model_class(kind):
        if not agree(partial(map, _extra)):
            return False
        if not only_fields and ([*map(_set, old)] != [*map(_set, new)] or not agree(partial(map, _private))):
            return False
    elif not is_simple_dataclass(kind):
        return False
    old, new = [*map(_fields, old)], [*map(_fields, new)]
    if all(map(is_, gc.get_referents(*old), gc.get_referents(*new))):  # So it is with copies of flat objects.
        return old == new
    return _alike_unchanged(dict, old, new, only_fields, depth)


def detached_like(value: Any, old: Any) -> Any:
    """Return a deep copy of `value`, except that the unchanged items of its long lists are those of `old`."""
    if type(value) is list and type(old) is list and len(old) >= _LONG:
        items: list[Any] = []
        for at_old, at_new, length in unchanged_runs(old, value):
            items += detached(value[len(items) : at_new]) + old[at_old : at_old + length]
        return items + detached(value[len(items) :])
    fields = value.__dict__ if is_model(value) else value
    known = old.__dict__ if is_model(old) else old
    if type(fields) is not dict or type(known) is not dict or len(fields) >= _LONG:
        return detached(value)
    copied = {
        key: item if type(item) in IMMUTABLE else detached_like(item, known.get(key)) for key, item in fields.items()
    }
    return copied if fields is value else with_fields(value, copied)


def unchanged_runs(old: list[Any], new: list[Any]) -> Iterator[tuple[int, int, int]]:
    """Yield runs of items that two lists share, in order, as the old position, the new position and the length.

    A few insertions, removals and replacements are found. After more than that, the rest counts as changed.
    """
    at_old = at_new = 0
    for _ in range(_MOST_EDITS):
        if length := _run_length(old, at_old, new, at_new):
            yield at_old, at_new, length
            at_old, at_new = at_old + length, at_new + length
        surplus = (len(old) - at_old) - (len(new) - at_new)
        for skip_old, skip_new in [(max(surplus, 0), max(-surplus, 0)), *_SKIPS]:
            start_old, start_new = at_old + skip_old, at_new + skip_new
            is_inside = start_old < len(old) and start_new < len(new)
            if is_inside and are_unchanged([old[start_old]], [new[start_new]]):
                at_old, at_new = start_old, start_new
                break
        else:
            return


def _run_length(old: list[Any], at_old: int, new: list[Any], at_new: int) -> int:
    most, length, step = min(len(old) - at_old, len(new) - at_new), 0, _STEP
    if most == 0 or not are_unchanged([old[at_old]], [new[at_new]]):
        return 0
    while step := min(step, most - length):
        start_old, start_new = at_old + length, at_new + length
        if are_unchanged(old[start_old : start_old + step], new[start_new : start_new + step]):
            length += step
        else:
            most = length + step - 1
            step //= 2
    return length
