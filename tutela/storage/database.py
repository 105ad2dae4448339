"""The queries and writes for one instance's records, in SQL that both databases accept.

Only one thread at a time may use a `Database`. In an open instance, that is the thread running the store's writer.
An agent is owned by the lease whose fence is in its row, for as long as that lease lasts.
"""

from __future__ import annotations

import functools
from collections.abc import Collection, Iterator, Sequence
from itertools import chain, groupby
from typing import Any

from tutela.storage import schema
from tutela.storage.backends.base import Connection
from tutela.storage.batch import Key, RunRow, StateRow, StoredEntity, WriteBatch
from tutela.storage.leases import Leases

_ROWS_PER_STATEMENT = 128
_BYTES_PER_STATEMENT = 2**26
_MAIL_PER_READ = 256
_IS_WORK = f"kind IN ({', '.join(map(repr, schema.WORK_KINDS))})"
_UNOWNED = "fence NOT IN (SELECT l.fence FROM tutela_leases l WHERE l.instance = a.instance)"
_SET_STATE = (
    "ON CONFLICT (instance, agent, id) DO UPDATE SET fence = excluded.fence, version = excluded.version, "
    "status = excluded.status, state = excluded.state"
)
_WRITE_STATES = (
    f"INSERT INTO tutela_agents (instance, agent, id, fence, version, status, state) VALUES {{}} {_SET_STATE}"
)
_WRITE_RUNS = (
    "INSERT INTO tutela_agents AS a "
    "(instance, agent, id, fence, version, status, workflow, created_at, sequence, finished_at, state) "
    f"VALUES {{}} {_SET_STATE}, workflow = excluded.workflow, finished_at = excluded.finished_at, "
    "created_at = coalesce(a.created_at, excluded.created_at), "
    "sequence = CASE WHEN a.created_at IS NULL THEN excluded.sequence ELSE a.sequence END"
)


