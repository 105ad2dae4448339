"""Seeing busy workers' jobs to their end: answers, limits, kills and deaths. It all runs on the pool's thread.

A doomed worker is never given another job, so a kill cannot land on the next task. Its victim fails only once the
spawner has reported the worker and all its descendants dead.
"""

from __future__ import annotations

import math
import selectors
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING

from tutela.actors.future_runner import all_of, run_generator
from tutela.core.errors import ConfigurationError, TutelaError
from tutela.exec import protocol
from tutela.exec.pool import memory, nested_server, placement
from tutela.exec.pool.attempt import Attempt
from tutela.exec.pool.output import OutputForwarder
from tutela.exec.pool.placement import STALL, WorkerGroup
from tutela.exec.pool.worker_handle import Worker
from tutela.process.killing import describe_exit

if TYPE_CHECKING:
    from tutela.exec.pool.pool import Pool

LOAD_LIMIT = 120.0
"""Seconds for the spawner to start, or for a worker to import an action."""
_SPAWNER_LIMIT = 5.0
"""Seconds for the spawner to confirm a start or a kill, after which the host kills it and its workers itself."""
_ANSWER_LIMIT = 1.0
_HOLD_FOR = 0.1
_REMIND_EVERY = 0.1
"""Python misses a signal that comes just before it blocks, so one that asks an action to unwind is sent again."""
MAX_STRIKES = 3


def _spawner_due(worker: Worker) -> float:
    return worker.dead_by if worker.pid is not None else min(worker.dead_by, worker.since + _SPAWNER_LIMIT)


def too_slow_to_load(job: Attempt) -> ConfigurationError:
    return ConfigurationError(f"a worker could not load action {job.action.name!r} in {LOAD_LIMIT:g} seconds")


def _speaker(worker: Worker) -> Attempt | None:
    """The job whose output is arriving."""
    return worker.victim[0] if worker.victim else worker.jobs[0] if worker.jobs else None


