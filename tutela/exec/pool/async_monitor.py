"""The monitor of the workers that `async def` actions share. Everything here runs on the pool's thread.

At its limit an attempt is told to stop, and it fails once its worker reports that nothing of it is left. A worker that
does not report in time is killed.
"""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Callable

from tutela.core.clock import Alarm, TimerHeap
from tutela.core.codec import PLAIN
from tutela.core.errors import TutelaError
from tutela.exec import protocol
from tutela.exec.link import LinkedCall
from tutela.exec.pool import nested_server, placement
from tutela.exec.pool.attempt import LEAST_GRACE, Attempt
from tutela.exec.pool.monitor import LOAD_LIMIT, MAX_FAILED_STARTS, WorkerMonitor, load_timeout_error
from tutela.exec.pool.output import OutputForwarder
from tutela.exec.pool.placement import WorkerGroup
from tutela.exec.pool.worker_handle import Fork, Worker
from tutela.process.buffers import Data
from tutela.process.killing import describe_exit

STOP_LIMIT = 0.5
"""Seconds past the grace within which a worker must report that an attempt has stopped."""
_EXTRA_PER_STOP = 0.002
"""Further seconds for each other stop that the worker has to handle first."""
_READS_BEFORE_ALARM = 8
_AUDIT_EVERY = 1.0
MAX_SLOTS = 10_000
_MAX_NOT_BEGUN = 128
_STUCK = 0.05
"""A worker that has not begun an attempt this many seconds after it was sent gets new attempts last."""


class Slot:
    """One attempt in an async worker, with the alarms that are set for it."""

    __slots__ = ("attempt", "began", "has_timeout", "alarms")

    def __init__(self, attempt: Attempt) -> None:
        self.attempt = attempt
        self.began = False
        self.has_timeout = False
        self.alarms: list[Alarm] = []


class AsyncWorker(Worker):
    """A worker that runs many attempts at once on an event loop."""

    def __init__(self, level: int, fork: Fork, settings: bytes) -> None:
        super().__init__(level, fork, settings)
        self.send(protocol.GO_ASYNC, 0, b"")
        self.slots: dict[int, Slot] = {}
        self.not_begun: dict[int, float] = {}
        """When each attempt that has not begun was sent, oldest first."""
        self.reserved = 0
        """How many attempts are being counted in the store, and will then be given to it."""
        self.stopping: set[int] = set()
        self.timers = TimerHeap()
        self.forwarder: OutputForwarder | None = None
        self.audit_at = 0.0
        self.suspect: int | None = None
        """The attempt that had not begun at the last audit, although no other was running or loading."""
        self.killed_for: Attempt | None = None
        """The attempt that would not stop, if the worker is being killed for one."""

    def is_busy(self) -> bool:
        return bool(self.slots)

    def give(self, attempt: Attempt) -> None:
        """Queue an attempt's frames. The caller flushes them."""
        self.slots[attempt.number], self.not_begun[attempt.number] = Slot(attempt), time.monotonic()
        self.unsent.extend(self._frames_for([attempt]))

    def has_room(self) -> bool:
        reserved = self.reserved
        return (
            not self.dying
            and len(self.slots) + reserved < MAX_SLOTS
            and len(self.not_begun) + reserved < _MAX_NOT_BEGUN
        )

    def will_begin_at_once(self, now: float, is_exact: bool) -> bool:
        """Return True if an attempt may be counted for this worker. An action that blocks the loop delays the rest."""
        if not (self.not_begun or self.reserved):
            return True
        return not is_exact and self.has_taken_any() and self.loading() is None and not self._is_stuck(now)

    def load(self, now: float) -> tuple[bool, bool, int]:
        """Return a sort key. The worker with the lowest gets the next attempt."""
        return self.is_spent(), self._is_stuck(now), len(self.slots) + self.reserved

    def _is_stuck(self, now: float) -> bool:
        return now - next(iter(self.not_begun.values()), now) > _STUCK

    def held_since(self, attempt: Attempt) -> float | None:
        """Return when a linked attempt's code got the loop's thread, if it still has it. Any thread may ask."""
        try:
            return self._page[protocol.HELD_SINCE] if self._page[protocol.HELD_BY] == attempt.number else None
        except ValueError:  # The worker has just been closed.
            return None

    def loading(self) -> int | None:
        """Return the number of the attempt whose action or input the worker is loading, which may be a slow import."""
        taken = int(self._page[protocol.TAKEN])
        return taken if taken > 0 else None


