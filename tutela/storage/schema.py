"""The tables, as numbered migrations. A released migration never changes; a new format appends one."""

from __future__ import annotations

from collections.abc import Callable

from tutela.core.errors import StorageError
from tutela.storage import format_2
from tutela.storage.backends.base import Connection

WORK_KINDS = ("child", "inbox", "job", "mark", "task", "timer")
"""The kinds of part that the index `tutela_parts_with_work` covers, in the same order as in its condition."""

RUNS = "tutela.run"
"""The name under which the runs of every workflow are stored."""
TASKS = "tutela.task"
"""What stands in the place of that name in the key of a queued task's stream."""
IS_RUN = f"agent = '{RUNS}'"
"""The condition of the indexes of runs. A query must repeat it as literal text to use them."""

MIGRATIONS: list[list[str | Callable[[Connection], None]]] = [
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
    [
        # The leases get a column that a process of format 1 does not fill. One that was paused during the upgrade
        # finds its lease gone and cannot take another, so it never writes again.
        "ALTER TABLE tutela_leases RENAME TO tutela_old_leases",
        format_2.refuse_late_joiners,
        "DROP TABLE tutela_old_leases",
        """CREATE TABLE tutela_leases (
            instance TEXT NOT NULL, fence BIGINT NOT NULL, holder {blob} NOT NULL, expires DOUBLE PRECISION NOT NULL,
            commits BIGINT NOT NULL, format INTEGER NOT NULL, PRIMARY KEY (instance, fence))""",
        "DELETE FROM tutela_mail",
        "DELETE FROM tutela_agents WHERE state IS NULL",
        # Only runs fill these columns. `sequence` orders the runs that have the same `created_at`. `finished_at` is
        # NULL for a run that must be kept: one that has not ended, or whose undo failed.
        "ALTER TABLE tutela_agents ADD COLUMN workflow TEXT",
        "ALTER TABLE tutela_agents ADD COLUMN created_at DOUBLE PRECISION",
        "ALTER TABLE tutela_agents ADD COLUMN sequence BIGINT NOT NULL DEFAULT 0",
        "ALTER TABLE tutela_agents ADD COLUMN finished_at DOUBLE PRECISION",
        format_2.backfill_runs,
        """CREATE INDEX tutela_runs_by_status ON tutela_agents (instance, status, created_at, sequence)
            WHERE agent = 'tutela.run'""",
        """CREATE INDEX tutela_runs_by_workflow ON tutela_agents (instance, workflow, status, created_at, sequence)
            WHERE agent = 'tutela.run'""",
        """CREATE INDEX tutela_runs_by_finish ON tutela_agents (instance, finished_at)
            WHERE agent = 'tutela.run' AND finished_at IS NOT NULL""",
        "CREATE INDEX tutela_parts_set_aside ON tutela_parts (instance, name) WHERE kind = 'dead'",
        # A random token, by which a caller's connection is known to reach this store and not another of its name.
        "CREATE TABLE tutela_identity (token TEXT NOT NULL)",
        format_2.write_identity,
        # A task's `stage` is set only while it is queued, and its `fence` only while it runs. A claim names the stage
        # and never the status, so that each query has just one index to choose.
        """CREATE TABLE tutela_tasks (
            id TEXT{bytewise} NOT NULL PRIMARY KEY, instance TEXT{bytewise} NOT NULL, queue TEXT{bytewise} NOT NULL,
            action TEXT{bytewise} NOT NULL, status TEXT{bytewise} NOT NULL DEFAULT 'queued', stage TEXT, fence BIGINT,
            priority INTEGER NOT NULL, key TEXT{bytewise} NOT NULL, unique_key TEXT{bytewise},
            unique_slot TEXT{bytewise} NOT NULL DEFAULT '', debounced INTEGER NOT NULL,
            cancelling INTEGER NOT NULL DEFAULT 0, attempts BIGINT NOT NULL DEFAULT 0,
            uncharged BIGINT NOT NULL DEFAULT 0, in_flight INTEGER NOT NULL DEFAULT 0,
            created_at DOUBLE PRECISION NOT NULL, run_at DOUBLE PRECISION NOT NULL, expires_at DOUBLE PRECISION,
            started_at DOUBLE PRECISION, finished_at DOUBLE PRECISION,
            options {blob}, errors {blob}, result {blob}, payload {blob} NOT NULL){clustered}""",
        "CREATE INDEX tutela_tasks_by_status ON tutela_tasks (status, instance, queue, id)",
        """CREATE INDEX tutela_tasks_ready ON tutela_tasks (instance, queue, key, priority DESC, id)
            WHERE stage = 'ready'""",
        "CREATE INDEX tutela_tasks_delayed ON tutela_tasks (instance, queue, run_at) WHERE stage = 'delayed'",
        """CREATE INDEX tutela_tasks_unknown ON tutela_tasks (instance, queue, action, priority DESC, id)
            WHERE stage = 'unknown'""",
        """CREATE INDEX tutela_tasks_expiring ON tutela_tasks (instance, queue, expires_at)
            WHERE expires_at IS NOT NULL AND stage IS NOT NULL AND attempts = 0""",
        "CREATE INDEX tutela_tasks_cancelling ON tutela_tasks (instance, queue, id) WHERE cancelling = 1",
        """CREATE INDEX tutela_tasks_ended ON tutela_tasks (instance, queue, status, finished_at)
            WHERE finished_at IS NOT NULL""",
        """CREATE UNIQUE INDEX tutela_tasks_unique ON tutela_tasks (instance, queue, unique_key, unique_slot)
            WHERE unique_key IS NOT NULL AND finished_at IS NULL""",
        # The keys that have ready tasks, in line for their turns. `held_until` is 0 unless the key's rate holds it.
        """CREATE TABLE tutela_task_keys (
            instance TEXT{bytewise} NOT NULL, queue TEXT{bytewise} NOT NULL, key TEXT{bytewise} NOT NULL,
            priority INTEGER NOT NULL, turn BIGINT NOT NULL, held_until DOUBLE PRECISION NOT NULL DEFAULT 0,
            PRIMARY KEY (key, instance, queue)){clustered}""",
        """CREATE INDEX tutela_task_keys_in_line ON tutela_task_keys (instance, queue, priority DESC, turn)
            WHERE held_until = 0""",
        "CREATE INDEX tutela_task_keys_held ON tutela_task_keys (instance, queue, held_until) WHERE held_until > 0",
        # The recent starts in queues that have a rate. `task` is set until the time of the start is known.
        """CREATE TABLE tutela_task_starts (
            instance TEXT{bytewise} NOT NULL, queue TEXT{bytewise} NOT NULL, key TEXT{bytewise} NOT NULL,
            at DOUBLE PRECISION NOT NULL, task TEXT{bytewise}, id TEXT{bytewise} NOT NULL PRIMARY KEY)""",
        "CREATE INDEX tutela_task_starts_by_time ON tutela_task_starts (instance, queue, at)",
        "CREATE INDEX tutela_task_starts_by_key ON tutela_task_starts (key, instance, queue, at)",
        "CREATE INDEX tutela_task_starts_pending ON tutela_task_starts (task) WHERE task IS NOT NULL",
        # The latest tick of each action with `cron`, and the task of the process that got it.
        """CREATE TABLE tutela_task_ticks (
            instance TEXT NOT NULL, queue TEXT NOT NULL, action TEXT NOT NULL, tick DOUBLE PRECISION NOT NULL,
            task TEXT NOT NULL, PRIMARY KEY (instance, queue, action))""",
        """CREATE TABLE tutela_queues (
            instance TEXT NOT NULL, queue TEXT NOT NULL, paused INTEGER NOT NULL, PRIMARY KEY (instance, queue))""",
        # What steps and tasks have streamed. `size` is that of the stream up to and including the row.
        """CREATE TABLE tutela_streams (
            instance TEXT NOT NULL, agent TEXT NOT NULL, id TEXT{bytewise} NOT NULL, number BIGINT NOT NULL,
            size BIGINT NOT NULL, data {blob} NOT NULL, PRIMARY KEY (instance, agent, id, number))""",
    ],
]