class Database:
    """One instance's view of a store. Several instances can share the tables."""

    def __init__(self, connection: Connection, instance: str) -> None:
        self.connection = connection
        self.leases = Leases(connection, instance)
        self.instance = instance
        self._commits = 0
        self._has_run_indexes = False
        """False for a store that is only read, since that may still have format 1."""
        self._read_mail: set[str] = set()
        """The names of mail that has been read. The next commit deletes it, which saves a separate commit."""

    def open(self) -> None:
        """Check that the store is Tutela's, and bring its schema up to date."""
        schema.version_of(self.connection)  # This rejects another program's file before anything writes to it.
        self.connection.prepare_for_writing()
        schema.upgrade(self.connection)
        self._has_run_indexes = True

    def commit(self, batch: WriteBatch) -> None:
        """Write a batch in one transaction, under this process's lease. A retried batch is applied only once."""
        if not batch.number:
            batch.number = self._commits = self._commits + 1
        with self.leases.writing(batch.number) as is_new:
            if is_new:
                self._write(batch)
                for operation in batch.operations:
                    operation(self)
        self._read_mail.clear()

    def claim(self, keys: Collection[Key], others: Collection[Key] = ()) -> dict[Key, int]:
        """Take ownership of the unowned agents in `keys`, and return the fence of each owner.

        The result also covers `others`, which are only looked up. An agent with no owner is left out.
        """
        snapshot, mine, owners = self.leases.snapshot, self.leases.fence, self._owners({*keys, *others})
        # The statement tests fences against the snapshot. If it read the table of leases instead, a lease that began
        # after the statement did would seem to have ended.
        live_fences = ", ".join(str(int(fence)) for fence in (mine, *snapshot.leases))
        while free := sorted(key for key in keys if snapshot.has_ended(owners.get(key, 0))):
            with self.leases.writing(durable=False):
                self._for_rows(
                    "INSERT INTO tutela_agents AS a (instance, agent, id, fence, version, status) VALUES {} "
                    "ON CONFLICT (instance, agent, id) DO UPDATE SET fence = excluded.fence "
                    f"WHERE a.fence <= {int(snapshot.last_fence)} AND a.fence NOT IN ({live_fences})",
                    [(self.instance, *key, mine, 0, "") for key in free],
                )
                owners |= self._owners(free)
        return {key: fence for key, fence in owners.items() if not snapshot.has_ended(fence)}

    def load(self, key: Key) -> StoredEntity:
        """Read an agent's state and parts. One statement reads both, so that a non-owner never sees half a turn."""
        rows = self._execute(
            "SELECT '', status, version, state FROM tutela_agents WHERE instance = ? AND agent = ? AND id = ? "
            "UNION ALL SELECT kind, name, 0, data FROM tutela_parts WHERE instance = ? AND agent = ? AND id = ?",
            *(*key, self.instance, *key),
        )
        state_rows = (
            StateRow(version, data, status) for kind, status, version, data in rows if not kind and data is not None
        )
        return StoredEntity(next(state_rows, None), {(kind, name): data for kind, name, _, data in rows if kind})

    def state_row(self, key: Key) -> StateRow | None:
        """Read an agent's state without its parts. Return None if it has no stored state."""
        query = "SELECT version, state, status FROM tutela_agents WHERE instance = ? AND agent = ? AND id = ?"
        return next((StateRow(*row) for row in self._execute(query, *key) if row[1] is not None), None)

    def has(self, key: Key) -> bool:
        """Return True if the agent has a stored state."""
        query = "SELECT 1 FROM tutela_agents WHERE instance = ? AND agent = ? AND id = ? AND state IS NOT NULL"
        return bool(self._execute(query, *key))

    def parts(self, key: Key, kind: str, names: Collection[str] = ()) -> dict[str, bytes]:
        """Read an agent's parts of one kind, by name. If `names` is not empty, read only those."""
        query = "SELECT name, data FROM tutela_parts WHERE instance = ? AND agent = ? AND id = ? AND kind = ?"
        return dict(self._execute(query + _and_in("name", names), *key, kind, *names))

    def ids_with_parts(self, agent: str, kinds: Collection[str], *, unowned: bool = False) -> list[str]:
        """List in order the ids of an agent that have a part of one of these kinds, optionally only unowned ones."""
        query = f"SELECT DISTINCT id {self._from_parts(kinds)} AND agent = ?"
        if unowned:
            same = "a.instance = p.instance AND a.agent = p.agent AND a.id = p.id"
            query += f" AND NOT EXISTS (SELECT 1 FROM tutela_agents a WHERE {same} AND NOT {_UNOWNED})"
        return sorted(agent_id for (agent_id,) in self._execute(query, *kinds, agent))

    def parts_of_kind(self, kind: str) -> list[tuple[str, str, str, bytes]]:
        """List the agent's name, its id, the part's name and the data for every part of one kind."""
        return self._execute(f"SELECT agent, id, name, data {self._from_parts([kind])}", kind)

    def ids(self, agent: str, statuses: Collection[str] = (), *, unowned: bool = False) -> list[str]:
        """List the stored ids of an agent in order, optionally only those with given statuses or with no owner."""
        owner = f" AND {_UNOWNED}" if unowned else ""
        if agent == schema.RUNS and statuses and self._has_run_indexes and all(map(str.isidentifier, statuses)):
            # The statuses are literals, because a plan made without them would assume that each is common.
            # The ids are sorted here, because an ORDER BY would tempt the planner to read every run in order of id.
            wanted = ", ".join(f"'{status}'" for status in statuses)
            runs = f"tutela_agents a{self.connection.dialect['indexed_by'].format('tutela_runs_by_status')}"
            query = f"SELECT id FROM {runs} WHERE instance = ? AND {schema.IS_RUN} AND status IN ({wanted}){owner}"
            return sorted(run_id for (run_id,) in self._execute(query))
        only = _and_in("status", statuses) + owner
        query = f"SELECT id FROM tutela_agents a WHERE instance = ? AND agent = ? AND state IS NOT NULL{only}"
        return [agent_id for (agent_id,) in self._execute(f"{query} ORDER BY id", agent, *statuses)]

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
        """List up to `limit` records whose ids come after `after` and contain `containing`.

        The ids are in Python's order for strings, or in its reverse if `falling`. An empty filter matches everything.
        """
        filters = {f" AND id {'<' if falling else '>'} ?": after, " AND replace(id, ?, '') <> id": containing}
        filters = {clause: value for clause, value in filters.items() if value}
        direction = "DESC" if falling else "ASC"
        rows = self._execute(
            "SELECT id, version, state, status FROM tutela_agents WHERE instance = ? AND agent = ? "
            f"AND state IS NOT NULL{''.join(filters)}{_and_in('status', statuses)} ORDER BY id {direction} LIMIT ?",
            *(agent, *filters.values(), *statuses, limit),
        )
        return [(agent_id, StateRow(*row)) for agent_id, *row in rows]

    def counts(self) -> list[tuple[str, str, int]]:
        """Count the stored records for each agent name and status."""
        stored = "FROM tutela_agents WHERE instance = ? AND state IS NOT NULL"
        return self._execute(f"SELECT agent, status, count(*) {stored} GROUP BY agent, status")

    def take_mail(self) -> Iterator[bytes]:
        """Yield the mail for this process, in the order in which each sender sent it. An item may come twice."""
        query = "SELECT name, data FROM tutela_mail WHERE instance = ? AND fence = ? ORDER BY name LIMIT ?"
        while True:
            rows = self._execute(query, self.leases.fence, _MAIL_PER_READ)
            for name, data in rows:
                if name not in self._read_mail:
                    yield data
                    self._read_mail.add(name)
            if len(rows) < _MAIL_PER_READ:
                return
            self.commit(WriteBatch())

    def _write(self, batch: WriteBatch) -> None:
        mine, fence = self.instance, self.leases.fence
        for key in batch.deletes:
            for table in ("tutela_agents", "tutela_parts", *(["tutela_streams"] if key[0] == schema.RUNS else [])):
                self._execute(f"DELETE FROM {table} WHERE instance = ? AND agent = ? AND id = ?", *key)
        if batch.state_rows:
            # A claim locks rows in the same order, so the two cannot deadlock.
            state_rows = sorted(batch.state_rows.items())
            for are_runs, rows in groupby(state_rows, lambda item: type(item[1]) is RunRow):
                self._for_rows(
                    _WRITE_RUNS if are_runs else _WRITE_STATES,
                    [(mine, *key, fence, row.version, *row[2:], row.state) for key, row in rows],
                )
        if batch.parts:
            self._for_rows(
                "INSERT INTO tutela_parts (instance, agent, id, kind, name, data) VALUES {} "
                "ON CONFLICT (instance, agent, id, kind, name) DO UPDATE SET data = excluded.data",
                [(mine, *key, data) for key, data in batch.parts.items() if data is not None],
            )
        if None in batch.parts.values():
            self._for_rows(
                "DELETE FROM tutela_parts WHERE (instance, agent, id, kind, name) IN (SELECT * FROM (VALUES {}) gone)",
                [(mine, *key) for key, data in batch.parts.items() if data is None],
            )
        for key, new_owner in batch.transfers:
            transfer = "UPDATE tutela_agents SET fence = ? WHERE instance = ? AND agent = ? AND id = ? AND fence = ?"
            self.connection.execute(transfer, (new_owner, mine, *key, fence))
        if batch.mail:
            self._for_rows("INSERT INTO tutela_mail VALUES {}", [(mine, *mail) for mail in batch.mail])
        if self._read_mail:
            self._for_rows(
                "DELETE FROM tutela_mail WHERE (instance, name) IN (SELECT * FROM (VALUES {}) gone)",
                [(mine, name) for name in self._read_mail],
            )

    def _from_parts(self, kinds: Collection[str]) -> str:
        """Return the FROM and WHERE clauses for the parts of these kinds. The instance and the kinds are placeholders.

        Pending work is found through its partial index, so that recovery does not slow down as history grows. A
        planner may use that index only if the query repeats its condition as literal text. SQLite must also be told
        to, because without statistics it prefers the primary key. Other kinds are not in the index, and need a scan.
        """
        where = f"WHERE instance = ?{_and_in('kind', kinds)}"
        if not kinds or not set(kinds) <= set(schema.WORK_KINDS):
            return f"FROM tutela_parts p {where}"
        return f"FROM tutela_parts p{self.connection.dialect['use_work_index']} {where} AND {_IS_WORK}"

    def _owners(self, keys: Collection[Key]) -> dict[Key, int]:
        """Read the fence in each agent's row. Its lease may have ended."""
        rows = self._for_rows(
            "SELECT agent, id, fence FROM tutela_agents "
            "WHERE (instance, agent, id) IN (SELECT * FROM (VALUES {}) asked)",
            [(self.instance, *key) for key in keys],
        )
        return {(agent, agent_id): fence for agent, agent_id, fence in rows}

    def _execute(self, statement: str, *values: Any) -> list[Any]:
        """Run a statement whose first placeholder is the instance's name."""
        return self.connection.execute(statement, (self.instance, *values))

    def _for_rows(self, statement: str, rows: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Run a statement for many rows, whose placeholders take the place of its `{}`.

        The rows go in chunks because each call into the driver releases the GIL, and must then wait to get it back.
        """
        found = []
        for chunk in _chunks(rows):
            found += self.connection.execute(
                _with_placeholders(statement, len(chunk), len(chunk[0])), [*chain.from_iterable(chunk)]
            )
        return found


@functools.lru_cache(maxsize=64)
def _with_placeholders(statement: str, rows: int, columns: int) -> str:
    return statement.format(", ".join([f"({', '.join('?' * columns)})"] * rows))


def _and_in(column: str, values: Collection[object]) -> str:
    """Return an `AND column IN (...)` clause, or no clause if there are no values."""
    return f" AND {column} IN ({', '.join('?' * len(values))})" if values else ""


def _chunks(rows: Sequence[tuple[Any, ...]]) -> Iterator[Sequence[tuple[Any, ...]]]:
    """Split rows into groups that fit in one statement. The last column is taken as the size of a row."""
    start = size = 0
    for end, row in enumerate(rows, 1):
        size += len(row[-1])
        if end - start == _ROWS_PER_STATEMENT or size > _BYTES_PER_STATEMENT or end == len(rows):
            yield rows[start:end]
            start, size = end, 0
