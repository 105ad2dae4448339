"""What a consumer does to its queue besides claiming. Only the store's writer calls these functions.

All but `survey` must be called in a transaction. Each reads a bounded range of one index, however long the queue is.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from tutela.queues.definition import QueueSpec
from tutela.queues.records import CANCELLED, ENDED, EXPIRED, FAILURE, QUEUED, RUNNING, SUCCESS, TOLERANCE, Update
from tutela.queues.sql import tasks
from tutela.queues.sql.inserting import add_keys
from tutela.queues.sql.statements import BATCH, for_rows, marks, tasks_by
from tutela.storage.database import Database

_QUEUE = "instance = ? AND queue = ?"
_MAY_EXPIRE = "expires_at IS NOT NULL AND stage IS NOT NULL AND attempts = 0"


class Survey(NamedTuple):
    """What a queue has for a consumer to do. A time is infinite if there is nothing to wait for."""

    is_paused: bool
    has_ready: bool
    """Whether a task with no key is ready."""
    has_keys: bool
    """Whether a key that no rate holds may have a ready task."""
    has_cancels: bool
    has_set_aside: bool
    """Whether another process has set aside a task that this one can run."""
    next_run: float
    next_expiry: float
    next_key: float
    """When the rate of a key next lets it go on."""

    @property
    def next_due(self) -> float:
        return min(self.next_run, self.next_expiry, self.next_key)


def survey(database: Database, spec: QueueSpec) -> Survey:
    """Look at the head of each of a queue's indexes, in one statement that writes nothing."""
    connection, known = database.connection, list(spec.actions) or [""]

    def head(column: str, index: str, condition: str, order: str = "") -> str:
        where = f"WHERE {_QUEUE} AND {condition}{order and f' ORDER BY {order}'}"
        return f"(SELECT {column} FROM {tasks_by(connection, index)} {where} LIMIT 1)"

    keys = f"FROM tutela_task_keys WHERE {_QUEUE} AND held_until"
    heads = (
        f"(SELECT paused FROM tutela_queues WHERE {_QUEUE})",
        head("1", "ready", "stage = 'ready' AND key = ''", "priority DESC, id"),
        f"(SELECT 1 {keys} = 0 ORDER BY priority DESC, turn LIMIT 1)",
        head("1", "cancelling", "cancelling = 1", "id"),
        head("run_at", "delayed", "stage = 'delayed'", "run_at"),
        head("expires_at", "expiring", _MAY_EXPIRE, "expires_at"),
        f"(SELECT held_until {keys} > 0 ORDER BY held_until LIMIT 1)",
        head("1", "unknown", f"stage = 'unknown' AND action IN ({marks(len(known))})", "action"),
    )
    values = [database.instance, spec.name] * len(heads) + known
    [(paused, ready, has_keys, cancels, *times, aside)] = connection.execute(f"SELECT {', '.join(heads)}", values)
    run, expiry, key = (math.inf if each is None else each for each in times)
    return Survey(bool(paused), bool(ready), bool(has_keys), bool(cancels), bool(aside), run, expiry, key)


def write_updates(database: Database, updates: Collection[Update], now: float) -> None:
    """Store what happened to tasks that this process holds. One that it no longer holds is left alone."""
    connection, blob = database.connection, database.connection.dialect["blob"]
    held = f"FROM (VALUES {{}}) AS u WHERE id = column1 AND fence = {database.leases.fence:d}"
    succeed = (
        "UPDATE tutela_tasks SET status = 'success', fence = NULL, in_flight = 0, cancelling = 0, finished_at = ?, "
        f"attempts = column2, result = CAST(column3 AS {blob}) {held}"
    )
    plain = [(each.id, each.attempts, each.result) for each in updates if each.status == SUCCESS and not each.errors]
    for statement, values in for_rows(succeed, plain):
        connection.execute(statement, [now, *values])
    if len(plain) == len(updates):
        return
    has_ended = f"column2 NOT IN ('{QUEUED}', '{RUNNING}')"
    change = (
        "UPDATE tutela_tasks SET status = column2, attempts = column3, uncharged = column4, in_flight = column5, "
        f"run_at = coalesce(CAST(column6 AS DOUBLE PRECISION), run_at), "
        f"errors = coalesce(CAST(column7 AS {blob}), errors), "
        f"result = CAST(column8 AS {blob}), stage = CASE WHEN column2 = 'queued' THEN 'delayed' END, "
        "fence = CASE WHEN column2 = 'running' THEN fence END, "
        "started_at = CASE WHEN column3 > 0 OR column2 = 'running' THEN started_at END, "
        f"cancelling = CASE WHEN {has_ended} THEN 0 ELSE cancelling END, "
        f"finished_at = CASE WHEN {has_ended} THEN CAST(? AS DOUBLE PRECISION) END {held}"
    )
    for statement, values in for_rows(change, [each for each in updates if each.status != SUCCESS or each.errors]):
        connection.execute(statement, [now, *values])


