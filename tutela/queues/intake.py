"""Storing what callers enqueue. The requests that gather while the store's writer is busy share one commit.

Any thread may call `insert`, and the writer does the rest. An insert needs no lease, and repeating it changes nothing,
so it is safe to try again when a reply is lost.
"""

from __future__ import annotations

import contextlib
import functools
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

from tutela.actors.future import Future
from tutela.actors.runtime import Runtime
from tutela.core.errors import StorageError
from tutela.queues.records import NewTask
from tutela.queues.sql import inserting
from tutela.storage.backends.base import Busy, Rejected
from tutela.storage.database import Database
from tutela.storage.store import Store

UNIQUE_WAIT = 15.0
"""Seconds for which an enqueue waits for another transaction that is inserting the same `unique`."""
_RETRY_AFTER = 0.2
_MAX_GROUP = 1024


class _Request(NamedTuple):
    tasks: Sequence[NewTask]
    stored: Future[list[str]]
    made_at: float


class Intake:
    def __init__(self, runtime: Runtime, store: Store, on_stored: Callable[[list[NewTask]], None]) -> None:
        self._runtime = runtime
        self._store = store
        self._on_stored = on_stored
        self._requests: deque[_Request] = deque()

    def insert(self, tasks: Sequence[NewTask], will_block: bool) -> Future[list[str]]:
        """See `TaskService.insert`."""
        self._requests.append(request := _Request(tasks, Future(), time.monotonic()))
        self._write([], self._requests, here=will_block)
        return request.stored

    def _write(self, group: list[_Request], more: deque[_Request] | None = None, *, here: bool = False) -> None:
        """Have the writer store a group, to which it first adds the requests that are waiting in `more`."""

        def write(database: Database) -> None:
            while more and len(group) < _MAX_GROUP:
                group.append(more.popleft())
            try:
                if group:
                    self._write_group(database, group)
            except (KeyboardInterrupt, SystemExit):  # This is a caller's thread, and others may be in the group.
                self._write(group)
                raise

        def pass_on_failure(done: Future[None]) -> None:
            if (error := done.error) is not None:
                if more and not group:  # The store is closed, and did not call `write`.
                    with contextlib.suppress(IndexError):
                        group.append(more.popleft())
                for request in group:
                    request.stored.try_set(None, StorageError(str(error)))

        (self._store.read_here_if_idle if here else self._store.read)(write).add_done_callback(pass_on_failure)

    def _write_group(self, database: Database, group: list[_Request]) -> None:
        connection, now = database.connection, self._runtime.clock.time()
        tasks = [task for request in group for task in request.tasks]
        try:
            if connection.may_lose_replies and inserting.is_one_statement(tasks):
                ids = inserting.insert(database, tasks, now)  # A lone statement commits by itself, in one round trip.
            else:
                with connection.waiting_briefly(), connection.transaction():
                    ids = inserting.insert(database, tasks, now)
        except (Busy, Rejected) as error:
            self._separate(group, error)
            return
        self._on_stored([task for task, task_id in zip(tasks, ids, strict=True) if task.id == task_id])
        start = 0
        for request in group:
            request.stored.try_set(ids[start : start + len(request.tasks)])
            start += len(request.tasks)

    def _separate(self, group: list[_Request], error: StorageError) -> None:
        """Keep one request's bad value from failing the others, and its wait for a lock from holding up the writer."""
        request = group[0]
        if len(group) > 1:
            for request in group:
                self._write([request])
        elif isinstance(error, Rejected):
            request.stored.try_set(None, StorageError(error.message))
        elif time.monotonic() - request.made_at < UNIQUE_WAIT and not self._runtime.closing:
            self._runtime.real_clock.call_later(_RETRY_AFTER, functools.partial(self._write, [request]))
        else:
            message = "nothing was enqueued, because another transaction has enqueued the same unique and is still open"
            request.stored.try_set(None, StorageError(message))