def version_of(connection: Connection) -> int:
    """Return the store's format number, or 0 if it is empty. Raise `StorageError` for a newer or foreign store."""
    tables = connection.tables()
    if "tutela_format" not in tables:
        if tables:
            raise StorageError(
                f"{connection.label} holds tables that are not Tutela's, so it was left unchanged"
                + ("" if connection.may_lose_replies else "; to keep both in one file, use sqlite:///path?shared=true")
            )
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
    """Apply the missing migrations in one transaction. Processes that open the store at once take turns.

    Raises:
        StorageError: A process of an older release is still using the store.
    """
    if version_of(connection) == 1:
        format_2.wait_for_leases_to_end(connection)
    with connection.transaction():
        connection.exclude_others("schema")
        version = version_of(connection)
        if version == len(MIGRATIONS):
            return
        if version == 1:
            format_2.refuse_live_processes(connection)
        if no_timeout := connection.dialect["no_timeout"]:  # An index of a long history takes a while to build.
            connection.execute(no_timeout)
        connection.execute("CREATE TABLE IF NOT EXISTS tutela_format (version INTEGER NOT NULL)")
        for migration in MIGRATIONS[version:]:
            for step in migration:
                if callable(step):
                    step(connection)
                else:
                    connection.execute(step.format(**connection.dialect))
        connection.execute("DELETE FROM tutela_format")
        connection.execute("INSERT INTO tutela_format VALUES (?)", [len(MIGRATIONS)])
