"""Which rows of an entity's stored inbox are in its mailbox, so that each gets one turn, in order.

While this process owns the entity, the store's writer adds and removes the names, because it is the one thread that
sees every commit in order. The postponed signals belong to the entity's turn.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable

from tutela.durable.messages import StoredSignal
from tutela.durable.parts import PartName

_NONE: frozenset[PartName] = frozenset()


class Inbox:
    __slots__ = ("_queued", "_postponed", "_inherited")

    def __init__(self) -> None:
        self._queued: dict[str, None] = {}
        self._postponed: list[StoredSignal] | None = None
        self._inherited: frozenset[PartName] = _NONE

    def __contains__(self, name: str) -> bool:
        return name in self._queued

    def reset(self, names: Iterable[str] = (), inherited: Collection[PartName] = ()) -> None:
        """Start again after a change of ownership, with these rows queued and none postponed."""
        self._queued, self._postponed = dict.fromkeys(names), None
        self._inherited = frozenset(inherited) if inherited else _NONE

    def is_inherited(self, part: PartName) -> bool:
        """Return True if the last owner may have been handling the signal for this part when it ended."""
        return part in self._inherited

    def add(self, name: str) -> bool:
        """Note that a row is being put in the mailbox. Return False if it is there already."""
        if name in self._queued:
            return False
        self._queued[name] = None
        return True

    def discard(self, name: str) -> None:
        """Note that a row has had its turn, or has been left to another process."""
        self._queued.pop(name, None)

    def postpone(self, message: StoredSignal) -> None:
        """Keep a signal whose turn the store failed, for another try."""
        self._postponed = [message]

    def hold_behind_postponed(self, message: StoredSignal) -> bool:
        """Keep a signal behind those that are postponed, so that it cannot overtake them. Return False if none is."""
        if not self._postponed:
            return False
        self._postponed.append(message)
        return True

    def take_postponed(self) -> list[StoredSignal]:
        """Return the postponed signals in order, and forget them."""
        messages, self._postponed = self._postponed, None
        return messages or []
