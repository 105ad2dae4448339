"""Reading and changing tasks on behalf of handles. Only the store's writer calls these functions.

One that writes must be called in a transaction. A statement that names tasks by id has no other indexed condition, so
that the planner has only the primary key to choose.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence

from tutela.core.errors import InvalidInputError
from tutela.queues.records import CANCELLED, ENDED_BADLY, EXPIRED, QUEUED, RUNNING, STATUSES, TOLERANCE, TaskRow
from tutela.queues.sql.statements import BATCH, marks, reading_in_index_order, tasks_by
from tutela.storage import streams
from tutela.storage.database import Database
from tutela.storage.schema import TASKS

_COLUMNS = (
    "id, queue, action, status, stage, priority, key, unique_key, attempts, created_at, run_at, expires_at, "
    "started_at, finished_at"
)
_IS_QUEUED = "fence IS NULL AND finished_at IS NULL"
_IN_QUEUE = "queue >= ? AND queue <= ?"
"""With `queue = ?` the order would be by id alone, for which PostgreSQL may walk the primary key through every task."""
_REVIVE = (
    "UPDATE tutela_tasks SET status = 'queued', stage = 'delayed', run_at = ?, uncharged = attempts, in_flight = 0, "
    "unique_slot = '', expires_at = NULL, started_at = NULL, finished_at = NULL WHERE id IN ({})"
)


def read(database: Database, ids: Sequence[str], *, outcome: bool = False, payload: bool = False) -> list[TaskRow]:
    """Read the tasks that exist among some ids. The large columns are None unless they are asked for."""
    large = f"{'errors, result' if outcome else 'NULL, NULL'}, {'payload' if payload else 'NULL'}"
    query = f"SELECT {_COLUMNS}, {large}, instance FROM tutela_tasks WHERE id IN ({marks(len(ids))})"
    return [TaskRow(*row[:-1]) for row in database.connection.execute(query, ids) if row[-1] == database.instance]


def is_overdue(row: TaskRow, now: float) -> bool:
    """Return True if a task should have expired. No consumer may be running to see to that."""
    return (
        row.status == QUEUED and not row.attempts and row.expires_at is not None and row.expires_at <= now + TOLERANCE
    )


def end_queued(database: Database, ids: Sequence[str], status: str, now: float) -> None:
    """Cancel or expire those of the tasks that are queued. One that has had an attempt cannot expire."""
    database.connection.execute(
        "UPDATE tutela_tasks SET status = ?, stage = NULL, cancelling = 0, finished_at = ? "
        f"WHERE id IN ({marks(len(ids))}) AND {_IS_QUEUED}{' AND attempts = 0' if status == EXPIRED else ''}",
        [status, now, *ids],
    )


def cancel(database: Database, task_id: str, now: float) -> str | None:
    """Cancel a task, or ask its holder to. Return `CANCELLED` or `RUNNING` for those, or None if it had ended."""
    connection = database.connection
    query = f"SELECT instance, status, fence FROM tutela_tasks WHERE id = ?{connection.dialect['for_update']}"
    for instance, status, fence in connection.execute(query, [task_id]):
        if instance != database.instance or status not in (QUEUED, RUNNING):
            break
        if status == RUNNING and not database.leases.snapshot.has_ended(fence):
            connection.execute("UPDATE tutela_tasks SET cancelling = 1 WHERE id = ?", [task_id])
            return RUNNING
        connection.execute("UPDATE tutela_tasks SET fence = NULL WHERE id = ?", [task_id])
        settle_starts(database, [task_id], now)
        end_queued(database, [task_id], CANCELLED, now)
        return CANCELLED
    return None


def settle_starts(database: Database, ids: Sequence[str], at: float | None) -> None:
    """Record the latest time at which claimed tasks can have started, for the rates. None says that they did not."""
    pending = f"task IN ({marks(len(ids))})"
    if at is None:
        database.connection.execute(f"DELETE FROM tutela_task_starts WHERE {pending}", ids)
    else:
        database.connection.execute(f"UPDATE tutela_task_starts SET at = ?, task = NULL WHERE {pending}", [at, *ids])


def retry(database: Database, task_id: str, now: float) -> bool | InvalidInputError:
    """Queue a task that ended badly, with a new budget of attempts. Return whether it was such a task, or a refusal."""
    connection = database.connection
    connection.execute(f"SELECT 1 FROM tutela_tasks WHERE id = ?{connection.dialect['for_update']}", [task_id])
    for row in read(database, [task_id]):
        if row.status in ENDED_BADLY:
            if (holder := _holder(database, row.queue, row.unique)) is not None:
                return InvalidInputError(
                    f"task {task_id} cannot be retried while task {holder}, which has the same unique, is unfinished",
                    {"task_id": holder},
                )
            connection.execute(_REVIVE.format("?"), [now, task_id])
            return True
    return False


def retry_failed(database: Database, queue: str, after: str, until: str, now: float) -> tuple[int, str | None]:
    """Queue a batch of the failed tasks between two ids. Return their number, and the id to go on from, if any."""
    rows = _page(database, queue, "failure", after, until)
    plain = [task_id for task_id, unique in rows if unique is None]
    if plain:
        database.connection.execute(_REVIVE.format(marks(len(plain))), [now, *plain])
    revived = len(plain) + sum(retry(database, task_id, now) is True for task_id, unique in rows if unique is not None)
    return revived, rows[-1][0] if len(rows) == BATCH else None


def purge(database: Database, queue: str, status: str, after: str, until: str) -> tuple[int, str | None]:
    """Delete a batch of the tasks with a status between two ids. Return as `retry_failed` does."""
    ids = [task_id for task_id, _ in _page(database, queue, status, after, until)]
    delete(database, ids)
    return len(ids), ids[-1] if len(ids) == BATCH else None


def delete(database: Database, ids: Sequence[str]) -> None:
    """Delete tasks, with everything that belongs to them. Every deletion comes through here."""
    if ids:
        database.connection.execute(f"DELETE FROM tutela_tasks WHERE id IN ({marks(len(ids))})", ids)
        streams.delete(database, TASKS, ids)


def newest(database: Database, queue: str | None, statuses: Collection[str], limit: int) -> list[str]:
    """List ids, the newest first. Each status of each queue is a range of the index, and is read by itself."""
    connection, found = database.connection, list[str]()
    among = f"FROM {tasks_by(connection, 'by_status')} WHERE status = ? AND instance = ?"
    with reading_in_index_order(connection):
        for status in statuses:
            queues = [] if queue is None else [queue]
            while queue is None and (
                following := connection.execute(
                    f"SELECT queue {among} AND queue > ? ORDER BY queue LIMIT 1",
                    [status, database.instance, queues[-1] if queues else ""],
                )
            ):
                queues.append(following[0][0])
            for name in queues:
                query = f"SELECT id {among} AND {_IN_QUEUE} ORDER BY queue DESC, id DESC LIMIT {min(limit, 2**62):d}"
                found += (each for (each,) in connection.execute(query, [status, database.instance, name, name]))
    return sorted(set(found), reverse=True)[:limit]


def counts(database: Database, queue: str) -> dict[str, int]:
    """Count a queue's tasks by status. One statement does it, so no task is counted twice."""
    rows = database.connection.execute(
        f"SELECT status, count(*) FROM {tasks_by(database.connection, 'by_status')} "
        f"WHERE status IN ({marks(len(STATUSES))}) AND instance = ? AND queue = ? GROUP BY status",
        [*STATUSES, database.instance, queue],
    )
    return dict.fromkeys(STATUSES, 0) | dict(rows)


