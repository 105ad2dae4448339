"""The values that are written to a store and read from it. Their payloads are bytes from the plain codec."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeAlias

Key: TypeAlias = tuple[str, str]
"""An agent's name and id."""
PartKey: TypeAlias = tuple[str, str, str, str]
"""An agent's name and id, then a kind of part and its name."""


class StateRow(NamedTuple):
    """The encoded state of an agent or a run, with the version of its schema."""

    version: int
    state: bytes
    status: str = ""
    """The status has a column of its own, so that listings can filter on it without decoding the state."""


class RunRow(NamedTuple):
    """A run's header as it is written, with the columns by which runs are listed and pruned."""

    version: int
    state: bytes
    status: str
    workflow: str
    created_at: float
    """Only the run's first write stores this, and `sequence`."""
    sequence: int
    finished_at: float | None
    """None for a run that must be kept: one that has not ended, or whose undo failed."""


class StoredEntity(NamedTuple):
    """Everything that is stored for one agent or run."""

    row: StateRow | None
    """The state row, or None if no turn has been committed."""
    parts: dict[tuple[str, str], bytes]
    """The data of each part, such as a timer or a step, by kind and name."""


class Mail(NamedTuple):
    """A notice or a reply for another process. It is deleted when it has been read, or when that lease ends."""

    to: int
    """The fence of the receiver's lease."""
    name: str
    """A unique name. The receiver reads its mail in the order of these names."""
    data: bytes


class Claim(NamedTuple):
    """A request to become the owner of an agent that has none."""

    key: Key
    on_taken: Callable[[StoredEntity], object]
    """If this process owns the agent, the writer passes what is stored to this before it serves another request."""
    reject_if: Callable[[], str | bool]
    """The writer calls this just before it claims. A reason, as opposed to False, fails the claim."""
    wanted: bool = True
    """If this is False, the claim only finds out who owns the agent."""


class WriteBatch:
    """Writes that are committed together or not at all. The deletes are applied first."""

    __slots__ = (
        "deletes",
        "state_rows",
        "parts",
        "mail",
        "transfers",
        "on_commit",
        "reject_if",
        "fence",
        "number",
        "operations",
    )

    def __init__(self, fence: int = 0) -> None:
        self.fence = fence
        """The lease under which the agent was loaded. The batch is rejected if the process no longer holds it."""
        self.number = 0
        """The commit's sequence number. It is set at the first try, so that a retry can be recognised."""
        self.mail: tuple[Mail, ...] = ()
        self.transfers: tuple[tuple[Key, int], ...] = ()
        """The agents to hand over, each with the fence of its new owner."""
        self.operations: tuple[Callable[[Any], object], ...] = ()
        """Functions of the `Database` that run last in the transaction, and again if that is tried again."""
        self.deletes: list[Key] = []
        self.state_rows: dict[Key, StateRow | RunRow] = {}
        self.parts: dict[PartKey, bytes | None] = {}
        """The parts to write. A value of None deletes the part."""
        self.reject_if: Callable[[], str | bool] | None = None
        """The writer calls this when it reaches the batch. A reason, as opposed to False, rejects the batch."""
        self.on_commit: list[Callable[[], object]] = []
        """The writer calls these after the commit, before it serves another request."""


def combine(batches: Iterable[WriteBatch]) -> WriteBatch:
    """Merge batches into one that has the same effect as committing them in order."""
    combined = WriteBatch()
    for batch in batches:
        if batch.deletes:
            deleted = set(batch.deletes)
            combined.deletes += batch.deletes
            combined.state_rows = {key: row for key, row in combined.state_rows.items() if key not in deleted}
            combined.parts = {key: data for key, data in combined.parts.items() if key[:2] not in deleted}
        combined.state_rows.update(batch.state_rows)
        combined.parts.update(batch.parts)
        if batch.mail or batch.transfers or batch.operations:
            combined.operations += batch.operations
            combined.mail += batch.mail
            combined.transfers += batch.transfers
    return combined
