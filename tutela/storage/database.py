"""The storage contract: one instance's records, in SQL that both databases take. One thread at a time uses it.

An agent belongs to the lease that its row names, for as long as that lease lasts.
"""

from __future__ import annotations

import functools
from collections.abc import Collection, Iterator, Sequence
from itertools import chain
from typing import Any

from tutela.storage import schema
from tutela.storage.backends.base import Connection
from tutela.storage.batch import Key, StateRow, StoredEntity, WriteBatch
from tutela.storage.leases import Leases

_ROWS_PER_STATEMENT = 128
_BYTES_PER_STATEMENT = 2**26
_MAIL_PER_READ = 256
_UNOWNED = "fence NOT IN (SELECT l.fence FROM tutela_leases l WHERE l.instance = a.instance)"


class Database:
    def __init__(self, connection: Connection, instance: str) -> None:
        self.connection = connection
        self.leases = Leases(connection, instance)
        self._instance = instance
        self._commits = 0
        self._read_mail: set[str] = set()
        """It leaves the store with the next commit, which saves a commit of its own."""

    def open(self) -> None:
        """Bring the schema up to date."""
        schema.version_of(self.connection)  # before anything that would write to a foreign file
        self.connection.prepare_for_writing()
        schema.upgrade(self.connection)

    def commit(self, change: WriteBatch) -> None:
        """All or nothing, and only under the lease. Trying the same change again applies it once."""
        if not change.number:
            change.number = self._commits = self._commits + 1
        with self.leases.writing(change.number) as is_new:
            if is_new:
                self._write(change)
        self._read_mail.clear()

    def claim(self, keys: Collection[Key], others: Collection[Key] = ()) -> dict[Key, int]:
        """Take those of `keys` that nobody owns. Say which lease, if any, owns each of them and of `others`."""
        roll, mine, owners = self.leases.snapshot, self.leases.fence, self._owners({*keys, *others})
        # By the roll and not by the table, in which a lease newer than this statement would look ended.
        living = ", ".join(str(int(fence)) for fence in (mine, *roll.leases))
        while free := sorted(key for key in keys if roll.has_ended(owners.get(key, 0))):
            with self.leases.writing(durable=False):
                self._for_rows(
                    "INSERT INTO tutela_agents AS a (instance, agent, id, fence, version, status) VALUES {} "
                    "ON CONFLICT (instance, agent, id) DO UPDATE SET fence = excluded.fence "
                    f"WHERE a.fence <= {int(roll.last_fence)} AND a.fence NOT IN ({living})",
                    [(self._instance, *key, mine, 0, "") for key in free],
                )
                owners |= self._owners(free)
        return {key: fence for key, fence in owners.items() if not roll.has_ended(fence)}

    def load(self, key: Key) -> StoredEntity:
        """In one statement, so that a reader without the lease never sees half a turn."""
        rows = self._execute(
            "SELECT '', status, version, state FROM tutela_agents WHERE instance = ? AND agent = ? AND id = ? "
            "UNION ALL SELECT kind, name, 0, data FROM tutela_parts WHERE instance = ? AND agent = ? AND id = ?",
            *(*key, self._instance, *key),
        )
        bodies = (
            StateRow(version, data, status) for kind, status, version, data in rows if not kind and data is not None
        )
        return StoredEntity(next(bodies, None), {(kind, name): data for kind, name, _, data in rows if kind})

    def state_row(self, key: Key) -> StateRow | None:
        listed = "SELECT version, state, status FROM tutela_agents WHERE instance = ? AND agent = ? AND id = ?"
        return next((StateRow(*row) for row in self._execute(listed, *key) if row[1] is not None), None)

    def has(self, key: Key) -> bool:
        listed = "SELECT 1 FROM tutela_agents WHERE instance = ? AND agent = ? AND id = ? AND state IS NOT NULL"
        return bool(self._execute(listed, *key))

    def parts(self, key: Key, kind: str, names: Collection[str] = ()) -> dict[str, bytes]:
        listed = "SELECT name, data FROM tutela_parts WHERE instance = ? AND agent = ? AND id = ? AND kind = ?"
        return dict(self._execute(listed + _among("name", names), *key, kind, *names))

    def ids_with_parts(self, agent: str, kinds: Collection[str], *, unowned: bool = False) -> list[str]:
        listed = f"SELECT DISTINCT id FROM tutela_parts p WHERE instance = ? AND agent = ?{_among('kind', kinds)}"
        if unowned:
            same = "a.instance = p.instance AND a.agent = p.agent AND a.id = p.id"
            listed += f" AND NOT EXISTS (SELECT 1 FROM tutela_agents a WHERE {same} AND NOT {_UNOWNED})"
        return [agent_id for (agent_id,) in self._execute(listed, agent, *kinds)]

    def parts_of_kind(self, kind: str) -> list[tuple[str, str, str, bytes]]:
        return self._execute("SELECT agent, id, name, data FROM tutela_parts WHERE instance = ? AND kind = ?", kind)

    def ids(self, agent: str, statuses: Collection[str] = (), *, unowned: bool = False) -> list[str]:
        only = _among("status", statuses) + (f" AND {_UNOWNED}" if unowned else "")
        listed = f"SELECT id FROM tutela_agents a WHERE instance = ? AND agent = ? AND state IS NOT NULL{only}"
        return [agent_id for (agent_id,) in self._execute(f"{listed} ORDER BY id", agent, *statuses)]

    def page(
        self,
        agent: str,
        after: str,
        limit: int,
        statuses: Collection[str] = (),
        containing: str = "",
        *,
        falling: bool = False,
    ) -> list[tuple[str, StateRow]]:
        """The next records after an id, in Python's order of text or its reverse."""
        tests = {f" AND id {'<' if falling else '>'} ?": after, " AND replace(id, ?, '') <> id": containing}
        tests = {test: value for test, value in tests.items() if value}
        rows = self._execute(
            "SELECT id, version, state, status FROM tutela_agents WHERE instance = ? AND agent = ? "
            f"AND state IS NOT NULL{''.join(tests)}{_among('status', statuses)} ORDER BY id{' DESC' * falling} LIMIT ?",
            *(agent, *tests.values(), *statuses, limit),
        )
        return [(agent_id, StateRow(*body)) for agent_id, *body in rows]

    def counts(self) -> list[tuple[str, str, int]]:
        """How many records there are of each agent and status."""
        stored = "FROM tutela_agents WHERE instance = ? AND state IS NOT NULL"
        return self._execute(f"SELECT agent, status, count(*) {stored} GROUP BY agent, status")

    def take_mail(self) -> Iterator[bytes]:
        """All that waits for this process, in each sender's order. An item may come twice."""
        listed = "SELECT name, data FROM tutela_mail WHERE instance = ? AND fence = ? ORDER BY name LIMIT ?"
        while True:
            rows = self._execute(listed, self.leases.fence, _MAIL_PER_READ)
            for name, data in rows:
                if name not in self._read_mail:
                    yield data
                    self._read_mail.add(name)
            if len(rows) < _MAIL_PER_READ:
                return
            self.commit(WriteBatch())

    def _write(self, change: WriteBatch) -> None:
        mine, fence = self._instance, self.leases.fence
        for key in change.deletes:
            for table in ("tutela_agents", "tutela_parts"):
                self._execute(f"DELETE FROM {table} WHERE instance = ? AND agent = ? AND id = ?", *key)
        if change.state_rows:
            bodies = sorted(change.state_rows.items())  # in the order of a claim, so that the two cannot deadlock
            self._for_rows(
                "INSERT INTO tutela_agents (instance, agent, id, fence, version, status, state) VALUES {} "
                "ON CONFLICT (instance, agent, id) DO UPDATE SET fence = excluded.fence, version = excluded.version, "
                "status = excluded.status, state = excluded.state",
                [(mine, *key, fence, body.version, body.status, body.state) for key, body in bodies],
            )
        if change.parts:
            self._for_rows(
                "INSERT INTO tutela_parts (instance, agent, id, kind, name, data) VALUES {} "
                "ON CONFLICT (instance, agent, id, kind, name) DO UPDATE SET data = excluded.data",
                [(mine, *key, data) for key, data in change.parts.items() if data is not None],
            )
        if None in change.parts.values():
            self._for_rows(
                "DELETE FROM tutela_parts WHERE (instance, agent, id, kind, name) IN (SELECT * FROM (VALUES {}) gone)",
                [(mine, *key) for key, data in change.parts.items() if data is None],
            )
        for key, heir in change.transfers:
            giving = "UPDATE tutela_agents SET fence = ? WHERE instance = ? AND agent = ? AND id = ? AND fence = ?"
            self.connection.execute(giving, (heir, mine, *key, fence))
        if change.mail:
            self._for_rows("INSERT INTO tutela_mail VALUES {}", [(mine, *mail) for mail in change.mail])
        if self._read_mail:
            self._for_rows(
                "DELETE FROM tutela_mail WHERE (instance, name) IN (SELECT * FROM (VALUES {}) gone)",
                [(mine, name) for name in self._read_mail],
            )

    def _owners(self, keys: Collection[Key]) -> dict[Key, int]:
        rows = self._for_rows(
            "SELECT agent, id, fence FROM tutela_agents "
            "WHERE (instance, agent, id) IN (SELECT * FROM (VALUES {}) asked)",
            [(self._instance, *key) for key in keys],
        )
        return {(agent, agent_id): fence for agent, agent_id, fence in rows}

    def _execute(self, statement: str, *values: Any) -> list[Any]:
        return self.connection.execute(statement, (self._instance, *values))

    def _for_rows(self, statement: str, rows: Sequence[tuple[Any, ...]]) -> list[Any]:
        # Many rows to a statement: each call into the driver gives up the interpreter, and must then queue for it.
        found = []
        for chunk in _chunks(rows):
            found += self.connection.execute(
                _with_marks(statement, len(chunk), len(chunk[0])), [*chain.from_iterable(chunk)]
            )
        return found


@functools.lru_cache(maxsize=64)
def _with_marks(statement: str, rows: int, columns: int) -> str:
    return statement.format(", ".join([f"({', '.join('?' * columns)})"] * rows))


def _among(column: str, values: Collection[object]) -> str:
    return f" AND {column} IN ({', '.join('?' * len(values))})" if values else ""


def _chunks(rows: Sequence[tuple[Any, ...]]) -> Iterator[Sequence[tuple[Any, ...]]]:
    start = size = 0
    for end, row in enumerate(rows, 1):
        size += len(row[-1])
        if end - start == _ROWS_PER_STATEMENT or size > _BYTES_PER_STATEMENT or end == len(rows):
            yield rows[start:end]
            start, size = end, 0
