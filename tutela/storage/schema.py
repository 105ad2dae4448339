"""The tables, as numbered migrations. A released migration never changes; a new format appends one."""

from __future__ import annotations

from tutela.core.errors import StorageError
from tutela.storage.backends.base import Connection

WORK_KINDS = ("child", "inbox", "job", "mark", "task", "timer")
"""The kinds of part that the index `tutela_parts_with_work` covers, in the same order as in its condition."""

MIGRATIONS: list[list[str]] = [
    [
        # The last fencing number that each instance gave out.
        "CREATE TABLE tutela_fences (instance TEXT NOT NULL PRIMARY KEY, fence BIGINT NOT NULL)",
        # One row for each process that serves an instance.
        """CREATE TABLE tutela_leases (
            instance TEXT NOT NULL, fence BIGINT NOT NULL, holder {blob} NOT NULL, expires DOUBLE PRECISION NOT NULL,
            commits BIGINT NOT NULL, PRIMARY KEY (instance, fence))""",
        # Notices and replies for the process that holds a lease. They are deleted when the lease ends.
        """CREATE TABLE tutela_mail (
            instance TEXT NOT NULL, fence BIGINT NOT NULL, name TEXT{bytewise} NOT NULL, data {blob} NOT NULL,
            PRIMARY KEY (instance, name)){clustered}""",
        # `fence` names the lease that owns the agent, or last did. `state` is NULL until the agent's first turn.
        """CREATE TABLE tutela_agents (
            instance TEXT NOT NULL, agent TEXT NOT NULL, id TEXT{bytewise} NOT NULL,
            fence BIGINT NOT NULL, version BIGINT NOT NULL, status TEXT NOT NULL, state {blob},
            PRIMARY KEY (instance, agent, id))""",
        "CREATE INDEX tutela_agents_without_state ON tutela_agents (instance, fence) WHERE state IS NULL",
        """CREATE TABLE tutela_parts (
            instance TEXT NOT NULL, agent TEXT NOT NULL, id TEXT{bytewise} NOT NULL,
            kind TEXT NOT NULL, name TEXT{bytewise} NOT NULL, data {blob} NOT NULL,
            PRIMARY KEY (instance, agent, id, kind, name)){clustered}""",
        # Recovery uses this index to find the few parts that are pending work among receipts and finished steps.
        """CREATE INDEX tutela_parts_with_work ON tutela_parts (instance, kind, agent)
            WHERE kind IN ('child', 'inbox', 'job', 'mark', 'task', 'timer')""",
    ],
]


def version_of(connection: Connection) -> int:
    """Return the store's format number, or 0 if it is empty. Raise `StorageError` for a newer or foreign store."""
    tables = connection.tables()
    if "tutela_format" not in tables:
        if tables:
            raise StorageError(f"{connection.label} holds tables that are not Tutela's, so it was left unchanged")
        return 0
    rows = connection.execute("SELECT version FROM tutela_format")
    if len(rows) != 1 or not isinstance(version := rows[0][0], int) or version < 0:
        raise StorageError(f"{connection.label} does not say which format it has, so it was left unchanged")
    if version > len(MIGRATIONS):
        raise StorageError(
            f"{connection.label} has format {version}, and this Tutela knows up to {len(MIGRATIONS)}; "
            "upgrade Tutela. The store was left unchanged",
            {"format": version},
        )
    return version


def upgrade(connection: Connection) -> None:
    """Apply the missing migrations in one transaction. Processes that open the store at once take turns."""
    with connection.transaction():
        connection.exclude_others("schema")
        version = version_of(connection)
        if version == len(MIGRATIONS):
            return
        connection.execute("CREATE TABLE IF NOT EXISTS tutela_format (version INTEGER NOT NULL)")
        for migration in MIGRATIONS[version:]:
            for statement in migration:
                connection.execute(statement.format(**connection.dialect))
        connection.execute("DELETE FROM tutela_format")
        connection.execute("INSERT INTO tutela_format VALUES (?)", [len(MIGRATIONS)])
