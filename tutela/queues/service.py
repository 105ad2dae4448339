"""The queues of one instance: its consumers, and the requests of its handles. See `access.py` for what each is for.

Any thread may make a request. The store's writer serves it, and runs the methods that listen to the membership and to
the consumers.
"""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

from tutela.actors.future import Future, finished
from tutela.actors.future_runner import FutureGenerator, run_generator
from tutela.core.errors import ActorDeadError, ConfigurationError, TutelaError
from tutela.core.log import log
from tutela.exec.call import TOP
from tutela.exec.engine import Engine
from tutela.exec.streams import Page
from tutela.queues import requests
from tutela.queues.claimed import Report
from tutela.queues.consumer import Consumer, ConsumerActor
from tutela.queues.definition import QueueSpec
from tutela.queues.intake import Intake
from tutela.queues.records import (
    CANCELLED,
    EXPIRED,
    FAILURE,
    RUNNING,
    STATUSES,
    SUCCESS,
    NewTask,
    StoreAddress,
    TaskRow,
    new_task_id,
)
from tutela.queues.sql import inserting, tasks
from tutela.queues.waiters import Waiters
from tutela.storage import streams
from tutela.storage.batch import WriteBatch
from tutela.storage.database import Database
from tutela.storage.schema import TASKS
from tutela.storage.store import Store
from tutela.supervision.backoff import Backoff
from tutela.supervision.children import ChildSet
from tutela.supervision.specs import UnlimitedChild

if TYPE_CHECKING:
    from tutela.durable.transaction import Transaction

T = TypeVar("T")

CANCEL_WAIT = 5.0
"""Seconds for which a cancel waits for a running attempt to be killed."""
_WAKE_EVERY = 0.01
"""The least seconds between two wakeups of the other processes."""
_EVENTS = {SUCCESS: "succeeded", FAILURE: "failed", CANCELLED: "cancelled", EXPIRED: "expired"}