class AsyncWorkerMonitor(WorkerMonitor[AsyncWorker]):
    """Spreads attempts over the event loops, and stops them at their limits."""

    worker_class = AsyncWorker

    def free_starts(self, level: int, is_exact: bool) -> int:
        """Return how many more attempts could begin at once. Any thread may ask."""
        workers = [worker for worker in list(self.workers.values()) if worker.level == level and worker.has_room()]
        return sum(not (worker.not_begun or worker.reserved) for worker in workers) * (
            1 if is_exact else _MAX_NOT_BEGUN
        )

    def _place(self, group: WorkerGroup[AsyncWorker]) -> None:
        """Give each waiting attempt an empty worker while more may be started, and after that the least loaded."""
        now = time.monotonic()
        workers = [*group.idle, *(worker for worker in self._busy if self.groups[worker.level] is group)]
        used: set[AsyncWorker] = set()
        for attempt in self._take_waiting(group):
            able = list(filter(AsyncWorker.has_room, workers))
            if (log := attempt.log) is not None and not log.is_counted:
                able = [each for each in able if each.will_begin_at_once(now, log.is_exact)]
            worker = min(able, key=lambda each: each.load(now), default=None)
            if worker is None or worker.slots or worker.reserved:
                try:
                    if (added := self._grow(group, attempt)) is not None:
                        workers.append(worker := added)
                except TutelaError as error:
                    self._fail(attempt, error)
                    continue
            if worker is None:
                group.waiting.appendleft(attempt)
                break
            if worker not in self._busy:
                self._take_from_idle(worker)
                self._busy.add(worker)
            if attempt.log is not None and not attempt.load_first(worker.known_actions) and attempt.needs_count():
                worker.reserved += 1
                self._counter.count([attempt], functools.partial(self._give_counted, worker))
            else:
                worker.give(attempt)
            used.add(worker)
        for worker in used:
            worker.flush()
            self.adopt(worker)

    def _give_counted(self, worker: AsyncWorker, attempts: list[Attempt]) -> None:
        worker.reserved -= 1
        if worker.dying or worker.exited:
            self._requeue(attempts)
        elif attempts:
            self._take_from_idle(worker)
            worker.give(attempts[0])
            worker.flush()
            self.adopt(worker)

    def _wants_another(self, attempt: Attempt) -> bool:
        return placement.should_add_async(worker for worker in self.workers.values() if worker.level == attempt.level)

    def _abort_in(self, worker: AsyncWorker, attempt: Attempt) -> None:
        if attempt.number in worker.slots:
            self._stop(worker, worker.slots[attempt.number])
            self.review(worker)

    def _review_attempts(self, worker: AsyncWorker, now: float) -> None:
        for _ in range(_READS_BEFORE_ALARM):  # It may be this thread that is late, and not the worker.
            if worker.timers.next_due() > now or not worker.receive():
                break
            self._handle_frames(worker)
        while worker.timers.next_due() <= now:
            worker.timers.pop().ring()
        if worker.not_begun and worker.audit_at <= now:
            self._audit(worker, now)
        worker.flush()
        audit_at = worker.audit_at if worker.not_begun else math.inf
        worker.check_at = min(worker.timers.next_due(), audit_at) if worker.slots else now

    def _audit(self, worker: AsyncWorker, now: float) -> None:
        """Keep an attempt that has not begun from waiting for ever. Its timeout starts only when it begins."""
        oldest, sent = next(iter(worker.not_begun.items()))
        loading, suspect = worker.loading(), worker.suspect
        worker.audit_at, worker.suspect = now + _AUDIT_EVERY, None
        if loading in worker.slots:
            if now - sent >= LOAD_LIMIT:
                attempt = worker.slots[loading].attempt
                attempt.abort_error = attempt.abort_error or load_timeout_error(attempt)
                self._kill_for(worker, attempt)
        elif len(worker.not_begun) == len(worker.slots) and (worker.has_taken_any() or now - sent >= LOAD_LIMIT):
            worker.suspect = oldest
            # Something that an earlier action left running is blocking the loop. No attempt has begun, so none is lost.
            if suspect == oldest:
                self.kill(worker, 0)

    def _forwarder_of(self, worker: AsyncWorker) -> OutputForwarder | None:
        return worker.forwarder

    def _stop(self, worker: AsyncWorker, slot: Slot) -> None:
        """Tell the worker to stop an attempt, and set the alarm that kills the worker if it does not."""
        attempt = slot.attempt
        grace = max(attempt.grace, LEAST_GRACE)
        worker.stopping.add(attempt.number)
        worker.send(protocol.STOP, attempt.number, PLAIN.encode(grace))
        timeout = grace + STOP_LIMIT + _EXTRA_PER_STOP * len(worker.stopping)
        self._set_alarm(worker, slot, time.monotonic() + timeout, self._kill_unless_importing)
        nested_server.cancel_all(attempt)

    def _time_out(self, worker: AsyncWorker, slot: Slot) -> None:
        if slot.attempt.number not in worker.stopping:
            slot.attempt.abort_error = slot.attempt.abort_error or slot.attempt.timeout_error(by_deadline=False)
            self._stop(worker, slot)

    def _kill_unless_importing(self, worker: AsyncWorker, slot: Slot) -> None:
        """Kill a worker that has not stopped an attempt, unless it is importing and other attempts would be lost."""
        starting = worker.loading() is not None or not worker.has_taken_any()
        if starting and worker.slots.keys() - worker.not_begun.keys() - worker.stopping:
            self._set_alarm(worker, slot, time.monotonic() + STOP_LIMIT, self._wait_again)
        else:
            self._kill_for(worker, slot.attempt)

    def _wait_again(self, worker: AsyncWorker, slot: Slot) -> None:
        """Wait once more before the next check, because the import may have only just ended."""
        self._set_alarm(worker, slot, time.monotonic() + STOP_LIMIT, self._kill_unless_importing)

    def _kill_for(self, worker: AsyncWorker, attempt: Attempt) -> None:
        worker.killed_for = worker.killed_for or attempt
        self.kill(worker, 0)

    def _set_alarm(
        self, worker: AsyncWorker, slot: Slot, due: float, then: Callable[[AsyncWorker, Slot], None]
    ) -> None:
        slot.alarms.append(worker.timers.add(due, lambda: then(worker, slot)))

    def _handle_frames(self, worker: AsyncWorker) -> None:
        for kind, number, body in worker.frames():
            if kind in (protocol.CALL, protocol.CANCEL_CALL):
                slot = worker.slots.get(protocol.parent_of(number))
                parent = (
                    None if slot is None or worker.dying or slot.attempt.number in worker.stopping else slot.attempt
                )
                if kind == protocol.CALL:
                    self._start_nested(worker, parent, number, bytes(body))
                else:
                    nested_server.cancel(parent, number, bytes(body))
            elif kind in protocol.OUTPUT:
                worker.forwarder = worker.forwarder or OutputForwarder(self._pool.engine.runtime.dispatcher)
                worker.forwarder.pass_on(kind, bytes(body))
            elif (slot := worker.slots.get(number)) is None:
                continue
            elif kind == protocol.FROM_ATTEMPT and isinstance(call := slot.attempt.call, LinkedCall):
                call.on_message(bytes(body))
            elif kind in protocol.ITEMS:
                slot.attempt.take_item(kind, bytes(body))
            else:
                self._handle_progress(worker, slot, kind, body)

    def _handle_progress(self, worker: AsyncWorker, slot: Slot, kind: int, body: Data) -> None:
        """Handle a BEGUN, STOPPED, LOADED or result frame. The result of an attempt that is stopping is ignored."""
        attempt = slot.attempt
        if kind == protocol.BEGUN:
            slot.began = True
            del worker.not_begun[attempt.number]
            limit = PLAIN.decode(body) + attempt.timeout
            slot.has_timeout = limit < attempt.deadline
            if slot.has_timeout:  # A deadline already has an alarm, on the attempt.
                self._set_alarm(worker, slot, limit, self._time_out)
        elif kind == protocol.STOPPED:
            attempt.abort_error = attempt.abort_error or attempt.timeout_error(by_deadline=not slot.has_timeout)
            worker.wants_replacing |= PLAIN.decode(body)
            self._free(worker, slot)
            self._fail(attempt, attempt.abort_error, began=slot.began)
        elif kind == protocol.LOADED and attempt.number not in worker.stopping:
            self._free(worker, slot)
            self._requeue([attempt])
        elif attempt.number not in worker.stopping:
            self._free(worker, slot)
            attempt.set_reply(kind, body, began=slot.began)
            self._conclude(attempt)

    def _free(self, worker: AsyncWorker, slot: Slot) -> None:
        """Remove an attempt from its worker. If output is still being written, the attempt's call will wait for it."""
        attempt = slot.attempt
        del worker.slots[attempt.number]
        worker.not_begun.pop(attempt.number, None)
        worker.stopping.discard(attempt.number)
        for alarm in slot.alarms:
            alarm.cancel()
        if worker.forwarder is not None and not worker.forwarder.is_drained():
            attempt.forwarder = worker.forwarder

    def _handle_death(self, worker: AsyncWorker) -> None:
        slots, loading, taken_any = list(worker.slots.values()), worker.loading(), worker.has_taken_any()
        how = describe_exit(worker.exit_code)
        if (culprit := worker.killed_for) is not None:
            assert culprit.abort_error is not None
            self._report_kill(worker, culprit, culprit.abort_error)
            how = f"was killed, because action {culprit.action.name!r} could not be stopped in any other way"
        self._forget(worker)
        unstarted = []
        for slot in slots:
            attempt = slot.attempt
            self._free(worker, slot)
            if not taken_any and culprit is None:
                attempt.failed_starts += 1
            if (
                slot.began
                or (attempt.number == loading and culprit is None)
                or attempt.failed_starts >= MAX_FAILED_STARTS
            ):
                crash = attempt.crash_error(how, began=slot.began, pid=worker.pid, exit_code=worker.exit_code)
                if culprit is not None:
                    crash.details["killed_for"] = culprit.action.name
                self._fail(attempt, attempt.abort_error or crash, began=slot.began)
            else:
                unstarted.append(attempt)
        self._requeue(unstarted)
