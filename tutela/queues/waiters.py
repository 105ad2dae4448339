"""Those who wait for tasks to end. Any thread may give a wait up, and the store's writer does the rest.

A task that ends in this process is read at once. One that ends elsewhere is found by a poll, which that process hastens
with a wakeup.
"""

from __future__ import annotations

import itertools
import threading
from collections.abc import Callable, Iterable, Sequence

from tutela.actors.future import Future
from tutela.queues.records import ENDED, TaskRow
from tutela.queues.sql.statements import BATCH
from tutela.storage.database import Database


class Waiters:
    def __init__(self, read: Callable[[Database, Sequence[str]], list[TaskRow]]) -> None:
        """`read` gives the rows that exist among some ids, with their outcomes."""
        self._read = read
        self._by_task: dict[str, list[Future[TaskRow | None]]] = {}
        """The tasks that were polled longest ago come first."""
        self._lock = threading.Lock()

    def add(self, task_id: str) -> Future[TaskRow | None]:
        """Return a future of a task's ended row, or of None if it is gone. The caller must then have it checked."""
        ended: Future[TaskRow | None] = Future()
        with self._lock:
            self._by_task.setdefault(task_id, []).append(ended)
        ended.add_done_callback(lambda _: self._remove(task_id, ended))
        return ended

    def among(self, ids: Iterable[str]) -> list[str]:
        """Return those of the ids that someone waits for."""
        return [task_id for task_id in ids if task_id in self._by_task] if self._by_task else []

    def poll(self, database: Database) -> None:
        """Check the next batch of the tasks that are waited for."""
        with self._lock:
            ids = list(itertools.islice(self._by_task, BATCH))
            for task_id in ids:
                self._by_task[task_id] = self._by_task.pop(task_id)
        self.check(database, ids)

    def check(self, database: Database, ids: Sequence[str]) -> None:
        """Read these tasks, and answer those who wait for one that has ended or is gone."""
        rows = {row.id: row for row in self._read(database, ids)} if ids else {}
        for task_id in ids:
            if (row := rows.get(task_id)) is None or row.status in ENDED:
                for ended in list(self._by_task.get(task_id, ())):
                    ended.try_set(row)

    def fail_all(self, make_error: Callable[[], Exception]) -> None:
        with self._lock:
            waiting = [ended for futures in self._by_task.values() for ended in futures]
        for ended in waiting:
            ended.try_set(None, make_error())

    def _remove(self, task_id: str, ended: Future[TaskRow | None]) -> None:
        with self._lock:
            self._by_task[task_id].remove(ended)
            if not self._by_task[task_id]:
                del self._by_task[task_id]
