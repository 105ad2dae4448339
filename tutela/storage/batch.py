"""What goes into a store and what comes out. Every value is bytes from the plain codec."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeAlias

Key: TypeAlias = tuple[str, str]
"""An agent's name and id."""
PartKey: TypeAlias = tuple[str, str, str, str]
"""An agent's name and id, then a kind of part and its name."""


class StateRow(NamedTuple):
    version: int
    state: bytes
    status: str = ""
    """What listings filter on."""


class StoredEntity(NamedTuple):
    row: StateRow | None
    parts: dict[tuple[str, str], bytes]


class Mail(NamedTuple):
    to: int
    """The fence of a lease."""
    name: str
    data: bytes


class Claim(NamedTuple):
    """A request to own an agent, if nobody does."""

    key: Key
    on_taken: Callable[[StoredEntity], object]
    """Called by the writer before it reads or writes anything else."""
    reject_if: Callable[[], str | bool]
    wanted: bool = True
    """False only asks who owns it."""


class WriteBatch:
    """Writes that are committed together or not at all. Wipes come first; a part of None is removed."""

    __slots__ = ("deletes", "state_rows", "parts", "mail", "transfers", "on_commit", "reject_if", "fence", "number")

    def __init__(self, fence: int = 0) -> None:
        self.fence = fence
        """The lease under which its agent was loaded. Under another it is refused."""
        self.number = 0
        self.mail: tuple[Mail, ...] = ()
        self.transfers: tuple[tuple[Key, int], ...] = ()
        """Agents that pass to another lease."""
        self.deletes: list[Key] = []
        self.state_rows: dict[Key, StateRow] = {}
        self.parts: dict[PartKey, bytes | None] = {}
        self.reject_if: Callable[[], str | bool] | None = None
        """Asked by the writer when its time comes. A reason refuses the change."""
        self.on_commit: list[Callable[[], object]] = []
        """Called by the writer before it reads or writes anything else."""


def combine(changes: Iterable[WriteBatch]) -> WriteBatch:
    """One change that does what these do in order."""
    whole = WriteBatch()
    for change in changes:
        if change.deletes:
            wiped = set(change.deletes)
            whole.deletes += change.deletes
            whole.state_rows = {key: body for key, body in whole.state_rows.items() if key not in wiped}
            whole.parts = {key: data for key, data in whole.parts.items() if key[:2] not in wiped}
        whole.state_rows.update(change.state_rows)
        whole.parts.update(change.parts)
        if change.mail or change.transfers:
            whole.mail += change.mail
            whole.transfers += change.transfers
    return whole
