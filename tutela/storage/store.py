"""The store's writer: the one actor that uses the database. It commits the batches that are queued as one transaction.

Any thread may append to `_requests`, and the writer takes them in order while it holds `_database_lock`. The only other
holders are `close` and `read_here_if_idle`. The writer runs on the shared dispatcher after the agents that are ready,
so their turns are grouped without a timer, and a single turn is committed without a switch of threads.
"""

from __future__ import annotations

import contextlib
import functools
import math
import os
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
from tutela.storage import schema
from tutela.storage.backends.base import SILENCE_LIMIT, Busy, Rejected, Unreachable
from tutela.storage.backends.urls import connect
from tutela.storage.batch import Claim, Key, WriteBatch, combine
from tutela.storage.database import Database
from tutela.storage.leases import LeaseLost, lost_lease
from tutela.storage.membership import Membership
from tutela.supervision.specs import Child
from tutela.supervision.supervisor import Root

T = TypeVar("T")
_Request: TypeAlias = WriteBatch | Claim | Callable[[Database], Any]

_SILENCE_LIMIT = SILENCE_LIMIT
"""Seconds that one request may take, with all its statements, before the connection is interrupted."""
_CLOSE_LIMIT = 10.0
"""Seconds for which `close` waits for a server. A lease that it cannot release has run out by then."""
_IN_DOUBT = "the commit was sent and not confirmed, so it may have been applied"
_RETRY_CLAIMS_AFTER = 0.1
_MAX_GROUP = 1024
_GATHER_FOR = 0.002
"""The most seconds for which the writer lets other ready actors run first, since they may add batches to the group."""

_kept_after_fork: list[Database] = []
"""Connections inherited through a fork. They are never closed, because that would drop the parent's locks."""


class _Writer(Actor):
    """The actor in whose turns the store does its work. It receives callbacks only, and no messages."""

    __tutela_traits__ = ActorTraits(kind="storage")


