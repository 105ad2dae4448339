"""Decides whether a value may be serialized in one pass, by looking at a whole level of its containers at a time.

Each step is one call into C for the level, which costs a tenth as much as visiting its items in Python. The survey
never refuses a value. It leaves a doubtful one to the codec's general route, which knows the path of each part.
"""

from __future__ import annotations

import enum
import gc
import sys
import types
from operator import length_hint
from typing import Any

from tutela.core.codec import MAX_DEPTH, PLAIN_TYPES, referents
from tutela.core.values import SCALARS

_CONTAINERS = frozenset({dict, list, tuple, set, frozenset})
_BUILT_IN = SCALARS | _CONTAINERS
_IMMUTABLE = PLAIN_TYPES - {dict, list, set, bytearray}
_TEXT = frozenset({str, bytes})
_SINGLETONS = (enum.Enum, type, types.FunctionType)

_SAMPLES = 16
_SHORT_KEY = 64
_MAX_REPEATED_ITEMS = 2**19
"""A tuple may occur many times, but the survey gives up before such repeats make one level longer than this."""
_MAX_ITEMS = 2**25
_PROBE: list[list[object]] = [[]]
_SOLE_REFERENCES = sum(map(sys.getrefcount, gc.get_referents(_PROBE)))
"""The reference count that the survey sees for an item of a level, if only its container refers to it."""


class Survey:
    """What a value's lists, tuples, sets and dicts hold. Other objects are not looked into.

    It keeps no reference to the parts, because marshal is slower for an object that has more than one.
    """

    __slots__ = ("is_built_in", "items", "estimate", "_kinds")

    def __init__(self) -> None:
        self.is_built_in = True
        """Whether there are only scalars and containers, of exactly the built-in types."""
        self.items = 0
        self.estimate = 0
        """Roughly how long its strings and bytes are in all, judged by a sample of each level."""
        self._kinds: list[set[type]] = []

    def walk(self, value: object, depth: int) -> bool:
        """Survey a value that lies `depth` levels down. Return False if it is too deep or has a mutable part twice.

        The general route gives each occurrence of such a part a copy of its own, which one pass would not.
        """
        level = [value]
        seen: set[int] = set()
        below_tuples = False
        while True:
            kinds = set(map(type, level))
            self._kinds.append(kinds)
            self.items += len(level)
            if str in kinds or bytes in kinds:
                stride = len(level) // _SAMPLES | 1
                self.estimate += stride * _text_length(level[::stride], kinds)
            if kinds <= SCALARS:
                return True
            if not kinds <= _BUILT_IN:
                self.is_built_in = False
            if len(level) == 1:
                if id(level[0]) in seen:
                    return False
                seen.add(id(level[0]))
            elif _repeats(level, kinds, seen, below_tuples):
                return False
            if kinds.isdisjoint(_CONTAINERS):
                return True
            if not kinds <= _CONTAINERS:
                level = _only(level, kinds, _CONTAINERS)
            has_tuples = tuple in kinds or frozenset in kinds
            if depth > MAX_DEPTH or (has_tuples and not _is_bounded(level, self.items)):
                return False
            below_tuples |= has_tuples
            level, depth = referents(*level), depth + 1

    def size(self, value: object) -> int:
        """Return the number of items and characters in the value that was walked. A part counts each time it occurs.

        Dicts whose keys are all short count only one for each key, which saves a pass over them.
        """
        size, level = self.items, [value]
        for kinds in self._kinds:
            if str in kinds or bytes in kinds:
                size += _text_length(level, kinds)
            if dict in kinds:
                dicts = _only(level, kinds, {dict})
                keys = dicts[0] if len(dicts) == 1 else set().union(*dicts)
                if any(len(key) > _SHORT_KEY for key in keys if type(key) is str):
                    size += sum(len(key) for each in dicts for key in each if type(key) is str)
            if not kinds.isdisjoint(_CONTAINERS):
                level = referents(*_only(level, kinds, _CONTAINERS))
        return size


def _only(level: list[Any], kinds: set[type], wanted: set[type] | frozenset[type]) -> list[Any]:
    return level if kinds <= wanted else [each for each in level if type(each) in wanted]


def _text_length(level: list[Any], kinds: set[type]) -> int:
    return sum(map(length_hint, level if kinds <= SCALARS else _only(level, kinds, _TEXT)))


def _repeats(level: list[Any], kinds: set[type], seen: set[int], below_tuples: bool) -> bool:
    """Return True if a mutable object of this level has occurred before. `seen` gathers the ids of those that could."""
    mutable = kinds - _IMMUTABLE
    if not mutable <= _CONTAINERS:
        mutable = {kind for kind in mutable if not issubclass(kind, _SINGLETONS)}
    objects = _only(level, kinds, mutable) if mutable else []
    # Counting references takes a third as long as collecting ids. It would miss the items of a tuple that is repeated.
    if len(objects) > _SAMPLES and not below_tuples:
        sole = _SOLE_REFERENCES + (objects is not level)
        if sum(map(sys.getrefcount, objects)) == sole * len(objects):
            return False
    expected = len(seen) + len(objects)
    seen.update(map(id, objects))
    return len(seen) != expected


def _is_bounded(containers: list[Any], items_so_far: int) -> bool:
    """Return True unless repeated tuples could make the next level far larger than the value is in memory."""
    if items_so_far + sum(map(len, containers)) <= _MAX_REPEATED_ITEMS:
        return True
    return items_so_far <= _MAX_ITEMS and len(set(map(id, containers))) == len(containers)
