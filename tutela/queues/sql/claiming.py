"""Choosing the next tasks of a queue within its limits, and claiming them.

Only the store's writer does this, in a transaction that holds the queue's lock, so the limits hold across processes.

Each key that has a ready task has a row in `tutela_task_keys`, with its best priority and its place in the line. A
claim reads only the first keys and the first tasks of each, so its cost does not depend on the backlog. A key that
its rate holds is out of the line until then. One that is at its concurrency is passed over, and there are no more of
those than there are running tasks. The tasks with no key take their turns as if they shared one, with no limit.
"""

from __future__ import annotations

import dataclasses
import heapq
import math
from collections import deque
from typing import Protocol

from tutela.core.ids import next_sequence
from tutela.queues.definition import QueueSpec, Rate
from tutela.queues.records import TOLERANCE, UNKNOWN, Candidate, new_task_id, sequence_of
from tutela.queues.sql import upkeep
from tutela.queues.sql.statements import for_rows, marks, tasks_by
from tutela.storage.database import Database

NOT_YET_STARTED = 1e18
"""The time of a start until its holder has seen it happen. Until then it is inside every window."""
_SMALL_PAYLOAD = 8192
_QUEUE = "instance = ? AND queue = ?"
_COLUMNS = (
    "id, action, key, priority, attempts, uncharged, in_flight, started_at, expires_at, options, errors, "
    f"length(payload), CASE WHEN length(payload) <= {_SMALL_PAYLOAD} THEN payload END"
)


class Taker(Protocol):
    """The process that claims."""

    unkeyed_turn: int
    """The place in the line of the tasks with no key. Each process keeps its own, which saves a write."""

    def take(self, candidate: Candidate) -> bool | None:
        """Return None to stop before this task. Otherwise take it, and return whether to count its attempt now."""


@dataclasses.dataclass(slots=True)
class _Key:
    name: str
    priority: int
    turn: int
    allowed: float = -1
    """How many more of its tasks may start, or -1 until that has been looked up."""
    held_until: float = 0
    tasks: deque[Candidate] = dataclasses.field(default_factory=deque)
    read: int = 0
    """How many of its ready tasks have been read."""
    is_exhausted: bool = False


