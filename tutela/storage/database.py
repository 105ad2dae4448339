"""The storage contract: one instance's records, in SQL that both databases take. One thread at a time uses it."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from typing import Any

from tutela.core.codec import PLAIN, CodecError
from tutela.core.errors import StorageError
from tutela.storage import schema
from tutela.storage.connection import Connection
from tutela.storage.holder import Holder, this_process
from tutela.storage.records import Body, Change, Key, Stored

LEASE_SECONDS = 8.0
_ROWS_PER_STATEMENT = 128
_BYTES_PER_STATEMENT = 2**26


class LeaseLost(StorageError):
    """Another process has taken the instance over."""


class Database:
    def __init__(self, connection: Connection, instance: str) -> None:
        self.connection = connection
        self.fence = 0
        self._instance = instance

    def open(self) -> None:
        """Bring the schema up to date and take the lease."""
        schema.version_of(self.connection)  # before anything that would write to a foreign file
        self.connection.prepare_for_writing()
        schema.upgrade(self.connection)
        with self.connection.transaction():
            self.connection.exclude_others(f"lease {self._instance}")
            self.fence = self._claim_lease()

    def renew_lease(self) -> None:
        with self.connection.transaction():
            self._check_lease()
            self._set_expiry(self.connection.now() + LEASE_SECONDS)

    def release_lease(self) -> None:
        """The row stays, so that the next fence is higher."""
        self._set_expiry(0)

    def commit(self, change: Change) -> None:
        """All or nothing, and only under the lease. Committing a change twice does no harm."""
        mine = self._instance
        with self.connection.transaction():
            self._check_lease()
            for key in change.wipes:
                for table in ("tutela_agents", "tutela_parts"):
                    self._execute(f"DELETE FROM {table} WHERE instance = ? AND agent = ? AND id = ?", *key)
            self._write_rows(
                "INSERT INTO tutela_agents (instance, agent, id, fence, version, status, state) VALUES {} "
                "ON CONFLICT (instance, agent, id) DO UPDATE SET fence = excluded.fence, version = excluded.version, "
                "status = excluded.status, state = excluded.state",
                [
                    (mine, *key, self.fence, body.version, body.status, body.state)
                    for key, body in change.bodies.items()
                ],
            )
            self._write_rows(
                "INSERT INTO tutela_parts (instance, agent, id, kind, name, data) VALUES {} "
                "ON CONFLICT (instance, agent, id, kind, name) DO UPDATE SET data = excluded.data",
                [(mine, *key, data) for key, data in change.parts.items() if data is not None],
            )
            self._write_rows(
                "DELETE FROM tutela_parts WHERE (instance, agent, id, kind, name) IN (SELECT * FROM (VALUES {}) gone)",
                [(mine, *key) for key, data in change.parts.items() if data is None],
            )

    def load(self, key: Key) -> Stored:
        """In one statement, so that a reader without the lease never sees half a turn."""
        rows = self._execute(
            "SELECT '', status, version, state FROM tutela_agents WHERE instance = ? AND agent = ? AND id = ? "
            "UNION ALL SELECT kind, name, 0, data FROM tutela_parts WHERE instance = ? AND agent = ? AND id = ?",
            *(*key, self._instance, *key),
        )
        body = next((Body(version, data, status) for kind, status, version, data in rows if not kind), None)
        return Stored(body, {(kind, name): data for kind, name, _, data in rows if kind})

    def has(self, key: Key) -> bool:
        return bool(self._execute("SELECT 1 FROM tutela_agents WHERE instance = ? AND agent = ? AND id = ?", *key))

    def ids_with_parts(self, agent: str, kinds: Collection[str]) -> list[str]:
        marks = ", ".join("?" * len(kinds))
        listed = f"SELECT DISTINCT id FROM tutela_parts WHERE instance = ? AND agent = ? AND kind IN ({marks})"
        return [agent_id for (agent_id,) in self._execute(listed, agent, *kinds)]

    def parts_of_kind(self, kind: str) -> list[tuple[str, str, str, bytes]]:
        return self._execute("SELECT agent, id, name, data FROM tutela_parts WHERE instance = ? AND kind = ?", kind)

    def ids(self, agent: str, statuses: Collection[str] = ()) -> list[str]:
        only = f" AND status IN ({', '.join('?' * len(statuses))})" if statuses else ""
        listed = f"SELECT id FROM tutela_agents WHERE instance = ? AND agent = ?{only} ORDER BY id"
        return [agent_id for (agent_id,) in self._execute(listed, agent, *statuses)]

    def _execute(self, statement: str, *values: Any) -> list[Any]:
        return self.connection.execute(statement, (self._instance, *values))

    def _write_rows(self, statement: str, rows: Sequence[tuple[Any, ...]]) -> None:
        # Many rows to a statement: each call into the driver gives up the interpreter, and must then queue for it.
        for chunk in _chunks(rows):
            marks = ", ".join([f"({', '.join('?' * len(chunk[0]))})"] * len(chunk))
            self.connection.execute(statement.format(marks), [value for row in chunk for value in row])

    def _claim_lease(self) -> int:
        now = self.connection.now()
        leases = self._execute("SELECT fence, holder, expires FROM tutela_leases WHERE instance = ?")
        for _, encoded, expires in leases:
            if expires > now and not (holder := _holder(encoded)).is_known_dead():
                raise StorageError(
                    f"instance {self._instance!r} of {self.connection.label} is being served by process {holder.pid} "
                    f"on {holder.host!r}; only one process can serve it at a time. If that process has died, its lease "
                    f"ends within {LEASE_SECONDS:g} seconds",
                    {"pid": holder.pid, "host": holder.host},
                )
        fence: int = 1 + max((lease[0] for lease in leases), default=0)
        self._execute("DELETE FROM tutela_leases WHERE instance = ?")
        holding = PLAIN.encode(list(this_process()))
        self._execute("INSERT INTO tutela_leases VALUES (?, ?, ?, ?)", fence, holding, now + LEASE_SECONDS)
        return fence

    def _check_lease(self) -> None:
        held = self.connection.words["held"]
        if not self._execute(f"SELECT 1 FROM tutela_leases WHERE instance = ? AND fence = ?{held}", self.fence):
            raise LeaseLost(
                f"another process has taken over instance {self._instance!r} of {self.connection.label}, "
                "so this one can no longer write to it"
            )

    def _set_expiry(self, expires: float) -> None:
        update = "UPDATE tutela_leases SET expires = ? WHERE instance = ? AND fence = ?"
        self.connection.execute(update, (expires, self._instance, self.fence))


def _holder(encoded: bytes) -> Holder:
    try:
        return Holder(*PLAIN.decode(encoded))
    except (CodecError, TypeError):
        return Holder("an unknown machine", "", 0, 0)


def _chunks(rows: Sequence[tuple[Any, ...]]) -> Iterator[Sequence[tuple[Any, ...]]]:
    start = size = 0
    for end, row in enumerate(rows, 1):
        size += len(row[-1])
        if end - start == _ROWS_PER_STATEMENT or size > _BYTES_PER_STATEMENT or end == len(rows):
            yield rows[start:end]
            start, size = end, 0
