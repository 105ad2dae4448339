"""The writer: the one actor that uses the database, and commits whatever has gathered as one transaction.

Any thread appends to `_requests`, and the writer takes them in order. It runs on the shared dispatcher, behind the
agents that are ready, so their turns gather with no timer and a lone turn crosses no thread.
"""

from __future__ import annotations

import contextlib
import math
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

from tutela.actors.actor import Actor
from tutela.actors.cell import ActorTraits
from tutela.actors.future import Future
from tutela.actors.runtime import Runtime
from tutela.actors.thread_context import ThreadContext, thread
from tutela.core.errors import StorageError
from tutela.core.log import log
from tutela.core.text import summary
from tutela.storage.backends.base import Rejected, Unreachable
from tutela.storage.backends.urls import connect
from tutela.storage.batch import Claim, Key, WriteBatch, combine
from tutela.storage.database import Database
from tutela.storage.leases import LeaseLost, lost_lease
from tutela.storage.membership import Membership
from tutela.supervision.specs import Child
from tutela.supervision.supervisor import Root

T = TypeVar("T")
_Request: TypeAlias = WriteBatch | Claim | Callable[[Database], Any]

_SILENCE_LIMIT = 20.0
"""Seconds without an answer, after which the connection is cut."""
_MAX_GROUP = 1024
_GATHER_FOR = 0.002
"""Seconds for which a commit lets other work go first, while there is some, since that may add to it."""

_kept_after_fork: list[Database] = []  # closing a parent's connection in the child would drop the parent's locks


class _Writer(Actor):
    __tutela_traits__ = ActorTraits(kind="storage")


