"""The writer: the one actor that uses the database, and commits whatever has gathered as one transaction.

Any thread appends to `_requests`, and the writer takes them in order. It runs on the shared dispatcher, behind the
agents that are ready, so their turns gather with no timer and a lone turn crosses no thread.
"""

from __future__ import annotations

import math
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any, TypeVar

from tutela.actors.actor import Actor
from tutela.actors.future import Future
from tutela.actors.here import thread
from tutela.actors.runtime import Runtime
from tutela.core.errors import StorageError
from tutela.core.log import log
from tutela.core.text import summary
from tutela.storage.connection import Rejected, Unreachable
from tutela.storage.database import LEASE_SECONDS, Database, LeaseLost
from tutela.storage.records import Change, combine
from tutela.storage.urls import connect
from tutela.supervision.specs import Child
from tutela.supervision.supervisor import Root

T = TypeVar("T")

_RENEW_EVERY = LEASE_SECONDS / 4
_SILENCE_LIMIT = 20.0
"""Seconds without an answer, after which the connection is cut."""
_MAX_GROUP = 1024

_kept_after_fork: list[Database] = []  # closing a parent's connection in the child would drop the parent's locks


class _Writer(Actor):
    _kind = "storage"


class Store:
    def __init__(self, runtime: Runtime, root: Root, database: Database) -> None:
        self.label = database.connection.label
        self.lost: str | None = None
        """Why nothing more can be written."""
        self._runtime = runtime
        self._database = database
        self._requests: deque[tuple[Change | Callable[[Database], Any], Future[Any]]] = deque()
        self._summoned = False
        self._using = threading.Lock()
        self._busy_since = math.inf
        self._renewal: Future[None] | None = None
        self._renewal_failed = False
        self._writer = root.spawn(Child(_Writer, name="storage", restart="permanent"))
        self._alarm = runtime.real_clock.call_later(_RENEW_EVERY, self._keep_lease)

    def commit(self, change: Change) -> Future[None]:
        return self._request(change)

    def commit_in_background(self, change: Change, what: str) -> None:
        def report(done: Future[None]) -> None:
            if (error := done._outcomes[0][1]) is not None:
                log.error("%s was not stored: %s", what, error)

        self.commit(change).add_done_callback(report)

    def read(self, reading: Callable[[Database], T]) -> Future[T]:
        """It sees every change that was asked for before it."""
        return self._request(reading)

    def close(self) -> None:
        """Once the tree has stopped."""
        self._alarm.cancel()
        if not self._using.acquire(timeout=1):
            self._database.connection.interrupt()
            self._using.acquire()
        try:
            self._take_requests(len(self._requests))
            if self.lost is None:
                self._database.release_lease()
        except StorageError as error:
            log.warning("the lease was not released: %s", error.message)
        finally:
            self.lost = f"instance {self._runtime.name!r} is closed"
            self._database.connection.close()
            self._using.release()

    def disown(self) -> None:
        _kept_after_fork.append(self._database)

    def _request(self, request: Change | Callable[[Database], Any]) -> Future[Any]:
        future: Future[Any] = Future()
        self._requests.append((request, future))
        if not self._summoned:
            self._summoned = True
            self._writer.notify(self._serve)
        return future

    def _serve(self) -> None:
        self._summoned = False
        here = thread.here
        if here.dispatcher is not None and here.dispatcher.ready:
            here.dispatcher.step_aside(here)
        with self._using:
            self._take_requests(len(self._requests))

    def _take_requests(self, count: int) -> None:
        group: list[tuple[Change, Future[None]]] = []
        for _ in range(count):
            request, future = self._requests.popleft()
            if not isinstance(request, Change):
                self._commit(group)
                group = []
                future._settle(*self._attempt(request))
            elif request.unless is not None and (reason := request.unless()):
                future._settle(None, StorageError(str(reason)))
            else:
                group.append((request, future))
                if len(group) == _MAX_GROUP or request.wipes:  # a wipe may refuse the changes behind it
                    self._commit(group)
                    group = []
        self._commit(group)

    def _commit(self, group: list[tuple[Change, Future[None]]]) -> None:
        if not group:
            return
        whole = group[0][0] if len(group) == 1 else combine(change for change, _ in group)
        _, error = self._attempt(lambda database: database.commit(whole))
        for change, future in group:
            if isinstance(error, Rejected) and len(group) > 1:  # one bad value must not fail its neighbours
                self._commit([(change, future)])
                continue
            for callback in change.on_commit if error is None else ():
                try:
                    callback()
                except Exception:
                    log.exception("something that was stored could not be passed on; it goes on at the next start")
            future._settle(None, error and StorageError(error.message, error.details))

    def _attempt(self, work: Callable[[Database], T]) -> tuple[T | None, StorageError | None]:
        self._busy_since = time.monotonic()
        try:
            if self.lost is not None:
                raise StorageError(self.lost)
            try:
                return work(self._database), None
            except Unreachable:  # the server may have restarted since the connection was last used
                return work(self._database), None
        except LeaseLost as error:
            self.lost = error.message
            log.error("%s", error.message)
            return None, StorageError(error.message)
        except Unreachable as error:
            return None, StorageError(error.message)
        except StorageError as error:
            return None, error
        except Exception as error:
            log.exception("the writer met an unexpected error")
            return None, StorageError(f"{self.label} failed: {summary(error)}")
        finally:
            self._busy_since = math.inf

    def _keep_lease(self) -> None:
        """On the clock's thread."""
        if self.lost is not None:
            return
        if time.monotonic() - self._busy_since > _SILENCE_LIMIT:
            self._database.connection.interrupt()
        if self._renewal is None or self._renewal.done():
            self._renewal = self._request(Database.renew_lease)
            self._renewal.add_done_callback(self._note_renewal)
        self._alarm = self._runtime.real_clock.call_later(_RENEW_EVERY, self._keep_lease)

    def _note_renewal(self, done: Future[None]) -> None:
        error = done._outcomes[0][1]
        if error is not None and not self._renewal_failed and self.lost is None:
            log.warning("the lease could not be renewed: %s", error)
        self._renewal_failed = error is not None


def open_store(storage: object, runtime: Runtime, root: Root) -> Store:
    database = Database(connect(storage), runtime.name)
    try:
        database.open()
    except BaseException as error:
        database.connection.close()
        if isinstance(error, StorageError):  # its finer kinds are this folder's own
            raise StorageError(error.message, error.details) from None
        raise
    return Store(runtime, root, database)