class QueueService:
    def __init__(self, engine: Engine, store: Store, *, in_memory: bool, is_copy: bool) -> None:
        """`is_copy` says that a worker made the instance while it imported a module. Its tasks never run."""
        self._is_copy = is_copy
        self.store = store
        self.consumers: dict[str, Consumer] = {}
        self._engine, self._runtime, self._in_memory = engine, engine.runtime, in_memory
        self._intake = Intake(engine.runtime, store, self.enqueued)
        self._waiters = Waiters(functools.partial(self._read, outcome=True))
        self._address: Future[StoreAddress] | None = None
        self._woke_at = -math.inf
        self._will_wake = False
        self._expects_commit_since: float | None = None
        store.membership.listeners.append(self)

    def consume(self, spec: QueueSpec, group: ChildSet, max_workers: int) -> None:
        """Start working a queue."""
        consumer = Consumer(spec, self._engine, self.store, self, max_workers, in_memory=self._in_memory)
        self.consumers = {**self.consumers, spec.name: consumer}
        group.start(UnlimitedChild(ConsumerActor, args=(consumer,), restart="permanent", backoff=Backoff()), spec.name)

    def before_store_closes(self) -> None:
        """Queue the last writes. Call this once the actors have stopped."""
        for consumer in self.consumers.values():
            consumer.release_unlaunched()
            consumer.look_once_more()
        self.store.read(self._waiters.poll)
        if self._in_memory and not self._is_copy:
            self.store.read(self._warn_of_unfinished)

    def after_store_closed(self) -> None:
        name = self._runtime.name
        self._waiters.fail_all(lambda: ActorDeadError(f"instance {name!r} closed before the task ended"))

    # Requests.

    def insert(self, new: Sequence[NewTask], will_block: bool = False) -> Future[list[str]]:
        self._runtime.check_open()
        self._check_worked(new)
        return self._intake.insert(new, will_block)

    def stage(self, transaction: Transaction, task: NewTask) -> None:
        if (batch := transaction.batch) is None:
            self._check_worked([task])
            transaction.after_commit(self.insert, [task])
            return
        ids: list[str] = []

        def insert(database: Database) -> None:
            ids[:] = inserting.insert(database, [task], self._runtime.clock.time())

        batch.operations += (insert,)
        batch.on_commit.append(lambda: self.enqueued([task] if ids == [task.id] else []))

    def address(self) -> Future[StoreAddress]:
        self._runtime.check_open()
        if self._in_memory:
            raise ConfigurationError(
                f"connection= needs a store in that database, but instance {self._runtime.name!r} has no storage",
                {"option": "connection"},
            )
        if self._address is None or self._address.error is not None:
            known = StoreAddress(self._runtime.name, self.store.label, 0, self.store.path)
            # With SQLite the writer may be waiting for the caller's own transaction, so it cannot be asked.
            self._address = finished(known) if known.path else self.store.read(functools.partial(_locate, known))
        return _then(self._address, lambda address: address._replace(now=self._runtime.clock.time()))

    def expect_commit(self) -> None:
        is_looking, self._expects_commit_since = self._expects_commit_since is not None, time.monotonic()
        if not is_looking:
            self._runtime.real_clock.call_later(0.005, self._look_for_commit)

    def read(self, task_id: str, whole: bool) -> Future[TaskRow | None]:
        def query(database: Database) -> TaskRow | None:
            for row in self._read(database, [task_id], outcome=whole, payload=whole):
                return row._replace(progress=streams.read_progress(database, (TASKS, task_id))) if whole else row
            return None

        return self._ask(query)

    def wait(self, task_id: str) -> Future[TaskRow | None]:
        if self._is_copy:
            raise ConfigurationError(
                "a task was waited for while a worker was importing its module; move that into a function, or under "
                "`if __name__ == '__main__':`"
            )
        ended = self._waiters.add(task_id)
        try:  # If the read fails, the polls go on trying.
            self._ask(lambda database: self._waiters.check(database, [task_id]))
        except TutelaError as error:
            ended.try_set(None, error)
        return ended

    def read_stream(self, task_id: str, after: int) -> Future[Page]:
        return self._ask(lambda database: streams.read(database, (TASKS, task_id), after))

    def cancel(self, task_id: str) -> Future[bool]:
        def request(database: Database) -> tuple[str | None, list[TaskRow]]:
            return tasks.cancel(database, task_id, self._runtime.clock.time()), tasks.read(database, [task_id])

        def steps() -> FutureGenerator:
            status, rows = yield self._write(request)
            if status == CANCELLED:
                self.ended(rows[0].queue, [task_id], CANCELLED)
            if status != RUNNING:
                return status == CANCELLED
            self._look(rows[0].queue)
            ended = self.wait(task_id)
            alarm = self._runtime.real_clock.call_later(CANCEL_WAIT, lambda: ended.try_set(None))
            row = yield ended
            alarm.cancel()
            return row is None or row.status == CANCELLED

        return _run(steps())

    def retry(self, task_id: str) -> Future[bool]:
        def finish(revived: bool | TutelaError) -> bool:
            if isinstance(revived, TutelaError):
                raise revived
            self._look(*self.consumers)
            return revived

        return _then(self._write(lambda database: tasks.retry(database, task_id, self._runtime.clock.time())), finish)

    def newest(self, queue: str | None, status: str | None, limit: int) -> Future[list[str]]:
        return self._ask(
            lambda database: tasks.newest(database, queue, STATUSES if status is None else [status], limit)
        )

    def counts(self, queue: str) -> Future[dict[str, int]]:
        return self._ask(lambda database: tasks.counts(database, queue))

    def is_paused(self, queue: str) -> Future[bool]:
        return self._ask(lambda database: tasks.is_paused(database, queue))

    def set_paused(self, queue: str, paused: bool) -> Future[None]:
        return _then(
            self._write(lambda database: tasks.set_paused(database, queue, paused)), lambda _: self._look(queue)
        )

    def retry_failed(self, queue: str) -> Future[int]:
        now = self._runtime.clock.time()
        return self._in_batches(
            queue, lambda database, after, until: tasks.retry_failed(database, queue, after, until, now)
        )

    def purge(self, queue: str, status: str) -> Future[int]:
        return self._in_batches(
            queue, lambda database, after, until: tasks.purge(database, queue, status, after, until)
        )

    # What the consumers tell.

    def tick(self, queue: str, action: str, planned: float) -> None:
        """Enqueue an action for a tick, unless another process has, or the task of an earlier tick is unfinished."""
        where = requests.Placement(unique=f"cron:{action}")
        task = requests.prepare(self.consumers[queue].spec.actions[action], None, where, {}, TOP)[1]

        def insert(database: Database) -> bool:
            is_mine = tasks.take_tick(database, queue, action, planned, task.id)
            return is_mine and inserting.insert(database, [task], self._runtime.clock.time()) == [task.id]

        def finish(done: Future[bool]) -> None:
            if done.error is not None:
                log.error("the tick of action %r in queue %r was not stored: %s", action, queue, done.error)
            elif done.get():
                self.enqueued([task])

        self._write(insert).add_done_callback(finish)

    def enqueued(self, new: list[NewTask]) -> None:
        if (bus := self._runtime.bus).listening:
            for task in new:
                bus.report("tutela.task.enqueued", queue=task.queue, task_id=task.id, action=task.action)
        self._look(*{task.queue for task in new})

    def ended(self, queue: str, ids: list[str], status: str, reports: list[Report] | None = None) -> None:
        bus = self._runtime.bus
        if status == FAILURE:
            for report in reports or ():
                task, error = report.task, report.error
                assert error is not None
                log.error("task %s of action %r in queue %r failed: %s", task.id, task.name, queue, error.message)
                bus.report("tutela.task.failed", queue=queue, task_id=task.id, action=task.name, error=error.to_dict())
        elif bus.listening:
            for task_id in ids:
                bus.report(f"tutela.task.{_EVENTS[status]}", queue=queue, task_id=task_id)
        if awaited := self._waiters.among(ids):
            self.store.read(lambda database: self._waiters.check(database, awaited))
        self.wake_peers()

    def wake_peers(self) -> None:
        """Have the other processes on this machine poll now. During a burst they are woken only so often."""
        membership = self.store.membership
        if self._will_wake or len(membership.snapshot.leases) < 2:
            return
        if (wait := self._woke_at + _WAKE_EVERY - time.monotonic()) > 0:
            self._will_wake = True
            self._runtime.real_clock.call_later(wait, self._wake_now)
        else:
            self._wake_now()

    # What the membership tells.

    def rejoined(self) -> None:
        for consumer in self.consumers.values():
            consumer.lose_lease()

    def others_left(self, database: Database) -> None:
        for consumer in self.consumers.values():
            consumer.must_recover = True

    def read_mail(self, database: Database) -> None:
        for consumer in self.consumers.values():
            consumer.poll(database)
        self._waiters.poll(database)

    def _check_worked(self, new: Sequence[NewTask]) -> None:
        """Refuse a task that nothing could ever run."""
        for task in new if self._in_memory and not self._is_copy else ():
            if task.queue not in self.consumers:
                raise ConfigurationError(
                    f"instance {self._runtime.name!r} has no storage and does not work queue {task.queue!r}, so the "
                    "task would never run; use an Instance that has the queue in queues=[...], or that has storage"
                )

    def _wake_now(self) -> None:
        self._woke_at, self._will_wake = time.monotonic(), False
        self.store.membership.wake_nearby()

    def _look(self, *queues: str) -> None:
        for queue in queues:
            if (consumer := self.consumers.get(queue)) is not None:
                consumer.look()
        self.wake_peers()

    def _look_for_commit(self) -> None:
        """Have every process poll, less and less often, for a second after the last enqueue in a transaction."""
        waited = time.monotonic() - (self._expects_commit_since or 0)
        self.store.membership.wake_nearby(including_self=True)
        if waited < 1:
            self._runtime.real_clock.call_later(max(_WAKE_EVERY, waited / 2), self._look_for_commit)
        else:
            self._expects_commit_since = None

    def _read(self, database: Database, ids: Sequence[str], *, outcome: bool, payload: bool = False) -> list[TaskRow]:
        """Read tasks, after expiring those that are overdue."""
        rows, now = tasks.read(database, ids, outcome=outcome, payload=payload), self._runtime.clock.time()
        if not (overdue := [row.id for row in rows if tasks.is_overdue(row, now)]):
            return rows
        with database.connection.transaction():
            tasks.end_queued(database, overdue, EXPIRED, now)
        rows = tasks.read(database, ids, outcome=outcome, payload=payload)
        for row in rows:
            if row.status == EXPIRED and row.finished_at == now:
                self.ended(row.queue, [row.id], EXPIRED)
        return rows

    def _ask(self, query: Callable[[Database], T]) -> Future[T]:
        self._runtime.check_open()
        return self.store.read(query)

    def _write(self, operation: Callable[[Database], T]) -> Future[T]:
        """Run an operation in a commit of the store, which applies it once even if a reply is lost."""
        self._runtime.check_open()
        batch, values = WriteBatch(self.store.membership.fence), list[T]()
        batch.operations = (lambda database: values.append(operation(database)),)
        return _then(self.store.commit(batch), lambda _: values[-1])

    def _in_batches(self, queue: str, change: Callable[[Database, str, str], tuple[int, str | None]]) -> Future[int]:
        """Change the tasks that are in a queue now, one commit for each batch, and count them."""

        def steps() -> FutureGenerator:
            total, after, until = 0, "", new_task_id()
            while after is not None:
                count, after = yield self._write(functools.partial(lambda start, db: change(db, start, until), after))
                total += count
            self._look(queue)
            self.store.read(self._waiters.poll)
            return total

        return _run(steps())

    def _warn_of_unfinished(self, database: Database) -> None:
        [(count,)] = database.connection.execute("SELECT count(*) FROM tutela_tasks WHERE finished_at IS NULL")
        if count:
            self._runtime.warn_of_unfinished("%d queued tasks were lost, because it has no storage", count)


def _locate(address: StoreAddress, database: Database) -> StoreAddress:
    query = "SELECT quote_ident(current_schema()), current_database(), token FROM tutela_identity"
    [(schema, name, token)] = database.connection.execute(query)
    return address._replace(schema=schema, database=name, token=token)


def _then(future: Future[Any], function: Callable[[Any], T]) -> Future[T]:
    """Derive a future. Unlike `Future.map`, this calls the function as soon as the value is there."""

    def steps() -> FutureGenerator:
        return function((yield future))

    return _run(steps())


def _run(steps: FutureGenerator) -> Future[Any]:
    """Run a generator of futures. A `TutelaError` is its outcome, and is not logged."""
    outcome: Future[Any] = Future()

    def guarded() -> FutureGenerator:
        try:
            outcome.try_set((yield from steps))
        except TutelaError as error:
            outcome.try_set(None, error)

    run_generator(guarded()).add_done_callback(lambda done: outcome.try_set(None, done.error) if done.error else None)
    return outcome