def is_paused(database: Database, queue: str) -> bool:
    query = "SELECT 1 FROM tutela_queues WHERE instance = ? AND queue = ? AND paused = 1"
    return bool(database.connection.execute(query, [database.instance, queue]))


def set_paused(database: Database, queue: str, paused: bool) -> None:
    database.connection.execute(
        "INSERT INTO tutela_queues (instance, queue, paused) VALUES (?, ?, ?) "
        "ON CONFLICT (instance, queue) DO UPDATE SET paused = excluded.paused",
        [database.instance, queue, int(paused)],
    )


def take_tick(database: Database, queue: str, action: str, tick: float, task_id: str) -> bool:
    """Return True if the task with this id is the one for a tick, because no other process got there first."""
    job = [database.instance, queue, action]
    database.connection.execute(
        "INSERT INTO tutela_task_ticks AS t (instance, queue, action, tick, task) VALUES (?, ?, ?, ?, ?) "
        "ON CONFLICT (instance, queue, action) DO UPDATE SET tick = excluded.tick, task = excluded.task "
        "WHERE t.tick < excluded.tick",
        [*job, tick, task_id],
    )
    query = "SELECT task FROM tutela_task_ticks WHERE instance = ? AND queue = ? AND action = ?"
    return database.connection.execute(query, job) == [(task_id,)]


def _page(database: Database, queue: str, status: str, after: str, until: str) -> list[tuple[str, str | None]]:
    connection = database.connection
    if setting := connection.dialect["no_sorting"]:
        connection.execute(setting)
    return connection.execute(
        f"SELECT id, unique_key FROM {tasks_by(connection, 'by_status')} WHERE status = ? AND instance = ? "
        "AND (queue, id) > (?, ?) AND (queue, id) < (?, ?) "
        f"ORDER BY queue, id LIMIT {BATCH}{connection.dialect['skip_locked']}",
        [status, database.instance, queue, after, queue, until],
    )


def _holder(database: Database, queue: str, unique: str | None) -> str | None:
    if unique is None:
        return None
    query = "SELECT id FROM tutela_tasks WHERE instance = ? AND queue = ? AND unique_key = ? AND finished_at IS NULL"
    return next(
        (task_id for (task_id,) in database.connection.execute(query, [database.instance, queue, unique])), None
    )