def recover(database: Database, queue: str, now: float) -> bool:
    """Queue again a batch of the tasks whose holders' leases have ended. Return True if there may be more."""
    connection, snapshot = database.connection, database.leases.snapshot
    live = ", ".join(str(int(fence)) for fence in (database.leases.fence, *snapshot.leases))
    rows = connection.execute(
        f"SELECT id FROM {tasks_by(connection, 'by_status')} WHERE status = 'running' AND {_QUEUE} "
        f"AND fence <= {snapshot.last_fence:d} AND fence NOT IN ({live}) "
        f"LIMIT {BATCH}{connection.dialect['for_update']}",
        [database.instance, queue],
    )
    if ids := [task_id for (task_id,) in rows]:
        release = "UPDATE tutela_tasks SET status = 'queued', stage = 'delayed', fence = NULL WHERE id IN ({})"
        connection.execute(release.format(marks(len(ids))), ids)
        tasks.settle_starts(database, ids, now)
    return len(ids) == BATCH


def take_cancels(database: Database, queue: str, now: float) -> tuple[list[str], list[str]]:
    """Act on requests to cancel. Return the ids of the tasks that have now ended, and of those that still run."""
    query = f"SELECT id, status FROM {tasks_by(database.connection, 'cancelling')} WHERE {_QUEUE} AND cancelling = 1"
    rows = database.connection.execute(query, [database.instance, queue])
    if released := [task_id for task_id, status in rows if status == QUEUED]:
        tasks.end_queued(database, released, CANCELLED, now)
    return released, [task_id for task_id, status in rows if status == RUNNING]


def expire(database: Database, queue: str, now: float) -> list[str]:
    """End a batch of the tasks that did not start in time, and return their ids."""
    rows = _due(database, queue, "id", "expiring", _MAY_EXPIRE, "expires_at", now + TOLERANCE)
    if ids := [task_id for (task_id,) in rows]:
        tasks.end_queued(database, ids, EXPIRED, now)
    return ids


def promote(database: Database, queue: str, now: float) -> int:
    """Make a batch of the delayed tasks that are due ready, and return their number. Hold the queue's lock."""
    rows = _due(database, queue, "id, key, priority", "delayed", "stage = 'delayed'", "run_at", now + TOLERANCE)
    set_stage(database, [row[0] for row in rows], "ready")
    add_keys(database, queue, sorted(rows))
    return len(rows)


def release_keys(database: Database, queue: str, now: float) -> None:
    """Let the keys go on whose rates no longer hold them. Hold the queue's lock."""
    update = f"UPDATE tutela_task_keys SET held_until = 0 WHERE {_QUEUE} AND held_until > 0 AND held_until <= ?"
    database.connection.execute(update, [database.instance, queue, now + TOLERANCE])


def take_back_set_aside(database: Database, spec: QueueSpec, limit: int) -> None:
    """Queue again some of the tasks that were set aside and that this process can run."""
    connection, known = database.connection, list(spec.actions)
    rows = connection.execute(
        f"SELECT id FROM {tasks_by(connection, 'unknown')} WHERE {_QUEUE} AND stage = 'unknown' AND action IN "
        f"({marks(len(known))}) ORDER BY action, priority DESC, id LIMIT {limit:d}{connection.dialect['skip_locked']}",
        [database.instance, spec.name, *known],
    )
    set_stage(database, [task_id for (task_id,) in rows], "delayed")


def set_stage(database: Database, ids: Sequence[str], stage: str) -> None:
    """Move queued tasks, whose rows this transaction has locked, to another stage."""
    if ids:
        database.connection.execute(f"UPDATE tutela_tasks SET stage = ? WHERE id IN ({marks(len(ids))})", [stage, *ids])


def prune(database: Database, spec: QueueSpec, now: float) -> float:
    """Delete a batch of the ended tasks that have been kept long enough. Return when the next one is due to go."""
    connection, next_due = database.connection, math.inf
    for status in ENDED:
        keep = spec.keep_failed if status in (FAILURE, EXPIRED) else spec.keep
        if keep == math.inf:
            continue
        ended = f"status = '{status}' AND finished_at IS NOT NULL"
        rows = _due(database, spec.name, "id", "ended", ended, "finished_at", now + TOLERANCE - keep)
        tasks.delete(database, [task_id for (task_id,) in rows])
        if len(rows) == BATCH:
            return -math.inf
        query = f"SELECT finished_at FROM {tasks_by(connection, 'ended')} WHERE {_QUEUE} AND {ended}"
        oldest = connection.execute(f"{query} ORDER BY finished_at LIMIT 1", [database.instance, spec.name])
        next_due = min(next_due, (oldest[0][0] if oldest else now) + keep)
    return next_due


def _due(
    database: Database, queue: str, columns: str, index: str, condition: str, time: str, until: float
) -> list[Any]:
    """Lock and read the earliest batch of an index's rows whose `time` has come."""
    connection = database.connection
    return connection.execute(
        f"SELECT {columns} FROM {tasks_by(connection, index)} WHERE {_QUEUE} AND {condition} AND {time} <= ? "
        f"ORDER BY {time} LIMIT {BATCH}{connection.dialect['skip_locked']}",
        [database.instance, queue, until],
    )