class Claim:
    """One claim on one queue."""

    def __init__(self, database: Database, spec: QueueSpec, now: float) -> None:
        self.has_more = False
        """Whether another claim at once may find more, although nothing else has changed."""
        self.blocked_until = math.inf
        """When a rate that held this claim back lets a task start."""
        self.set_aside: list[Candidate] = []
        """The tasks whose actions this process lacks."""
        self._database = database
        self._connection = database.connection
        self._spec = spec
        self._queue = [database.instance, spec.name]
        self._now = now
        self._taken: list[tuple[Candidate, bool]] = []
        self._running: dict[str, int] = {}

    @property
    def count(self) -> int:
        """How many tasks were claimed."""
        return len(self._taken)

    def run(self, taker: Taker, room: int, *, has_keys: bool) -> None:
        """Offer up to `room` tasks to the taker, in order, and mark those that it takes as running under its lease."""
        spec = self._spec
        if spec.concurrency != math.inf or (has_keys and (spec.key_concurrency != math.inf or spec.key_rate)):
            running = f"FROM {tasks_by(self._connection, 'by_status')} WHERE status = 'running' AND {_QUEUE}"
            self._running = dict(self._connection.execute(f"SELECT key, count(*) {running} GROUP BY key", self._queue))
        allowed = spec.concurrency - sum(self._running.values())
        if spec.rate is not None and allowed > 0:
            starts, free_at = self._starts_left(spec.rate, None)
            allowed = min(allowed, starts)
            if starts <= 0 and free_at < NOT_YET_STARTED:
                self.blocked_until = free_at
        if (room := int(min(room, allowed))) > 0:
            keys = self._choose(taker, room, has_keys)
            self._write_tasks()
            self._write_keys([key for key in keys if key.name and key.allowed != -1])

    def _choose(self, taker: Taker, room: int, has_keys: bool) -> list[_Key]:
        """Take tasks by priority, and within a priority from each key in turn. Return the keys that were read."""
        limit = room + len(self._running)
        query = f"SELECT key, priority, turn FROM tutela_task_keys WHERE {_QUEUE} AND held_until = 0"
        rows = (
            self._connection.execute(f"{query} ORDER BY priority DESC, turn LIMIT {limit}", self._queue)
            if has_keys
            else []
        )
        keys = [_Key(*row) for row in rows]
        # Keys that were not read come after the last one that was, so nothing behind that may be taken.
        horizon = (-keys[-1].priority, keys[-1].turn) if len(keys) == limit else (math.inf, 0)
        share = room // (sum(key.priority == keys[0].priority for key in keys) + 1) + 1
        unkeyed = _Key("", 0, 0, allowed=math.inf)
        if (first := self._head(unkeyed, min(share, room))) is not None:
            unkeyed.priority, unkeyed.turn = first.priority, max(taker.unkeyed_turn, sequence_of(first.id))
            keys.append(unkeyed)
        line = [(-key.priority, key.turn, position) for position, key in enumerate(keys)]
        heapq.heapify(line)
        turn = max([next_sequence(), *(key.turn for key in keys)])
        while line and line[0][:2] <= horizon and len(self._taken) + len(self.set_aside) < room:
            position = heapq.heappop(line)[2]
            key = keys[position]
            if self._allowed(key) <= 0 or (task := self._head(key, min(share, room))) is None:
                continue
            if task.priority == key.priority:
                if task.action not in self._spec.actions:
                    self.set_aside.append(task)
                elif (counted := taker.take(task)) is None:
                    break
                else:
                    self._taken.append((task, counted))
                    key.allowed -= 1
                    key.turn = turn = turn + 1
                key.tasks.popleft()
            if key.tasks:
                key.priority = key.tasks[0].priority
            heapq.heappush(line, (-key.priority, key.turn, position))
        else:
            has_dropped_keys = any(key.name and (key.held_until or key.is_exhausted) for key in keys)
            is_cut_short = horizon[0] != math.inf and len(self._taken) < room
            self.has_more = bool(self.set_aside) or (is_cut_short and (has_dropped_keys or bool(self._taken)))
        taker.unkeyed_turn = max(taker.unkeyed_turn, unkeyed.turn)
        return keys

    def _allowed(self, key: _Key) -> float:
        """Return how many more tasks of a key may start. A key that its rate holds leaves the line."""
        if key.allowed == -1:
            key.allowed = max(0, self._spec.key_concurrency - self._running.get(key.name, 0))
            if (rate := self._spec.key_rate) is not None and key.allowed:
                starts, free_at = self._starts_left(rate, key.name)
                key.allowed = max(0, min(key.allowed, starts))
                if starts <= 0 and free_at < NOT_YET_STARTED:
                    key.held_until = free_at
                    self.blocked_until = min(self.blocked_until, free_at)
        return key.allowed

    def _starts_left(self, rate: Rate, key: str | None) -> tuple[int, float]:
        """Return how many starts a rate allows now, and when the oldest start in its window leaves that."""
        of_key, values = ("", self._queue) if key is None else (" AND key = ?", [*self._queue, key])
        index = self._connection.dialect["indexed_by"].format(
            f"tutela_task_starts_by_{'time' if key is None else 'key'}"
        )
        [(count, oldest)] = self._connection.execute(
            f"SELECT count(*), min(at) FROM tutela_task_starts{index} WHERE {_QUEUE}{of_key} AND at > ?",
            [*values, self._now + TOLERANCE - rate.per],
        )
        return rate.count - count, math.inf if oldest is None else oldest + rate.per

    def _head(self, key: _Key, share: int) -> Candidate | None:
        """Return a key's next ready task. Each read takes as many again as were read before, and one to look ahead."""
        if not key.tasks and not key.is_exhausted:
            wanted = int(min(max(share, key.read), key.allowed)) + bool(key.name)
            rows = self._connection.execute(
                f"SELECT {_COLUMNS} FROM {tasks_by(self._connection, 'ready')} WHERE {_QUEUE} AND stage = 'ready' "
                f"AND key = ? ORDER BY priority DESC, id LIMIT ?{self._connection.dialect['skip_locked']}",
                [*self._queue, key.name, key.read + wanted],
            )
            # The tasks that were read before are still ready, and new ones may have come in front of them.
            seen = {task.id for task, _ in self._taken} | {task.id for task in self.set_aside} if key.read else ()
            key.tasks.extend(Candidate(*row) for row in rows if row[0] not in seen)
            key.is_exhausted, key.read = len(rows) < key.read + wanted, len(rows)
        return key.tasks[0] if key.tasks else None

    def _write_tasks(self) -> None:
        connection, now = self._connection, self._now
        upkeep.set_stage(self._database, [task.id for task in self.set_aside], UNKNOWN)
        for counted in (True, False):
            if ids := [task.id for task, is_counted in self._taken if is_counted is counted]:
                connection.execute(
                    "UPDATE tutela_tasks SET status = 'running', stage = NULL, fence = ?, "
                    f"{'attempts = attempts + 1, in_flight = 1, ' if counted else ''}"
                    "started_at = coalesce(started_at, ?), "
                    "unique_slot = CASE WHEN debounced = 1 THEN id ELSE unique_slot END "
                    f"WHERE id IN ({marks(len(ids))})",
                    [self._database.leases.fence, now, *ids],
                )
        if self._taken and (window := self._spec.window):
            connection.execute(
                f"DELETE FROM tutela_task_starts WHERE {_QUEUE} AND at < ?", [*self._queue, now - window]
            )
            starts = [(*self._queue, task.key, NOT_YET_STARTED, task.id, new_task_id()) for task, _ in self._taken]
            for statement, values in for_rows("INSERT INTO tutela_task_starts VALUES {}", starts):
                connection.execute(statement, values)

    def _write_keys(self, keys: list[_Key]) -> None:
        changed = [key for key in keys if key.read or key.held_until or key.is_exhausted]
        empty = [key.name for key in changed if key.is_exhausted and not key.tasks]
        update = (
            "INSERT INTO tutela_task_keys (instance, queue, key, priority, turn, held_until) VALUES {} "
            "ON CONFLICT (key, instance, queue) DO UPDATE SET priority = excluded.priority, turn = excluded.turn, "
            "held_until = excluded.held_until"
        )
        rows = [(*self._queue, key.name, key.priority, key.turn, float(key.held_until)) for key in changed]
        for statement, values in for_rows(update, rows):
            self._connection.execute(statement, values)
        if empty:  # A key only seems empty if another transaction has locked its tasks, so this looks again.
            self._connection.execute(
                f"DELETE FROM tutela_task_keys WHERE {_QUEUE} AND key IN ({marks(len(empty))}) AND (SELECT 1 FROM "
                f"{tasks_by(self._connection, 'ready')} WHERE {_QUEUE} AND stage = 'ready' "
                "AND key = tutela_task_keys.key ORDER BY priority DESC, id LIMIT 1) IS NULL",
                [*self._queue, *empty, *self._queue],
            )