class Store:
    def __init__(self, runtime: Runtime, root: Root, database: Database, membership: Membership) -> None:
        self.membership = membership
        self.label = database.connection.label
        self.lost: str | None = None
        """Why nothing more can be written."""
        self._runtime = runtime
        self._database = database
        self._requests: deque[tuple[_Request, Future[Any]]] = deque()
        self._summoned = False
        self._summoned_at = 0.0
        self._using = threading.Lock()
        self._busy_since = math.inf
        self._look_is_queued = self._look_failed = False
        self._writer = root.spawn(Child(_Writer, name="storage", restart="permanent"))
        membership.watch(runtime.name, self._summon_look)

    def commit(self, change: WriteBatch) -> Future[None]:
        return self._request(change)

    def commit_in_background(self, change: WriteBatch, what: str) -> None:
        def report(done: Future[None]) -> None:
            if (error := done.error) is not None:
                log.error("%s was not stored: %s", what, error)

        self.commit(change).add_done_callback(report)

    def read(self, reading: Callable[[Database], T]) -> Future[T]:
        """It sees every change that was asked for before it."""
        return self._request(reading)

    def claim(self, claim: Claim) -> Future[int]:
        """Gives the fence of the agent's owner."""
        return self._request(claim)

    def close(self) -> None:
        """Once the tree has stopped."""
        self.membership.stop_watching()
        if not self._using.acquire(timeout=1):
            self._database.connection.interrupt()
            self._using.acquire()
        try:
            self.membership.listeners.clear()
            self._take_requests(len(self._requests))
            self.membership.leave()
        except StorageError as error:
            log.warning("the lease was not released: %s", error.message)
        finally:
            self.lost = f"instance {self._runtime.name!r} is closed"
            self._database.connection.close()
            self._using.release()

    def disown(self) -> None:
        _kept_after_fork.append(self._database)

    def _request(self, request: _Request) -> Future[Any]:
        future: Future[Any] = Future()
        self._requests.append((request, future))
        if not self._summoned:
            self._summoned, self._summoned_at = True, time.monotonic()
            self._writer.notify(self._serve)
        return future

    def run(self, this_thread: ThreadContext) -> None:
        """The dispatcher has served what was ready before."""
        self._writer.notify(self._serve)

    def _serve(self) -> None:
        this_thread = thread.context
        if this_thread.dispatcher is not None and this_thread.dispatcher.ready:
            if time.monotonic() - self._summoned_at < _GATHER_FOR:
                this_thread.dispatcher.submit(self)
                return
            this_thread.dispatcher.step_aside(this_thread)
        self._summoned = False
        with self._using:
            self._take_requests(len(self._requests))

    def _take_requests(self, count: int) -> None:
        group: list[tuple[WriteBatch, Future[None]]] = []
        claims: list[tuple[Claim, Future[int]]] = []
        for _ in range(count):
            request, future = self._requests.popleft()
            if isinstance(request, Claim):
                claims.append((request, future))
            elif not isinstance(request, WriteBatch):
                self._commit(group)
                group = []
                future.try_set(*self._attempt(request))
            elif request.reject_if is not None and (reason := request.reject_if()):
                future.try_set(None, StorageError(str(reason)))
            else:
                group.append((request, future))
                if len(group) == _MAX_GROUP or request.deletes:  # a wipe may refuse the changes behind it
                    self._commit(group)
                    group = []
        self._commit(group)
        for start in range(0, len(claims), _MAX_GROUP):
            self._claim(claims[start : start + _MAX_GROUP])

    def _claim(self, claims: list[tuple[Claim, Future[int]]]) -> None:
        for claim, future in claims:
            if reason := claim.reject_if():
                future.try_set(None, StorageError(str(reason)))
        claims = [each for each in claims if not each[1].done()]

        def claim_all(database: Database) -> dict[Key, int]:
            if not self.membership.holds(self.membership.fence):
                self.membership.poll(database)
            return database.claim({each.key for each, _ in claims if each.wanted}, {each.key for each, _ in claims})

        owners, failure = self._attempt(claim_all)
        if isinstance(failure, Rejected) and len(claims) > 1:  # one bad key must not fail its neighbours
            for each in claims:
                self._claim([each])
            return
        for claim, future in claims:
            owner, error = (owners or {}).get(claim.key), failure
            if owner == self.membership.fence:
                _, error = self._attempt(lambda database, claim=claim: claim.on_taken(database.load(claim.key)))  # type: ignore[misc]
            future.try_set(owner, error and StorageError(error.message, error.details))

    def _commit(self, group: list[tuple[WriteBatch, Future[None]]]) -> None:
        fence = self.membership.fence
        if any(change.fence != fence for change, _ in group):
            for change, future in group:
                if change.fence != fence:
                    future.try_set(None, StorageError(self.lost or lost_lease(self.label)))
            group = [each for each in group if each[0].fence == fence]
        if not group:
            return
        whole = group[0][0] if len(group) == 1 else combine(change for change, _ in group)
        _, error = self._attempt(lambda database: database.commit(whole))
        if whole.mail and error is None:
            self.membership.ring({mail.to for mail in whole.mail})
        for change, future in group:
            if isinstance(error, Rejected) and len(group) > 1:  # one bad value must not fail its neighbours
                self._commit([(change, future)])
                continue
            for callback in change.on_commit if error is None else ():
                try:
                    callback()
                except Exception:
                    log.exception("something that was stored could not be passed on; it goes on at the next start")
            future.try_set(None, error and StorageError(error.message, error.details))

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
            log.warning("%s", error.message)
            self._summon_look()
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

    def _summon_look(self) -> None:
        if time.monotonic() - self._busy_since > _SILENCE_LIMIT:
            self._database.connection.interrupt()
        if not self._look_is_queued:
            self._look_is_queued = True
            self._request(self._look).add_done_callback(self._note_look)

    def _look(self, database: Database) -> None:
        self._look_is_queued = False
        self.membership.poll(database)

    def _note_look(self, done: Future[None]) -> None:
        error = done.error
        if error is not None and not self._look_failed and self.lost is None:
            log.warning("the lease could not be renewed: %s", error)
        self._look_failed = error is not None


def open_store(storage: object, runtime: Runtime, root: Root, node_id: str = "") -> Store:
    database = Database(connect(storage), runtime.name)
    membership = Membership(database, node_id)
    try:
        database.open()
        membership.join()
    except BaseException as error:
        with contextlib.suppress(StorageError):
            membership.leave()
        database.connection.close()
        if isinstance(error, StorageError):  # its finer kinds are this folder's own
            raise StorageError(error.message, error.details) from None
        raise
    return Store(runtime, root, database, membership)
