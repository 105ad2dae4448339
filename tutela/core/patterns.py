"""Dotted patterns over signal types: `*` is one segment, `**` any number of them, none included."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Generic, TypeVar

from tutela.core.checks import identifier, refuse

T = TypeVar("T")

_RANKS = {"*": 1, "**": 2}
_REMEMBERED_TYPES = 1024


class Pattern:
    __slots__ = ("text", "_segments", "rank")

    def __init__(self, text: str) -> None:
        self.text = identifier("a pattern", text)
        self._segments = text.split(".")
        for segment in self._segments:
            if not segment or ("*" in segment and segment not in _RANKS) or segment != segment.strip():
                raise refuse("a pattern", "names, '*' or '**' with single dots between them", text)
        ranks = [_RANKS.get(segment, 0) for segment in self._segments]
        while ranks and not ranks[-1]:  # so that trailing literals tie, and order of definition decides
            ranks.pop()
        self.rank = tuple(ranks)
        """Lower is more specific: a literal before `*` before `**`, from the left."""

    def matches(self, signal_type: str) -> bool:
        # Tracks every position in the pattern at once, so many `**` cannot make it exponential.
        wanted = self._segments
        positions = self._past_empty_stretches({0})
        for segment in signal_type.split("."):
            positions = self._past_empty_stretches(
                {
                    position + (wanted[position] != "**")
                    for position in positions
                    if position < len(wanted) and wanted[position] in (segment, "*", "**")
                }
            )
            if not positions:
                return False
        return len(wanted) in positions

    def _past_empty_stretches(self, positions: set[int]) -> set[int]:
        for position, segment in enumerate(self._segments):
            if segment == "**" and position in positions:
                positions.add(position + 1)
        return positions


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
