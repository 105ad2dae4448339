"""Dotted patterns over signal types. `*` matches one segment, and `**` matches any number, including none."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import pairwise
from typing import Generic, TypeVar

from tutela.core.checks import bad_option, identifier

T = TypeVar("T")

_RANKS = {"*": 1, "**": 2}
_MAX_CACHED_TYPES = 1024


class Pattern:
    """A parsed pattern. Text that is not a valid pattern raises `ConfigurationError`."""

    __slots__ = ("text", "rank", "_positions", "_end")

    def __init__(self, text: str) -> None:
        self.text = identifier("a pattern", text)
        segments = text.split(".")
        for segment in segments:
            if not segment or ("*" in segment and segment not in _RANKS) or segment != segment.strip():
                raise bad_option("a pattern", "names, '*' or '**' with single dots between them", text)
        ranks = [_RANKS.get(segment, 0) for segment in segments]
        while ranks and not ranks[-1]:  # Trailing literals tie, so that the order of definition decides.
            ranks.pop()
        self.rank = tuple(ranks)
        """The sort key. From the left, a literal sorts before `*`, and `*` before `**`."""
        self._positions = {"*": 0, "**": 0}
        """A bit mask for each distinct segment, with one bit for each position that it has in the pattern."""
        self._end = 1
        for previous, segment in pairwise(["", *segments]):
            if not previous == segment == "**":
                self._positions[segment] = self._positions.get(segment, 0) | self._end
                self._end <<= 1

    def matches(self, signal_type: str) -> bool:
        # `reached` has a bit for each position in the pattern that the segments so far can lead to. Tracking them all
        # at once makes the time depend on the type alone, however many `**` there are.
        positions = self._positions
        any_one, any_number = positions["*"], positions["**"]
        reached = 1 | (1 & any_number) << 1
        for segment in signal_type.split("."):
            reached = (reached & (positions.get(segment, 0) | any_one)) << 1 | reached & any_number
            reached |= (reached & any_number) << 1
            if not reached:
                return False
        return bool(reached & self._end)


class PatternTable(Generic[T]):
    """A table that finds values by signal type. Its entries never change, so any thread may read it."""

    def __init__(self, entries: Iterable[tuple[Pattern, T]] = ()) -> None:
        self.entries = tuple(entries)
        self._cache: dict[str, tuple[T, ...]] = {}

    def find(self, signal_type: str) -> tuple[T, ...]:
        """Return the values whose patterns match, the most specific first, and ties in the order given."""
        found = self._cache.get(signal_type)
        if found is None:
            matching = [entry for entry in self.entries if entry[0].matches(signal_type)]
            found = tuple(value for _, value in sorted(matching, key=lambda entry: entry[0].rank))
            if len(self._cache) >= _MAX_CACHED_TYPES:
                self._cache.clear()
            self._cache[signal_type] = found
        return found
