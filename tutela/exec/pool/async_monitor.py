"""The host's side of the workers that `async def` actions share. It all runs on the pool's thread.

At its limit a job is told to stop, and fails once its worker reports that nothing of it is left. A worker that does not
report in time is killed.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from tutela.core.clock import Alarm, TimerHeap
from tutela.core.codec import PLAIN
from tutela.core.errors import TutelaError
from tutela.exec import protocol
from tutela.exec.pool import nested_server
from tutela.exec.pool.attempt import LEAST_GRACE, Attempt
from tutela.exec.pool.monitor import LOAD_LIMIT, MAX_STRIKES, WorkerMonitor, too_slow_to_load
from tutela.exec.pool.output import OutputForwarder
from tutela.exec.pool.worker_handle import Worker
from tutela.process.killing import describe_exit

if TYPE_CHECKING:
    from tutela.exec.pool.placement import WorkerGroup

YIELD_LIMIT = 0.5
"""Seconds past the grace for a worker to report that a job has stopped."""
_YIELD_PER_STOP = 0.002
"""More for each stop that the worker has to see to first."""
_READS_BEFORE_ALARM = 8
_AUDIT_EVERY = 1.0
MAX_SLOTS = 10_000
_MAX_NOT_BEGUN = 128
_STUCK = 0.05
"""Seconds without beginning what it was sent, after which a worker is passed over."""


class Seat:
    __slots__ = ("job", "began", "has_timeout", "alarms")

    def __init__(self, job: Attempt) -> None:
        self.job = job
        self.began = False
        self.has_timeout = False
        self.alarms: list[Alarm] = []


class AsyncWorker(Worker):
    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.send(protocol.SHARE, 0, b"")
        self.seats: dict[int, Seat] = {}
        self.not_begun: dict[int, float] = {}
        """When each was sent, oldest first."""
        self.stopping: set[int] = set()
        self.agenda = TimerHeap()
        self.relay: OutputForwarder | None = None
        self.audit_at = 0.0
        self.suspect: int | None = None
        """The job that had not begun at the last audit, though nothing seemed to be in its way."""
        self.unyielding: Attempt | None = None
        """The job that it was killed for."""

    def is_busy(self) -> bool:
        return bool(self.seats)

    def seat(self, job: Attempt) -> None:
        self.seats[job.number], self.not_begun[job.number] = Seat(job), time.monotonic()
        self.unsent.extend(self._frames_for([job]))

    def has_room(self) -> bool:
        return not self.doomed and len(self.seats) < MAX_SLOTS and len(self.not_begun) < _MAX_NOT_BEGUN

    def burden(self, now: float) -> tuple[bool, bool, int]:
        """The worker with the least gets the next job."""
        return self.is_spent(), now - next(iter(self.not_begun.values()), now) > _STUCK, len(self.seats)

    def loading(self) -> int | None:
        """The job whose action or input it is reading, which may mean a slow import."""
        taken = int(self._page[protocol.TAKEN])
        return taken if taken > 0 else None


class AsyncWorkerMonitor(WorkerMonitor):
    def place(self, tier: WorkerGroup) -> None:
        """Seat the waiting jobs: each in a worker with no other, while there may be more workers; then evenly."""
        pool, now = self._pool, time.monotonic()
        workers: list[Any] = [*tier.idle, *(worker for worker in pool.busy if worker.tier is tier)]
        used: set[AsyncWorker] = set()
        for job in self.take_waiting(tier):
            worker = min(filter(AsyncWorker.has_room, workers), key=lambda each: each.burden(now), default=None)
            if worker is None or worker.seats:
                try:
                    if (added := pool.grow(tier, job)) is not None:
                        workers.append(worker := added)
                except TutelaError as error:
                    self.fail(job, error)
                    continue
            if worker is None:
                tier.waiting.appendleft(job)
                break
            if worker not in pool.busy:
                pool.take_from_idle(worker)
                pool.busy.add(worker)
            worker.seat(job)
            used.add(worker)
        for worker in used:
            worker.flush()
            self.adopt(worker)

    def reconsider(self, job: Attempt) -> None:
        worker = job.worker
        if job.over or job.abort is None or not isinstance(worker, AsyncWorker):
            super().reconsider(job)
        elif job.number in worker.seats:
            self._stop(worker, worker.seats[job.number])
            self.review(worker)

    def _review_jobs(self, worker: Any, now: float) -> None:
        for _ in range(_READS_BEFORE_ALARM):  # this thread may be the one that is late
            if worker.agenda.next_due() > now or not worker.receive():
                break
            self._take_frames(worker)
        while worker.agenda.next_due() <= now:
            worker.agenda.pop().ring()
        if worker.not_begun and worker.audit_at <= now:
            self._audit(worker, now)
        worker.flush()
        audit_at = worker.audit_at if worker.not_begun else math.inf
        worker.check_at = min(worker.agenda.next_due(), audit_at) if worker.seats else now

    def _audit(self, worker: AsyncWorker, now: float) -> None:
        """A job that has not begun has no timeout yet, so something else must see that it does not wait for ever."""
        oldest, sent = next(iter(worker.not_begun.items()))
        loading, suspect = worker.loading(), worker.suspect
        worker.audit_at, worker.suspect = now + _AUDIT_EVERY, None
        if loading in worker.seats:
            if now - sent >= LOAD_LIMIT:
                job = worker.seats[loading].job
                job.abort = job.abort or too_slow_to_load(job)
                self._kill_over(worker, job)
        elif len(worker.not_begun) == len(worker.seats) and (worker.has_taken_any() or now - sent >= LOAD_LIMIT):
            worker.suspect = oldest
            if suspect == oldest:  # what an earlier action left running holds the loop, and the kill harms nobody
                self.doom(worker, 0)

    def _relay_of(self, worker: Any) -> OutputForwarder | None:
        return worker.relay  # type: ignore[no-any-return]

    def _stop(self, worker: AsyncWorker, seat: Seat) -> None:
        job = seat.job
        grace = max(job.grace, LEAST_GRACE)
        worker.stopping.add(job.number)
        worker.send(protocol.STOP, job.number, PLAIN.encode(grace))
        patience = grace + YIELD_LIMIT + _YIELD_PER_STOP * len(worker.stopping)
        self._set_alarm(worker, seat, time.monotonic() + patience, self._give_up)
        for child in (job.children or {}).values():
            child.cancel(" with its parent", job.grace)

    def _time_out(self, worker: AsyncWorker, seat: Seat) -> None:
        if seat.job.number not in worker.stopping:
            seat.job.abort = seat.job.abort or seat.job.timed_out(by_deadline=False)
            self._stop(worker, seat)

    def _give_up(self, worker: AsyncWorker, seat: Seat) -> None:
        starting = worker.loading() is not None or not worker.has_taken_any()
        if starting and worker.seats.keys() - worker.not_begun.keys() - worker.stopping:  # an import is no reason
            self._set_alarm(worker, seat, time.monotonic() + YIELD_LIMIT, self._wait_again)
        else:
            self._kill_over(worker, seat.job)

    def _wait_again(self, worker: AsyncWorker, seat: Seat) -> None:
        """The import may have ended only just now."""
        self._set_alarm(worker, seat, time.monotonic() + YIELD_LIMIT, self._give_up)

    def _kill_over(self, worker: AsyncWorker, job: Attempt) -> None:
        worker.unyielding = worker.unyielding or job
        self.doom(worker, 0)

    def _set_alarm(
        self, worker: AsyncWorker, seat: Seat, due: float, then: Callable[[AsyncWorker, Seat], None]
    ) -> None:
        seat.alarms.append(worker.agenda.add(due, lambda: then(worker, seat)))

    def _take_frames(self, worker: Any) -> None:
        for kind, number, body in worker.frames():
            if kind in (protocol.CALL, protocol.CANCEL_CALL):
                seat = worker.seats.get(protocol.parent_of(number))
                parent = None if seat is None or worker.doomed or seat.job.number in worker.stopping else seat.job
                if kind == protocol.CALL:
                    nested_server.start(self._pool, worker, parent, number, body, self.review)
                else:
                    nested_server.cancel(parent, number, body)
            elif kind in protocol.OUTPUT:
                worker.relay = worker.relay or OutputForwarder(self._pool.engine.runtime.dispatcher)
                worker.relay.pass_on(kind, body)
            elif (seat := worker.seats.get(number)) is not None:
                self._take_news(worker, seat, kind, body)

    def _take_news(self, worker: AsyncWorker, seat: Seat, kind: int, body: bytes) -> None:
        job = seat.job
        if kind == protocol.BEGUN:
            seat.began = True
            del worker.not_begun[job.number]
            limit = PLAIN.decode(body) + job.timeout
            seat.has_timeout = limit < job.deadline
            if seat.has_timeout:  # a deadline has an alarm of its own
                self._set_alarm(worker, seat, limit, self._time_out)
        elif kind == protocol.STOPPED:
            job.abort = job.abort or job.timed_out(by_deadline=not seat.has_timeout)
            worker.spent |= PLAIN.decode(body)
            self._vacate(worker, seat)
            self.fail(job, job.abort, began=seat.began)
        elif job.number not in worker.stopping:
            self._vacate(worker, seat)
            job.answered(kind, body, began=seat.began)
            self._conclude(job)

    def _vacate(self, worker: AsyncWorker, seat: Seat) -> None:
        job = seat.job
        del worker.seats[job.number]
        worker.not_begun.pop(job.number, None)
        worker.stopping.discard(job.number)
        for alarm in seat.alarms:
            alarm.cancel()
        if worker.relay is not None and not worker.relay.is_drained():
            job.relay = worker.relay

    def _bury(self, worker: Any) -> None:
        self._hear_the_last(worker)
        seats, loading, taken_any = list(worker.seats.values()), worker.loading(), worker.has_taken_any()
        fate = describe_exit(worker.exit_code)
        if (culprit := worker.unyielding) is not None:
            self._report_kill(worker, culprit, culprit.abort)
            fate = f"was killed, because action {culprit.action.name!r} could not be stopped in any other way"
        self._pool.forget(worker)
        untouched = []
        for seat in seats:
            job = seat.job
            self._vacate(worker, seat)
            job.strikes += not taken_any and culprit is None
            if seat.began or (job.number == loading and culprit is None) or job.strikes >= MAX_STRIKES:
                crash = job.crashed(fate, began=seat.began, pid=worker.pid, exit_code=worker.exit_code)
                self.fail(job, job.abort or crash, began=seat.began)
            else:
                untouched.append(job)
        self._requeue(untouched)