class WorkerMonitor:
    def __init__(self, pool: Pool) -> None:
        self._pool = pool

    def adopt(self, worker: Worker) -> None:
        self._pool.busy.add(worker)
        if worker.exited:
            self._bury(worker)
        else:
            self._take_frames(worker)
            self.review(worker)

    def place(self, tier: WorkerGroup) -> None:
        """Give the waiting jobs to idle workers, and to new ones."""
        for job in self.take_waiting(tier):
            try:
                worker: Worker | None = tier.idle.pop()
            except IndexError:
                worker = None
            try:
                worker = worker or self._pool.grow(tier, job)
            except TutelaError as error:
                self.fail(job, error)
                continue
            if worker is None:
                tier.waiting.appendleft(job)
                return
            if job.ordinary or self._prepare(worker, job):
                worker.give(placement.take_batch(job, tier.waiting, tier.size) if worker.pid else [job])
                self.adopt(worker)
            else:
                tier.waiting.appendleft(job)

    def take_waiting(self, tier: WorkerGroup) -> Iterator[Attempt]:
        while tier.waiting:
            job = tier.waiting.popleft()
            if job.over:
                continue
            if job.abort is not None:
                self.fail(job, job.abort)
            elif job.must_wait():
                self._hold(job)
            else:
                yield job

    def _hold(self, job: Attempt) -> None:
        def offer_again() -> None:
            if not job.over:
                self._pool.enqueue(job, first=False)

        self._pool.engine.runtime.real_clock.call_later(_HOLD_FOR, lambda: self._pool.command(offer_again))

    def _prepare(self, worker: Worker, job: Attempt) -> bool:
        """Before a job with a memory limit. False, and the worker goes, if earlier jobs left it too large."""
        if worker.pid is None:
            return True
        if worker.has_taken_any() and memory.held(worker.pid, exact_above=job.memory_limit / 2) > job.memory_limit / 2:
            self.doom(worker, 0)
            self.adopt(worker)
            return False
        worker.gauge = memory.MemoryMonitor(worker.pid, job.memory_limit)
        return True

    def reconsider(self, job: Attempt) -> None:
        if job.over or job.abort is None:
            return
        if job.queued:
            self.fail(job, job.abort)
        elif (worker := job.worker) is not None and worker in self._pool.busy:
            if worker.doomed:
                self.doom(worker, job.grace)  # the grace may now be shorter
            else:
                self._requeue(worker.take_back())
                self.review(worker)

    def review(self, worker: Worker) -> None:
        """Decide what a worker needs now, and when to look at it again."""
        if worker not in self._pool.busy:
            return
        now = time.monotonic()
        if now >= _spawner_due(worker):
            worker.check_at = now
            self._pool.hear_spawner()  # it may be this thread that is late
            if worker in self._pool.busy and now >= _spawner_due(worker):
                self._pool.lose_spawner()
            return
        if worker.doomed:
            if now >= worker.remind_at:
                worker.remind_at = math.inf
                self.doom(worker, worker.victim[0].grace if worker.victim else 0)
            worker.check_at = worker.remind_at
            if worker.gauge and (worker.victim is None or self._excess(worker, worker.victim[0], now)):
                worker.gauge = None  # grace gives time, not memory
                self.doom(worker, 0)
        elif worker.hung_up:
            self.doom(worker, 0)
        elif worker.is_busy():
            self._review_jobs(worker, now)
        else:
            self._watch(worker, 0)
            self._pool.rest(worker)
            return
        flooding = (relay := self._relay_of(worker)) is not None and relay.is_full()
        worker.check_at = min(worker.check_at, _spawner_due(worker), now + STALL if flooding else math.inf)
        if worker.gauge is not None:
            worker.check_at = min(worker.check_at, worker.gauge.due)
        reading = 0 if worker.hung_up or flooding else selectors.EVENT_READ
        self._watch(worker, reading | (selectors.EVENT_WRITE if worker.unsent else 0))

    def doom(self, worker: Worker, grace: float) -> None:
        worker.doomed = True
        if self._pool.spawner is not None and not worker.exited:
            self._pool.spawner.kill(worker.number, grace)
        worker.dead_by = min(worker.dead_by, time.monotonic() + grace + _SPAWNER_LIMIT)
        if grace and worker.remind_at == math.inf:
            worker.remind_at = time.monotonic() + _REMIND_EVERY
        worker.check_at = min(worker.check_at, worker.dead_by, worker.remind_at)

    def fail(self, job: Attempt, error: TutelaError, *, began: bool = False) -> None:
        job.failed(error, began=began)
        self._conclude(job)

    def _review_jobs(self, worker: Worker, now: float) -> None:
        job = worker.jobs[0]
        if not job.ordinary and self._kill_if_too_large(worker, now):
            return
        began_at = worker.began_at(job)
        own_limit = worker.since + LOAD_LIMIT if began_at is None else began_at + job.timeout
        limit = min(own_limit, job.deadline)
        ending = job.abort is not None or now >= limit
        if len(worker.jobs) > 1 and (ending or now >= worker.since + STALL):
            if began_at is not None and worker.in_action_since() == began_at:
                job.action._spec.quick = False
            self._requeue(worker.take_back())
        if not ending:
            stalls_at = max(worker.since, now - STALL / 2) + STALL if len(worker.jobs) > 1 else math.inf
            worker.check_at = min(limit, stalls_at, now + job.timeout if began_at is None else math.inf)
            return
        # The answer may have come while this thread waited for the interpreter.
        if worker.receive():
            self._take_frames(worker)
        if not worker.jobs or worker.jobs[0] is not job:
            worker.check_at = now
        elif len(worker.jobs) > 1 and now < worker.since + _ANSWER_LIMIT:
            worker.check_at = now + 0.001  # it has claimed the next job, so this one's answer is on its way
        elif began_at is None and job.abort is None and limit == own_limit:
            self._kill_for(worker, too_slow_to_load(job))
        else:
            self._kill_for(worker, job.abort or job.timed_out(by_deadline=limit < own_limit))

    def _excess(self, worker: Worker, job: Attempt, now: float) -> int | None:
        if worker.pid is None:
            return None
        worker.gauge = worker.gauge or memory.MemoryMonitor(worker.pid, job.memory_limit)
        return worker.gauge.excess() if now >= worker.gauge.due else None

    def _kill_if_too_large(self, worker: Worker, now: float) -> bool:
        job = worker.jobs[0]
        if (used := self._excess(worker, job, now)) is None:
            return False
        job.grace, worker.gauge = 0, None
        self._kill_for(worker, job.abort or job.outgrew(used))
        return True

    def _kill_for(self, worker: Worker, error: TutelaError) -> None:
        job = worker.jobs.popleft()
        worker.victim = job, error
        self.doom(worker, job.grace)
        for child in (job.children or {}).values():
            child.cancel(" with its parent", job.grace)

    def _watch(self, worker: Worker, events: int) -> None:
        if events == worker.watched_events:
            return
        if worker.watched_events:
            self._pool.selector.unregister(worker.socket)
        if events:
            self._pool.selector.register(worker.socket, events, lambda mask: self._hear(worker, mask))
        worker.watched_events = events

    def _hear(self, worker: Worker, mask: int) -> None:
        if worker not in self._pool.busy:
            return
        if mask & selectors.EVENT_WRITE:
            worker.flush()
        if mask & selectors.EVENT_READ and worker.receive():
            self._take_frames(worker)
        self.review(worker)

    def _take_frames(self, worker: Worker) -> None:
        for kind, number, body in worker.frames():
            job = worker.jobs[0] if worker.jobs else None
            if kind <= protocol.REFUSAL:
                if job is not None and job.number == number:
                    if not job.ordinary:
                        if not worker.exited and self._kill_if_too_large(worker, math.inf):
                            continue
                        worker.gauge = None
                    worker.jobs.popleft()
                    worker.since = time.monotonic()
                    job.answered(kind, body, began=kind != protocol.REFUSAL)
                    self._conclude(job)
            elif kind == protocol.CALL:
                nested_server.start(self._pool, worker, None if worker.doomed else job, number, body, self.review)
            elif kind == protocol.CANCEL_CALL:
                nested_server.cancel(job, number, body)
            else:
                self._relay_for(_speaker(worker)).pass_on(kind, body)

    def _relay_of(self, worker: Worker) -> OutputForwarder | None:
        job = _speaker(worker)
        return None if job is None else job.relay

    def _relay_for(self, job: Attempt | None) -> OutputForwarder:
        relay = (job and job.relay) or OutputForwarder(self._pool.engine.runtime.dispatcher)
        if job is not None:
            job.relay = relay
        return relay

    def _hear_the_last(self, worker: Worker) -> None:
        while worker.receive():
            self._take_frames(worker)
        self._take_frames(worker)
        self._watch(worker, 0)

    def _report_kill(self, worker: Worker, job: Attempt, error: TutelaError) -> None:
        bus = self._pool.engine.runtime.bus
        bus.report("tutela.worker.killed", pid=worker.pid, action=job.action.name, reason=error.type)

    def _bury(self, worker: Worker) -> None:
        self._hear_the_last(worker)
        ended = [(job, error, worker.began_at(job) is not None) for job, error in filter(None, [worker.victim])]
        for job, error, _ in ended:
            self._report_kill(worker, job, error)
        untouched = []
        for job in worker.jobs:
            job.strikes += not worker.has_taken_any()
            if worker.has_taken(job) or job.strikes >= MAX_STRIKES:
                began, code = worker.began_at(job) is not None, worker.exit_code
                crash = job.crashed(describe_exit(code), began=began, pid=worker.pid, exit_code=code)
                ended.append((job, job.abort or crash, began))
            else:
                untouched.append(job)
        self._pool.forget(worker)
        self._requeue(untouched)
        for job, error, began in ended:
            self.fail(job, error, began=began)

    def _requeue(self, jobs: list[Attempt]) -> None:
        for job in reversed(jobs):
            if job.abort is None:
                self._pool.enqueue(job, first=True)
            else:
                self.fail(job, job.abort)

    def _conclude(self, job: Attempt) -> None:
        """The caller hears only after the job's nested calls have ended and its prints have been passed on."""
        if not job.children and job.relay is None:
            self._pool.deliver(job)
            return
        awaited = [] if job.relay is None else [job.relay.drained()]
        for child in list((job.children or {}).values()):
            child.cancel(" with its parent", 0)
            awaited.append(child.end_with_owner())
        run_generator(all_of(awaited)).add_done_callback(lambda _: self._pool.deliver(job))