class Store:
    """The thread-safe interface to an instance's database. A request that fails gives a `StorageError`."""

    def __init__(self, runtime: Runtime, root: Root, database: Database, membership: Membership) -> None:
        self.membership = membership
        self.label = database.connection.label
        self.is_remote = database.connection.may_lose_replies
        self.path = None if self.is_remote else os.path.abspath(database.connection.path)
        """The file of a SQLite store."""
        self.lost: str | None = None
        """The reason why nothing more can be written, or None while the store is open."""
        self.poll_failed = False
        """Whether the last poll failed, which means that the lease is not being renewed."""
        self._runtime = runtime
        self._database = database
        self._requests: deque[tuple[_Request, Future[Any]]] = deque()
        self._blocked_claims: list[tuple[Claim, Future[int]]] = []
        """The claims that met a peer's lock. The writer tries them again, at the latest after a poll."""
        self._blocked_since = math.inf
        self._retry_claims_at = 0.0
        self._scheduled = False
        self._scheduled_at = 0.0
        self._database_lock = threading.Lock()
        self._busy_since = math.inf
        self._give_up_at = math.inf
        self._poll_is_queued = False
        self._writer = root.spawn(Child(_Writer, name="storage", restart="permanent"))
        membership.start_polling(runtime.name, self._request_poll)

    def commit(self, batch: WriteBatch) -> Future[None]:
        """Queue a batch, and return a future that completes when the batch is committed."""
        return self._request(batch)

    def commit_with_next(self, batch: WriteBatch) -> Future[None]:
        """Queue a batch without waking the writer, so that it joins the next commit. `flush` ends its wait."""
        future: Future[None] = Future()
        self._requests.append((batch, future))
        return future

    def flush(self) -> None:
        """Have the writer serve whatever is queued."""
        if self._requests and self.lost is None:
            self._request(lambda _: None)

    def commit_in_background(self, batch: WriteBatch, what: str) -> None:
        """Queue a batch that nobody waits for. If it fails, log an error that names `what` was not stored."""

        def report(done: Future[None]) -> None:
            if (error := done.error) is not None:
                in_doubt = isinstance(error, StorageError) and error.details.get("in_doubt")
                log.error("%s %s stored: %s", what, "may not have been" if in_doubt else "was not", error)

        self.commit(batch).add_done_callback(report)

    def read(self, query: Callable[[Database], T]) -> Future[T]:
        """Queue a query for the writer to run. It sees every batch that was queued before it."""
        return self._request(query)

    def read_here_if_idle(self, query: Callable[[Database], T]) -> Future[T]:
        """Like `read`, but run the query on this thread if the writer is idle, which saves two thread switches.

        It is for a caller that is about to block on the future anyway.
        """
        if self._requests or thread.context.dispatcher is not None or not self._database_lock.acquire(False):
            return self._request(query)
        try:
            value, error = self._try(query)
        finally:
            self._database_lock.release()
        future: Future[T] = Future()
        future.try_set(value, error)
        return future

    def claim(self, claim: Claim) -> Future[int]:
        """Queue a claim, and return a future of the fence of the agent's owner."""
        return self._request(claim)

    def limit_waiting(self, stop_by: float) -> None:
        """Give up on a silent server soon after `stop_by`. The actors cannot stop while they wait for a commit."""
        self._give_up_at = max(stop_by, time.monotonic()) + _CLOSE_LIMIT
        self._database.connection.give_up_after(self._give_up_at - time.monotonic())

    def close(self) -> None:
        """Serve the remaining requests, release the lease and disconnect. Call this after the actors have stopped."""
        self.membership.stop_polling()
        left = max(self._give_up_at - time.monotonic(), _CLOSE_LIMIT / 5)  # A slow stop still releases the lease.
        self._database.connection.give_up_after(min(left, _CLOSE_LIMIT))
        if not self._database_lock.acquire(timeout=1):
            self._database.connection.interrupt()
            self._database_lock.acquire()
        try:
            self.membership.listeners.clear()
            self._serve_requests(len(self._requests))
            self.membership.leave()
        except StorageError as error:
            log.warning("the lease was not released: %s", error.message)
        finally:
            self.lost = f"instance {self._runtime.name!r} is closed"
            self._database.connection.close()
            self._database_lock.release()
            self._retry_blocked_claims()  # They fail now, since the store is closed.

    def disown(self) -> None:
        """In a forked child, keep the parent's connection from being closed by the garbage collector."""
        _kept_after_fork.append(self._database)

    def _request(self, request: _Request) -> Future[Any]:
        future: Future[Any] = Future()
        self._requests.append((request, future))
        if not self._scheduled:
            self._scheduled, self._scheduled_at = True, time.monotonic()
            self._writer.notify(self._serve)
        return future

    def run(self, this_thread: ThreadContext) -> None:
        """Schedule the writer again. The dispatcher calls this after the work that `_serve` let go first."""
        self._writer.notify(self._serve)

    def _serve(self) -> None:
        """Serve the queued requests, unless other actors are ready and the requests have not waited long."""
        this_thread = thread.context
        if this_thread.dispatcher is not None and this_thread.dispatcher.ready:
            if time.monotonic() - self._scheduled_at < _GATHER_FOR:
                this_thread.dispatcher.submit(self)
                return
            this_thread.dispatcher.step_aside(this_thread)
        self._scheduled = False
        with self._database_lock:
            self._serve_requests(len(self._requests))

    def _serve_requests(self, count: int) -> None:
        """Serve that many requests. Consecutive batches share a commit, and the claims are served last."""
        group: list[tuple[WriteBatch, Future[None]]] = []
        claims: list[tuple[Claim, Future[int]]] = []
        for _ in range(count):
            request, future = self._requests.popleft()
            if isinstance(request, Claim):
                claims.append((request, future))
            elif not isinstance(request, WriteBatch):
                self._commit(group)
                group = []
                future.try_set(*self._try(request))
            elif request.reject_if is not None and (reason := request.reject_if()):
                future.try_set(None, StorageError(str(reason)))
            else:
                group.append((request, future))
                if len(group) == _MAX_GROUP or request.deletes:  # A delete may make later batches invalid.
                    self._commit(group)
                    group = []
        self._commit(group)
        if self._blocked_claims and time.monotonic() >= self._retry_claims_at:
            self._retry_blocked_claims()
        for start in range(0, len(claims), _MAX_GROUP):
            self._claim(claims[start : start + _MAX_GROUP])

    def _claim(self, claims: list[tuple[Claim, Future[int]]]) -> None:
        """Claim several agents in one transaction, and load those that this process then owns."""
        for claim, future in claims:
            if reason := claim.reject_if():
                future.try_set(None, StorageError(str(reason)))
        claims = [each for each in claims if not each[1].done()]

        def claim_all(database: Database) -> dict[Key, int]:
            if not self.membership.holds(self.membership.fence):
                self.membership.poll(database)
            wanted = {each.key for each, _ in claims if each.wanted}
            with database.connection.waiting_briefly():
                return database.claim(wanted, {each.key for each, _ in claims})

        owners, failure = self._try(claim_all)
        if isinstance(failure, Busy) and time.monotonic() - self._blocked_since < _SILENCE_LIMIT:
            self._blocked_since = min(self._blocked_since, time.monotonic())
            self._retry_claims_at = time.monotonic() + _RETRY_CLAIMS_AFTER
            self._blocked_claims += claims  # A peer may be frozen in a claim of its own, and other work must go on.
            return
        if isinstance(failure, Rejected) and len(claims) > 1:  # One bad key must not fail the other claims.
            for each in claims:
                self._claim([each])
            return
        for claim, future in claims:
            owner, error = (owners or {}).get(claim.key), failure
            if owner == self.membership.fence:
                _, error = self._try(functools.partial(_load_claimed, claim))
            future.try_set(owner, error and StorageError(error.message, error.details))

    def _retry_blocked_claims(self) -> None:
        claims, self._blocked_claims = self._blocked_claims, []
        if claims:
            self._claim(claims)
        if not self._blocked_claims:
            self._blocked_since = math.inf

    def _commit(self, group: list[tuple[WriteBatch, Future[None]]]) -> None:
        """Commit a group of batches in one transaction, except those that were made under an earlier lease."""
        fence = self.membership.fence
        if any(batch.fence != fence for batch, _ in group):
            for batch, future in group:
                if batch.fence != fence:
                    future.try_set(None, StorageError(self.lost or lost_lease(self.label)))
            group = [each for each in group if each[0].fence == fence]
        if not group:
            return
        combined = group[0][0] if len(group) == 1 else combine(batch for batch, _ in group)
        in_doubt_before = self._database.connection.commits_in_doubt
        _, error = self._try(lambda database: database.commit(combined))
        if error is not None and self._database.connection.commits_in_doubt > in_doubt_before:
            error = StorageError(f"{error.message}; {_IN_DOUBT}", {**error.details, "in_doubt": True})
        if combined.mail and error is None:
            self.membership.wake({mail.to for mail in combined.mail})
        for batch, future in group:
            if isinstance(error, Rejected) and len(group) > 1:  # One bad value must not fail the other batches.
                self._commit([(batch, future)])
                continue
            for callback in batch.on_commit if error is None else ():
                try:
                    callback()
                except Exception:
                    log.exception("something that was stored could not be passed on; it goes on at the next start")
            future.try_set(None, error and StorageError(error.message, error.details))

    def _try(self, work: Callable[[Database], T]) -> tuple[T | None, StorageError | None]:
        """Run `work` and return its result or its error. If the database was unreachable, try once more."""
        self._busy_since = time.monotonic()
        try:
            if self.lost is not None:
                raise StorageError(self.lost)
            try:
                return work(self._database), None
            except Unreachable:  # The server may have restarted since the connection was last used.
                if time.monotonic() - self._busy_since >= _SILENCE_LIMIT:
                    raise
                return work(self._database), None
        except LeaseLost as error:
            log.warning("%s", error.message)
            self._request_poll()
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

    def _request_poll(self) -> None:
        """Queue a poll unless one is queued, and interrupt a statement that has been running for too long."""
        now = time.monotonic()
        if now - self._busy_since > _SILENCE_LIMIT or self._busy_since < self._give_up_at < now:
            self._database.connection.interrupt()
        if not self._poll_is_queued:
            self._poll_is_queued = True
            self._request(self._poll).add_done_callback(self._on_polled)

    def _poll(self, database: Database) -> None:
        self._poll_is_queued = False
        self.membership.poll(database)

    def _on_polled(self, done: Future[None]) -> None:
        """Record whether the poll failed, and log only the first failure in a row."""
        error = done.error
        if error is not None and not self.poll_failed and self.lost is None:
            log.warning("the lease could not be renewed: %s", error)
        self.poll_failed = error is not None


def _load_claimed(claim: Claim, database: Database) -> None:
    claim.on_taken(database.load(claim.key))


def open_store(storage: object, runtime: Runtime, root: Root, node_id: str = "") -> Store:
    """Connect to `storage`, upgrade its schema, take a lease and start the writer under `root`."""
    database = Database(connect(storage), runtime.name)
    membership = Membership(database, node_id)
    try:
        database.connection.give_up_after(_SILENCE_LIMIT)
        schema.version_of(database.connection)
        database.connection.give_up_after(math.inf)  # The server answers, and an upgrade may take long.
        database.open()
        membership.join()
    except BaseException as error:
        database.connection.give_up_after(0 if isinstance(error, Unreachable) else _CLOSE_LIMIT)
        with contextlib.suppress(StorageError):
            membership.leave()
        database.connection.close()
        if isinstance(error, StorageError):  # The subclasses of StorageError are private to this package.
            raise StorageError(error.message, error.details) from None
        raise
    return Store(runtime, root, database, membership)
