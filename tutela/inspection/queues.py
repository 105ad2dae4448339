"""An instance's queues and queued tasks, as JSON data. The lock lets one thread count while the others wait."""

from __future__ import annotations

import contextlib
import threading
import time
from typing import cast

from tutela.core.errors import StorageError
from tutela.core.jsonable import jsonable
from tutela.core.text import brief
from tutela.inspection.errors import NotFoundError
from tutela.inspection.internals.queues import QueueProbe
from tutela.inspection.schemas import QueueSummary, TaskDetail
from tutela.instance import Instance
from tutela.queues.handles import QueuedTask, TaskSnapshot

_ALWAYS_FRESH = 1000
_TASKS_PER_SECOND = 50_000
"""A count above `_ALWAYS_FRESH` is cached for a second per this many tasks, because it holds up the store's writer."""


class Queues:
    """Counts the tasks of each queue, and describes single tasks."""

    def __init__(self, instance: Instance) -> None:
        self._instance = instance
        self._probe = QueueProbe(instance)
        self._lock = threading.Lock()
        self._known: list[QueueSummary] = []
        self._stale_at = 0.0

    def summaries(self) -> list[QueueSummary]:
        """Describe, in order of name, the queues that this process works, and those that have tasks or a pause."""
        with self._lock:
            if time.monotonic() >= self._stale_at:
                self._known = self._probe.count()
                total = sum(sum(queue["counts"].values()) for queue in self._known)
                self._stale_at = time.monotonic() + (total / _TASKS_PER_SECOND if total > _ALWAYS_FRESH else 0)
            return self._known

    def last_known(self, *, refresh: bool) -> list[QueueSummary]:
        """Like `summaries`, but give the last counts if the store is down."""
        with contextlib.suppress(StorageError):
            return self.summaries() if refresh else self._known
        return self._known

    def task(self, task_id: str) -> QueuedTask:
        """Return a task's handle, or raise NotFoundError."""
        if self._probe.store() is None or (task := self._instance.find_task(task_id)) is None:
            raise NotFoundError(f"there is no task {brief(task_id)}")
        return task


def describe_task(snapshot: TaskSnapshot) -> TaskDetail:
    return cast("TaskDetail", jsonable(snapshot))
