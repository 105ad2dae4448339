"""Dotted patterns over signal types: `*` is one segment, `**` any number of them, none included."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import pairwise
from typing import Generic, TypeVar

from tutela.core.checks import bad_option, identifier

T = TypeVar("T")

_RANKS = {"*": 1, "**": 2}
_REMEMBERED_TYPES = 1024


class Pattern:
    __slots__ = ("text", "rank", "_places", "_end")

    def __init__(self, text: str) -> None:
        self.text = identifier("a pattern", text)
        segments = text.split(".")
        for segment in segments:
            if not segment or ("*" in segment and segment not in _RANKS) or segment != segment.strip():
                raise bad_option("a pattern", "names, '*' or '**' with single dots between them", text)
        ranks = [_RANKS.get(segment, 0) for segment in segments]
        while ranks and not ranks[-1]:  # so that trailing literals tie, and order of definition decides
            ranks.pop()
        self.rank = tuple(ranks)
        """Lower is more specific: a literal before `*` before `**`, from the left."""
        self._places = {"*": 0, "**": 0}
        """For each segment, a bit for each place in the pattern where it stands."""
        self._end = 1
        for previous, segment in pairwise(["", *segments]):
            if not previous == segment == "**":
                self._places[segment] = self._places.get(segment, 0) | self._end
                self._end <<= 1

    def matches(self, signal_type: str) -> bool:
        # Tracks every place in the pattern at once, so the time depends on the type alone, however many `**` there are.
        places = self._places
        any_one, any_number = places["*"], places["**"]
        reached = 1 | (1 & any_number) << 1
        for segment in signal_type.split("."):
            reached = (reached & (places.get(segment, 0) | any_one)) << 1 | reached & any_number
            reached |= (reached & any_number) << 1
            if not reached:
                return False
        return bool(reached & self._end)


class PatternTable(Generic[T]):
    """Values by pattern. It never changes, so any thread may read it."""

    def __init__(self, entries: Iterable[tuple[Pattern, T]] = ()) -> None:
        self.entries = tuple(entries)
        self._found: dict[str, tuple[T, ...]] = {}

    def find(self, signal_type: str) -> tuple[T, ...]:
        """The values whose patterns match, the most specific first, then in the order given."""
        found = self._found.get(signal_type)
        if found is None:
            matching = [entry for entry in self.entries if entry[0].matches(signal_type)]
            found = tuple(value for _, value in sorted(matching, key=lambda entry: entry[0].rank))
            if len(self._found) >= _REMEMBERED_TYPES:
                self._found.clear()
            self._found[signal_type] = found
        return found
