"""The leases of the processes that serve one instance.

One thread at a time calls the methods of `Leases`. Any thread may read its `fence` and `snapshot`.

Each process holds a lease with a fence, a number that is never used again. A lease ends only when its row is deleted,
and every write first locks the writer's own row, so a process that has been replaced cannot write.

A commit can succeed although it raised, if the server's reply is lost. The lease's row records the number of the last
commit, so the next write finds this out. The process then gives up its lease, because its memory is behind the store.

The store can also go back in time, when a standby that lagged is promoted. Every write changes the writer's own row, so
the next one finds this out too. The process gives up its lease, because its memory is ahead of the store.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

from tutela.core.errors import StorageError
from tutela.storage.backends.base import Connection
from tutela.storage.process_identity import ProcessIdentity

LEASE_SECONDS = 8.0
_TRACE = 1e-5
"""The seconds that a write with no number adds to the lease, so that it leaves a trace in the lease's row."""


class LeaseLost(StorageError):
    """This process no longer holds its lease, so other processes may have taken over its agents."""


class Lease(NamedTuple):
    """The process that holds a lease, and the time, by the store's clock, at which others may end it."""

    holder: ProcessIdentity
    expires: float


class LeaseSnapshot(NamedTuple):
    """The leases at one moment, by fence. An ended lease never comes back, so an old snapshot is safe to act on."""

    leases: dict[int, Lease]
    last_fence: int

    def has_ended(self, fence: int) -> bool:
        """Return True if that lease is known to have ended. One newer than the snapshot counts as live."""
        return fence <= self.last_fence and fence not in self.leases

    @property
    def ended_count(self) -> int:
        """The number of leases that have ever ended. It grows whenever a process leaves."""
        return self.last_fence - len(self.leases)


