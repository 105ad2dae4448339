"""The processes that serve one instance. One thread at a time uses this.

Each holds a lease with a fencing number that is never used again. A lease ends only by the removal of its row, and
every write first locks its own row, so a process that has been replaced can write nothing.

A commit can succeed although it raised. The row records the last one, so the next write finds out; the process then
gives up its lease, because what it holds in memory is behind the store.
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


class LeaseLost(StorageError):
    """Other processes have taken over this one's agents."""


class Lease(NamedTuple):
    holder: ProcessIdentity
    expires: float


class LeaseSnapshot(NamedTuple):
    """The leases at one moment. One that had ended by then stays ended, so an old roll is still safe to act on."""

    leases: dict[int, Lease]
    last_fence: int

    def has_ended(self, fence: int) -> bool:
        return fence <= self.last_fence and fence not in self.leases

    @property
    def ended_count(self) -> int:
        return self.last_fence - len(self.leases)


class Leases:
    def __init__(self, connection: Connection, instance: str) -> None:
        self.fence = 0
        """0 while this process holds no lease."""
        self.snapshot = LeaseSnapshot({}, 0)
        self._last_held = self._confirmed = 0
        self._connection = connection
        self._instance = instance

    def join(self, holder: ProcessIdentity) -> None:
        execute, mine = self._connection.execute, self._instance
        self.release()
        with self._connection.transaction():
            execute(
                "INSERT INTO tutela_fences (instance, fence) VALUES (?, 1) "
                "ON CONFLICT (instance) DO UPDATE SET fence = tutela_fences.fence + 1",
                [mine],
            )
            [(fence,)] = execute("SELECT fence FROM tutela_fences WHERE instance = ?", [mine])
            expires = self._connection.now() + LEASE_SECONDS
            execute("INSERT INTO tutela_leases VALUES (?, ?, ?, ?, 0)", [mine, fence, holder.encode(), expires])
        self.fence, self._last_held, self._confirmed = fence, fence, 0

    def release(self) -> None:
        """End the lease that this process holds, or last held."""
        if self._last_held:
            self.end(self._last_held)
        self.fence = self._last_held = 0

    @contextlib.contextmanager
    def writing(self, number: int = 0, *, durable: bool = True) -> Iterator[bool]:
        """A transaction under the lease. It gives False if an earlier try at the commit of that number succeeded."""
        with self._connection.transaction(durable=durable):
            held = (
                f"SELECT commits FROM tutela_leases WHERE instance = ? AND fence = ?{self._connection.dialect['held']}"
            )
            if not (rows := self._connection.execute(held, [self._instance, self.fence])):
                raise self.lose()
            [(recorded,)] = rows
            if recorded > self._confirmed and recorded != number:
                raise self.lose("a commit that seemed to fail had succeeded, so this process reads its agents again")
            yield recorded <= self._confirmed
            if number and self._connection.may_lose_answers:
                self._set("commits", number)
        self._confirmed = number or self._confirmed

    def renew(self) -> None:
        with self.writing(durable=False):
            self._set("expires", self._connection.now() + LEASE_SECONDS)

    def refresh(self) -> LeaseSnapshot:
        rows = self._connection.execute(
            "SELECT f.fence, l.fence, l.holder, l.expires FROM tutela_fences f "
            "LEFT JOIN tutela_leases l ON l.instance = f.instance WHERE f.instance = ?",
            [self._instance],
        )
        leases = {fence: Lease(ProcessIdentity.decode(holder), expires) for _, fence, holder, expires in rows if fence}
        self.snapshot = LeaseSnapshot(leases, rows[0][0] if rows else 0)
        return self.snapshot

    def end(self, fence: int, *, unless_renewed_past: float = math.inf) -> None:
        execute, lease = self._connection.execute, [self._instance, fence]
        with self._connection.transaction():
            ending = "DELETE FROM tutela_leases WHERE instance = ? AND fence = ? AND expires <= ?"
            execute(ending, [*lease, unless_renewed_past])
            if not execute("SELECT 1 FROM tutela_leases WHERE instance = ? AND fence = ?", lease):
                execute("DELETE FROM tutela_agents WHERE instance = ? AND fence = ? AND state IS NULL", lease)
                execute(
                    "DELETE FROM tutela_mail WHERE instance = ? "
                    "AND fence NOT IN (SELECT fence FROM tutela_leases WHERE instance = ?)",
                    [self._instance] * 2,
                )

    def lose(self, why: str = "") -> LeaseLost:
        self.fence = 0
        return LeaseLost(why or lost_lease(self._connection.label))

    def _set(self, column: str, value: float) -> None:
        update = f"UPDATE tutela_leases SET {column} = ? WHERE instance = ? AND fence = ?"
        self._connection.execute(update, [value, self._instance, self.fence])


def lost_lease(label: str) -> str:
    return f"this process's lease on {label} ran out, and other processes took over its agents"
