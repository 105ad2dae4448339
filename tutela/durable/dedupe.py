"""The ids of the latest signals that an entity applied, so that `dedupe=N` can drop a repeat."""

from __future__ import annotations

import hashlib
import itertools
from collections.abc import Mapping

from tutela.core.signal import Signal
from tutela.durable.messages import sender_of
from tutela.durable.parts import SEEN, PartName


class SeenSignals:
    """At most `limit` keys, the oldest first. Only the entity's turn uses it."""

    __slots__ = ("limit", "_keys")

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self._keys: dict[str, None] = {}

    def __contains__(self, key: str | None) -> bool:
        return key in self._keys

    def key_of(self, message: object, signal: Signal) -> str | None:
        """Return the key of a signal from an outside sender. Return None for any other, which is never a repeat."""
        if not self.limit or (message is not signal and sender_of(message) is None):
            return None
        return hashlib.blake2b(f"{signal.source}\n{signal.id}".encode(), digest_size=16).hexdigest()

    def oldest_to_evict(self) -> list[str]:
        """Return the keys that must go to make room for one more."""
        return list(itertools.islice(self._keys, max(0, len(self._keys) + 1 - self.limit)))

    def add(self, key: str, evicted: list[str]) -> None:
        """Remember a key in place of those that `oldest_to_evict` gave."""
        self._keys[key] = None
        for oldest in evicted:
            del self._keys[oldest]

    def load(self, parts: Mapping[PartName, bytes]) -> None:
        """Take the keys from an entity's stored parts, whose values sort in the order in which they were written."""
        if self.limit:
            order = {name: written for (kind, name), written in parts.items() if kind == SEEN}
            self._keys = dict.fromkeys(sorted(order, key=order.__getitem__))

    def clear(self) -> None:
        """Free the keys' memory. The store still has them."""
        self._keys = {}


NO_DEDUPE = SeenSignals(0)
"""Entities without `dedupe` share this one, which never holds a key."""