class Leases:
    """Takes, renews and ends leases in the store, and guards writes with this process's own."""

    def __init__(self, connection: Connection, instance: str) -> None:
        self.fence = 0
        """The fence of this process's lease, or 0 while it holds none."""
        self.snapshot = LeaseSnapshot({}, 0)
        self._last_held = 0
        self._confirmed = 0
        """The number of the last commit that is known to have succeeded."""
        self._expires = self._expires_after_commit = 0.0
        """The expiry that was last committed, and the one that the open transaction will commit."""
        self._holder = b""
        self._highest_fence = 0
        """The highest fence ever seen. A store that went back in time would give it out again."""
        self._connection = connection
        self._instance = instance

    def join(self, holder: ProcessIdentity) -> None:
        """Take a new lease with the next fence, after ending any earlier lease of this process."""
        execute, mine = self._connection.execute, self._instance
        self.release()
        with self._connection.transaction():
            execute(
                "INSERT INTO tutela_fences (instance, fence) VALUES (?, ?) ON CONFLICT (instance) DO UPDATE "
                "SET fence = CASE WHEN tutela_fences.fence < excluded.fence THEN excluded.fence "
                "ELSE tutela_fences.fence + 1 END",
                [mine, self._highest_fence + 1],
            )
            [(fence,)] = execute("SELECT fence FROM tutela_fences WHERE instance = ?", [mine])
            expires = self._connection.now() + LEASE_SECONDS
            execute("INSERT INTO tutela_leases VALUES (?, ?, ?, ?, 0, 2)", [mine, fence, holder.encode(), expires])
        self.fence, self._last_held, self._confirmed = fence, fence, 0
        self._highest_fence, self._holder, self._expires = fence, holder.encode(), expires

    def release(self) -> None:
        """End the lease that this process holds, or last held."""
        if self._last_held:
            self.end(self._last_held, self._holder)
        self.fence = self._last_held = 0

    @contextlib.contextmanager
    def writing(self, number: int = 0, *, durable: bool = True) -> Iterator[bool]:
        """Open a transaction that holds this process's lease, or raise `LeaseLost`.

        It yields False if an earlier try at the commit with this `number` succeeded, and so must not be repeated.
        """
        with self._connection.transaction(durable=durable):
            lock = self._connection.dialect["for_update"]
            query = f"SELECT commits, expires FROM tutela_leases WHERE instance = ? AND fence = ? AND holder = ?{lock}"
            if not (rows := self._connection.execute(query, [self._instance, self.fence, self._holder])):
                raise self.lose()
            [(recorded, expires)] = rows
            remote, self._expires_after_commit = self._connection.may_lose_replies, expires
            if remote and (recorded < self._confirmed or expires < self._expires):
                raise self.lose(
                    f"{self._connection.label} has lost recent commits, as after a failover to a standby that lagged, "
                    "so this process reads its agents again"
                )
            if recorded > self._confirmed and recorded != number:
                raise self.lose("a commit that seemed to fail had succeeded, so this process reads its agents again")
            yield recorded <= self._confirmed
            if remote and number:
                self._set("commits", number)
            elif remote and self._expires_after_commit == expires:
                self._extend_to(expires + _TRACE)
        self._confirmed, self._expires = number or self._confirmed, self._expires_after_commit

    def renew(self) -> None:
        """Extend this process's lease, or raise `LeaseLost`."""
        with self.writing(durable=False):
            self._extend_to(self._connection.now() + LEASE_SECONDS)

    def refresh(self) -> LeaseSnapshot:
        """Read the leases from the store into `snapshot`, and return it."""
        rows = self._connection.execute(
            "SELECT f.fence, l.fence, l.holder, l.expires FROM tutela_fences f "
            "LEFT JOIN tutela_leases l ON l.instance = f.instance WHERE f.instance = ?",
            [self._instance],
        )
        leases = {fence: Lease(ProcessIdentity.decode(holder), expires) for _, fence, holder, expires in rows if fence}
        self.snapshot = LeaseSnapshot(leases, rows[0][0] if rows else 0)
        self._highest_fence = max(self._highest_fence, self.snapshot.last_fence)
        return self.snapshot

    def end(self, fence: int, holder: bytes = b"", *, unless_renewed_past: float = math.inf) -> None:
        """End a lease, and delete its mail and the rows of agents that it claimed but never wrote.

        The lease is kept if it now expires later than `unless_renewed_past`, since its holder has renewed it. It is
        also kept if a `holder` is given, and another process has that fence.
        """
        execute, lease = self._connection.execute, [self._instance, fence]
        with self._connection.transaction():
            delete = "DELETE FROM tutela_leases WHERE instance = ? AND fence = ? AND expires <= ?"
            if holder:
                execute(f"{delete} AND holder = ?", [*lease, unless_renewed_past, holder])
            else:
                execute(delete, [*lease, unless_renewed_past])
            if not execute("SELECT 1 FROM tutela_leases WHERE instance = ? AND fence = ?", lease):
                execute("DELETE FROM tutela_agents WHERE instance = ? AND fence = ? AND state IS NULL", lease)
                execute(
                    "DELETE FROM tutela_mail WHERE instance = ? "
                    "AND fence NOT IN (SELECT fence FROM tutela_leases WHERE instance = ?)",
                    [self._instance] * 2,
                )

    def lose(self, why: str = "") -> LeaseLost:
        """Note that this process has no lease, and return the error to raise."""
        self.fence = 0
        return LeaseLost(why or lost_lease(self._connection.label))

    def _extend_to(self, expires: float) -> None:
        self._set("expires", expires)
        self._expires_after_commit = expires

    def _set(self, column: str, value: float) -> None:
        update = f"UPDATE tutela_leases SET {column} = ? WHERE instance = ? AND fence = ?"
        self._connection.execute_last(update, [value, self._instance, self.fence])


def lost_lease(label: str) -> str:
    """Return the error message for a lost lease on the store with that label."""
    return f"this process's lease on {label} ran out, and other processes took over its agents"
