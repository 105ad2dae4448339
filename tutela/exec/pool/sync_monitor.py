"""The monitor of the workers that run one attempt at a time. Everything here runs on the pool's thread.

A plain function cannot be stopped from outside, so its worker is killed when it passes a limit or is cancelled.
"""

from __future__ import annotations

import functools
import math
import time

from tutela.core.errors import TutelaError
from tutela.exec import protocol
from tutela.exec.pool import memory, nested_server, placement
from tutela.exec.pool.attempt import Attempt
from tutela.exec.pool.monitor import LOAD_LIMIT, MAX_FAILED_STARTS, WorkerMonitor, load_timeout_error
from tutela.exec.pool.output import OutputForwarder
from tutela.exec.pool.placement import STALL, WorkerGroup
from tutela.exec.pool.worker_handle import SyncWorker
from tutela.process.killing import describe_exit

_ANSWER_LIMIT = 1.0
"""Seconds to wait for the answer of an overdue attempt whose worker has already claimed the next one."""


class SyncWorkerMonitor(WorkerMonitor[SyncWorker]):
    """Batches quick attempts, and enforces timeouts and memory limits."""

    worker_class = SyncWorker
    _reserved = 0
    """How many workers are kept for attempts that are being counted."""

    def free_starts(self, level: int, is_exact: bool) -> int:
        """Return how many more attempts could begin at once. Any thread may ask."""
        return len(self.groups[level].idle)

    def _place(self, group: WorkerGroup[SyncWorker]) -> None:
        for attempt in self._take_waiting(group):
            try:
                worker: SyncWorker | None = group.idle.pop()
            except IndexError:
                worker = None
            try:
                worker = worker or self._grow(group, attempt)
            except TutelaError as error:
                self._fail(attempt, error)
                continue
            if worker is None:
                group.waiting.appendleft(attempt)
                return
            if attempt.log is not None and attempt.load_first(worker.known_actions):
                worker.give([attempt])
                self.adopt(worker)
            elif not attempt.has_memory_limit or self._prepare_memory_limit(worker, attempt):
                batch = placement.take_batch(attempt, group.waiting, group.size) if worker.pid else [attempt]
                if any(map(Attempt.needs_count, batch)):
                    self._reserved += 1
                    self._counter.count(batch, functools.partial(self._give_counted, worker))
                else:
                    worker.give(batch)
                    self.adopt(worker)
            else:
                group.waiting.appendleft(attempt)

    def _give_counted(self, worker: SyncWorker, attempts: list[Attempt]) -> None:
        """End a worker's reservation. Until now it was neither idle nor watched, as when a blocking caller has one."""
        self._reserved -= 1
        if worker.exited:
            self._requeue(attempts)
        elif attempts:
            worker.give(attempts)
        else:
            worker.memory_monitor = None
        self.adopt(worker)

    def _wants_another(self, attempt: Attempt) -> bool:
        now = time.monotonic()
        self._grow_at = now + STALL  # The answer may change once a running action turns out to be slow.
        running = [worker for worker in self._busy if worker.level == attempt.level and worker.attempts]
        return self._reserved < placement.CORES and placement.should_grow(attempt, running, now)

    def _prepare_memory_limit(self, worker: SyncWorker, attempt: Attempt) -> bool:
        """Start measuring a worker. If earlier attempts left it above half the limit, kill it and return False."""
        if worker.pid is None:
            return True
        half = attempt.memory_limit / 2
        if worker.has_begun_any() and memory.held(worker.pid, exact_above=half) > half:
            self.kill(worker, 0)
            self.adopt(worker)
            return False
        worker.memory_monitor = memory.MemoryMonitor(worker.pid, attempt.memory_limit)
        return True

    def _abort_in(self, worker: SyncWorker, attempt: Attempt) -> None:
        if worker not in self._busy:  # A blocking caller has it, and `adopt` will see the abort.
            return
        if worker.dying:
            self.kill(worker, attempt.grace)  # The grace may now be shorter.
        else:
            self._requeue(worker.take_back())
            self.review(worker)

    def _review_dying(self, worker: SyncWorker, now: float) -> None:
        attempt = None if worker.killed_for is None else worker.killed_for[0]
        if now >= worker.resignal_at:
            worker.resignal_at = math.inf
            self.kill(worker, 0 if attempt is None else attempt.grace)
        worker.check_at = worker.resignal_at
        if worker.memory_monitor and (attempt is None or self._excess(worker, attempt, now)):
            worker.memory_monitor = None  # A grace period gives more time, but no more memory.
            self.kill(worker, 0)
        if worker.memory_monitor is not None:
            worker.check_at = min(worker.check_at, worker.memory_monitor.due)

    def _review_attempts(self, worker: SyncWorker, now: float) -> None:
        if not (worker.attempts[0].has_memory_limit and self._kill_if_too_large(worker, now)):
            self._enforce_time_limit(worker, now)
        if worker.memory_monitor is not None:
            worker.check_at = min(worker.check_at, worker.memory_monitor.due)

    def _enforce_time_limit(self, worker: SyncWorker, now: float) -> None:
        """Kill the worker if its first attempt is aborted or overdue, and take back those stuck behind a slow one."""
        attempt = worker.attempts[0]
        began_at = worker.began_at(attempt)
        own_limit = worker.since + LOAD_LIMIT if began_at is None else began_at + attempt.timeout
        limit = min(own_limit, attempt.deadline)
        ending = attempt.abort_error is not None or now >= limit
        # This thread may have waited for the GIL, so the status page says whether the worker has moved on meanwhile.
        moved_at = max(worker.since, worker.last_began_at())
        if len(worker.attempts) > 1 and (ending or now >= moved_at + STALL):
            if began_at is not None and worker.in_action_since() == began_at:
                attempt.action._spec.quick = False
            self._requeue(worker.take_back())
        if not ending:
            stalls_at = max(moved_at, now - STALL / 2) + STALL if len(worker.attempts) > 1 else math.inf
            worker.check_at = min(limit, stalls_at, now + attempt.timeout if began_at is None else math.inf)
            return
        # The answer may have come while this thread waited for the GIL.
        if worker.receive():
            self._handle_frames(worker)
        if not worker.attempts or worker.attempts[0] is not attempt:
            worker.check_at = now
        elif len(worker.attempts) > 1 and now < worker.since + _ANSWER_LIMIT:
            worker.check_at = now + 0.001  # The worker has claimed the next attempt, so this answer is on its way.
        elif began_at is None and attempt.abort_error is None and limit == own_limit:
            self._kill_for_first(worker, load_timeout_error(attempt))
        else:
            self._kill_for_first(worker, attempt.abort_error or attempt.timeout_error(by_deadline=limit < own_limit))

    def _excess(self, worker: SyncWorker, attempt: Attempt, now: float) -> int | None:
        """Return the bytes in use, if a measurement is due and finds them over the attempt's limit."""
        if worker.pid is None:
            return None
        worker.memory_monitor = worker.memory_monitor or memory.MemoryMonitor(worker.pid, attempt.memory_limit)
        return worker.memory_monitor.excess() if now >= worker.memory_monitor.due else None

    def _kill_if_too_large(self, worker: SyncWorker, now: float) -> bool:
        attempt = worker.attempts[0]
        if (used := self._excess(worker, attempt, now)) is None:
            return False
        attempt.grace, worker.memory_monitor = 0, None
        self._kill_for_first(worker, attempt.abort_error or attempt.memory_error(used))
        return True

    def _kill_for_first(self, worker: SyncWorker, error: TutelaError) -> None:
        """Kill the worker to end its first attempt, which will fail with this error."""
        attempt = worker.attempts.popleft()
        worker.killed_for = attempt, error
        self.kill(worker, attempt.grace)
        nested_server.cancel_all(attempt)

    def _handle_frames(self, worker: SyncWorker) -> None:
        for kind, number, body in worker.frames():
            attempt = worker.attempts[0] if worker.attempts else None
            if kind in protocol.RESULTS:
                if attempt is not None and attempt.number == number:
                    if attempt.has_memory_limit:
                        if not worker.exited and self._kill_if_too_large(worker, math.inf):
                            continue
                        worker.memory_monitor = None
                    worker.attempts.popleft()
                    worker.since = time.monotonic()
                    attempt.set_reply(kind, body, began=kind != protocol.REFUSAL)
                    self._conclude(attempt)
            elif kind == protocol.LOADED:
                if attempt is not None and attempt.number == number:
                    worker.memory_monitor = None
                    self._requeue([worker.attempts.popleft()])
            elif kind in protocol.ITEMS:
                if (running := _running_attempt(worker)) is not None and running.number == number:
                    running.take_item(kind, bytes(body))
            elif kind == protocol.CALL:
                self._start_nested(worker, None if worker.dying else attempt, number, bytes(body))
            elif kind == protocol.CANCEL_CALL:
                nested_server.cancel(attempt, number, bytes(body))
            else:
                self._forward_output(worker, kind, bytes(body))

    def _forward_output(self, worker: SyncWorker, kind: int, body: bytes) -> None:
        forwarder = self._forwarder_of(worker) or OutputForwarder(self._pool.engine.runtime.dispatcher)
        if (attempt := _running_attempt(worker)) is not None:
            attempt.forwarder = forwarder
        forwarder.pass_on(kind, body)

    def _forwarder_of(self, worker: SyncWorker) -> OutputForwarder | None:
        attempt = _running_attempt(worker)
        return None if attempt is None else attempt.forwarder

    def _handle_death(self, worker: SyncWorker) -> None:
        failed, unstarted = [], []
        if worker.killed_for is not None:
            attempt, error = worker.killed_for
            failed.append((attempt, error, worker.began_at(attempt) is not None))
            self._report_kill(worker, attempt, error)
        for attempt in worker.attempts:
            if not worker.has_taken_any():
                attempt.failed_starts += 1
            if worker.has_taken(attempt) or attempt.failed_starts >= MAX_FAILED_STARTS:
                began, code = worker.began_at(attempt) is not None, worker.exit_code
                crash = attempt.crash_error(describe_exit(code), began=began, pid=worker.pid, exit_code=code)
                failed.append((attempt, attempt.abort_error or crash, began))
            else:
                unstarted.append(attempt)
        self._forget(worker)
        self._requeue(unstarted)
        for attempt, error, began in failed:
            self._fail(attempt, error, began=began)


def _running_attempt(worker: SyncWorker) -> Attempt | None:
    """Return the attempt that the worker's output belongs to, even if the worker is being killed for it."""
    if worker.killed_for is not None:
        return worker.killed_for[0]
    return worker.attempts[0] if worker.attempts else None
