"""Inserting tasks. The steps do no I/O themselves, so they serve Tutela's connection and any of the caller's."""

from __future__ import annotations

from collections.abc import Callable, Collection, Generator, Iterable, Sequence
from typing import Any, TypeAlias, TypeVar

from tutela.queues.records import DELAYED, READY, NewTask, sequence_of
from tutela.queues.sql.statements import for_rows, try_lock_queue
from tutela.storage.database import Database

T = TypeVar("T")
Steps: TypeAlias = Generator[tuple[str, Sequence[Any]], Sequence[Any], T]
"""A generator that yields each statement with its values, is sent its rows, and returns a `T`."""

DEBOUNCE_LIMIT = 10
"""How many times its `debounce` a task may be put off in all."""

_IS_FIRST = " AND unique_slot = ''"
"""A task leaves the empty slot when it starts, if it was debounced, so that a repeat can make the next."""
_INSERT = (
    "INSERT INTO {table} (id, instance, queue, action, stage, priority, key, unique_key, debounced, created_at, "
    "run_at, expires_at, options, payload) VALUES {} ON CONFLICT DO NOTHING"
)
_ADD_KEYS = (
    "INSERT INTO tutela_task_keys AS k (instance, queue, key, priority, turn) VALUES {} "
    "ON CONFLICT (key, instance, queue) DO UPDATE SET priority = excluded.priority WHERE k.priority < excluded.priority"
)


def run_steps(steps: Steps[T], execute: Callable[[str, Sequence[Any]], Sequence[Any]]) -> T:
    """Run each statement of the steps, and return their value."""
    rows: Any = None
    while True:
        try:
            statement, values = steps.send(rows)
        except StopIteration as stop:
            return stop.value  # type: ignore[no-any-return]
        rows = execute(statement, values)


def insert(database: Database, tasks: Sequence[NewTask], now: float) -> list[str]:
    """Insert tasks in the open transaction of Tutela's own connection. Doing it twice changes nothing."""
    connection, instance = database.connection, database.instance
    locked = {each for each in {task.queue for task in tasks if task.key} if try_lock_queue(connection, instance, each)}
    ids = run_steps(insert_steps(instance, tasks, now, locked=locked), connection.execute)
    for queue in locked:
        ready = (task for task in tasks if task.queue == queue and due_at(task, now) <= now)
        add_keys(database, queue, ((task.id, task.key, task.priority) for task in ready))
    return ids


def is_one_statement(tasks: Sequence[NewTask]) -> bool:
    """Return True if `insert` needs only one statement for these tasks."""
    return len(tasks) <= 64 and all(
        not task.key and task.unique is None and len(task.payload) < 2**16 for task in tasks
    )


def add_keys(database: Database, queue: str, ready: Iterable[tuple[str, str, int]]) -> None:
    """Give a turn to the keys of tasks that have become ready, given as id, key and priority. Hold the queue's lock."""
    keys: dict[str, tuple[int, int]] = {}
    for task_id, key, priority in ready:
        if key:
            highest, turn = keys.get(key) or (priority, sequence_of(task_id))
            keys[key] = max(highest, priority), turn
    for statement, values in for_rows(
        _ADD_KEYS, [(database.instance, queue, key, *each) for key, each in keys.items()]
    ):
        database.connection.execute(statement, values)


def insert_steps(
    instance: str, tasks: Sequence[NewTask], now: float, table: str = "tutela_tasks", locked: Collection[str] = ()
) -> Steps[list[str]]:
    """Insert tasks, and return the id of each, or of the unfinished task that it repeats.

    A task with a key goes in as delayed unless its queue is `locked`, and a consumer then gives its key a turn. So a
    caller's transaction locks no row that other tasks need.
    """

    def row(task: NewTask) -> tuple[Any, ...]:
        run_at = due_at(task, now)
        stage = READY if run_at <= now and (not task.key or task.queue in locked) else DELAYED
        expires_at = None if task.expires is None else now + task.expires
        return (
            *(task.id, instance, task.queue, task.action, stage, task.priority, task.key, task.unique),
            *(int(task.debounce is not None), now, run_at, expires_at, task.options, task.payload),
        )

    template = _INSERT.replace("{table}", table)
    yield from for_rows(template, [row(task) for task in tasks if task.unique is None])
    repeated = {}
    # Every process takes the texts in one order, so that two transactions cannot wait for each other.
    for task in sorted((each for each in tasks if each.unique is not None), key=lambda each: (each.queue, each.unique)):
        repeated[task.id] = yield from _insert_unique(instance, task, next(for_rows(template, [row(task)])), now, table)
    return [repeated.get(task.id, task.id) for task in tasks]


def due_at(task: NewTask, now: float) -> float:
    """Return when a task that is enqueued now is due."""
    run_at = now + task.delay if task.at is None else task.at
    return run_at if task.debounce is None else max(run_at, now + task.debounce)


def _insert_unique(
    instance: str, task: NewTask, insertion: tuple[str, Sequence[Any]], now: float, table: str
) -> Steps[str]:
    """Insert a task unless an unfinished one has its text. The index decides a race, and the loser looks again."""
    holders = (
        f"SELECT id, created_at, run_at FROM {table} WHERE instance = ? AND queue = ? AND unique_key = ? "
        f"AND finished_at IS NULL{'' if task.debounce is None else _IS_FIRST}"
    )
    while True:
        if not (rows := (yield holders, [instance, task.queue, task.unique])):
            yield insertion
            if (yield f"SELECT 1 FROM {table} WHERE id = ?", [task.id]):
                return task.id
            continue
        holder, created_at, run_at = max(map(tuple, rows))
        if task.debounce is None or holder == task.id:
            return str(holder)
        run_at = max(run_at, min(now + task.debounce, created_at + DEBOUNCE_LIMIT * task.debounce))
        is_waiting = "id = ? AND fence IS NULL AND finished_at IS NULL AND attempts = 0"
        yield (
            f"UPDATE {table} SET action = ?, options = ?, payload = ?, run_at = ?, stage = 'delayed' "
            f"WHERE {is_waiting}",
            [task.action, task.options, task.payload, run_at, holder],
        )
        if (yield f"SELECT 1 FROM {table} WHERE {is_waiting} AND payload = ?", [holder, task.payload]):
            return str(holder)
        yield f"UPDATE {table} SET unique_slot = id WHERE id = ?{_IS_FIRST}", [holder]
