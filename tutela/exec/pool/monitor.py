"""Starting, watching and killing workers, whatever their kind. `WorkerMonitor.kill` is where a single worker is killed.

Everything here runs on the pool's thread, except that any thread may call `enqueue`.

A dying worker is never given another attempt, so a kill cannot land on the next task. The attempt that it is killed for
fails only once the spawner has reported the worker and all its descendants dead.
"""

from __future__ import annotations

import contextlib
import math
import selectors
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Generic, Protocol

from tutela.actors.future_runner import all_of, run_generator
from tutela.core.errors import ConfigurationError, TutelaError, WorkerCrashedError
from tutela.core.text import summary
from tutela.exec import protocol
from tutela.exec.call import CallEngine
from tutela.exec.pool import nested_server
from tutela.exec.pool.attempt import Attempt
from tutela.exec.pool.counting import AttemptCounter
from tutela.exec.pool.output import OutputForwarder
from tutela.exec.pool.placement import STALL, W, WorkerGroup
from tutela.exec.pool.worker_handle import Worker
from tutela.exec.streams import Relay
from tutela.process.pickling import TO_WORKER
from tutela.process.spawner_owner import CONFIRM_LIMIT, SpawnerOwner

LOAD_LIMIT = 120.0
"""Seconds for the spawner to start, or for a worker to import an action."""
RETIRE_AFTER = 30.0
"""Seconds after which an idle worker is killed."""
MAX_FAILED_STARTS = 3
_HOLD_FOR = 0.1
_RESIGNAL_EVERY = 0.1
"""Python misses a signal that comes just before it blocks, so the one that asks an action to unwind is repeated."""


class PoolServices(Protocol):
    """The parts of `Pool` that its monitors use. They are described there."""

    engine: CallEngine
    max_workers: int
    worker_init: bytes | None
    selector: selectors.BaseSelector
    spawners: SpawnerOwner[Worker]

    def command(self, function: Callable[[], object]) -> None: ...

    def deliver(self, attempt: Attempt) -> None: ...

    def prepare_spawner(self) -> bool: ...

    def read_spawner(self) -> None: ...

    def stop_spawner(self, timeout: float = 0) -> None: ...


def load_timeout_error(attempt: Attempt) -> ConfigurationError:
    return ConfigurationError(f"a worker could not load action {attempt.action.name!r} in {LOAD_LIMIT:g} seconds")


class WorkerMonitor(Generic[W]):
    """Owns the workers of one kind, and the attempts that wait for them."""

    worker_class: type[W]

    def __init__(self, pool: PoolServices) -> None:
        self.groups: defaultdict[int, WorkerGroup[W]] = defaultdict(WorkerGroup)
        """By level of nesting."""
        self.workers: dict[int, W] = {}
        self._busy: set[W] = set()
        """The workers that the pool's thread is watching. The others are idle, or with a blocking caller."""
        self._pool = pool
        self._retire_at = self._grow_at = self._withdraw_at = math.inf
        self._counter = AttemptCounter(pool.engine.runtime.real_clock, pool.command, self._requeue)

    # Each kind of worker implements these.

    def _place(self, group: WorkerGroup[W]) -> None:
        """Give a group's waiting attempts to workers, starting new ones where that helps."""
        raise NotImplementedError

    def _wants_another(self, attempt: Attempt) -> bool:
        """Return True if a new worker would get this waiting attempt done sooner."""
        raise NotImplementedError

    def _abort_in(self, worker: W, attempt: Attempt) -> None:
        """Start ending an attempt that this worker has been given."""
        raise NotImplementedError

    def _review_attempts(self, worker: W, now: float) -> None:
        """Enforce the limits of a busy worker's attempts, and set `check_at`."""
        raise NotImplementedError

    def _handle_frames(self, worker: W) -> None:
        """Act on the frames that have been received."""
        raise NotImplementedError

    def _handle_death(self, worker: W) -> None:
        """Forget a dead worker. Fail the attempts that it had begun, and requeue the others."""
        raise NotImplementedError

    def _forwarder_of(self, worker: W) -> OutputForwarder | None:
        """Return the forwarder that the worker's output is going to."""
        raise NotImplementedError

    def _review_dying(self, worker: W, now: float) -> None:
        """Set `check_at` for a worker that is being killed, and do whatever its grace calls for."""
        worker.check_at = math.inf

    # The pool calls these.

    def enqueue(self, attempt: Attempt, *, first: bool) -> None:
        """Put an attempt in its group's queue, and set the alarm for its deadline."""
        attempt.queued, attempt.worker, attempt.queued_at = True, None, time.monotonic()
        if attempt.log is not None and attempt.log.is_counted:
            self._counter.watch(attempt)
        if attempt.deadline != math.inf and attempt.alarm is None:
            clock = self._pool.engine.runtime.real_clock
            attempt.alarm = clock.call_later(attempt.deadline - time.monotonic(), attempt.expire)
        waiting = self.groups[attempt.level].waiting
        (waiting.appendleft if first else waiting.append)(attempt)

    def place_waiting(self) -> None:
        """Give out as many waiting attempts as the workers can take."""
        self._grow_at = math.inf
        for group in list(self.groups.values()):
            if group.waiting:
                self._place(group)
        self._withdraw_at = self._counter.withdraw_waiting()

    def next_due(self) -> float:
        """Return the time by which the pool's thread must wake for this monitor."""
        return min(self._retire_at, self._grow_at, self._withdraw_at, *[worker.check_at for worker in self._busy])

    def review_due(self, now: float) -> None:
        """Review the workers whose time has come, and retire those that have been idle for too long."""
        for worker in [worker for worker in self._busy if worker.check_at <= now]:
            self.review(worker)
        if self._retire_at <= now:
            self._retire_at = now + RETIRE_AFTER / 2
            for worker in list(self.workers.values()):
                if (worker.exited or now - worker.since >= RETIRE_AFTER) and self._take_from_idle(worker):
                    self.kill(worker, 0)
                    self.adopt(worker)

    def abort(self, attempt: Attempt) -> None:
        """Start ending an attempt whose `abort_error` has been set."""
        if attempt.ended or attempt.abort_error is None:
            return
        if attempt.queued:
            self._fail(attempt, attempt.abort_error)
        elif attempt.worker is not None and (worker := self.workers.get(attempt.worker.number)) is not None:
            self._abort_in(worker, attempt)

    def notice_exit(self, number: int) -> None:
        """Deal with a worker's death, unless a blocking caller has the worker, in which case it will hand it over."""
        worker = self.workers.get(number)
        if worker is not None and (worker in self._busy or self._take_from_idle(worker)):
            self.adopt(worker)

    def fail_waiting(self, error: Callable[[], TutelaError]) -> None:
        """Fail every queued attempt, each with a new error."""
        for group in list(self.groups.values()):
            while group.waiting:
                with contextlib.suppress(IndexError):
                    if not (attempt := group.waiting.popleft()).ended:
                        self._fail(attempt, error())

    def adopt_idle(self) -> None:
        """After the pool has closed: forget the workers that are idle or wait for a count, which are all dead."""
        self._counter.give_up_all()
        for worker in list(self.workers.values()):
            if self._take_from_idle(worker):
                self.adopt(worker)

    def adopt(self, worker: W) -> None:
        """Start watching a worker that has been given work, or that a blocking caller has handed over."""
        self._busy.add(worker)
        if worker.exited:
            while worker.receive():  # Its last prints and answers still count.
                self._handle_frames(worker)
            self._handle_frames(worker)
            self._watch(worker, 0)
            self._handle_death(worker)
        else:
            self._handle_frames(worker)
            self.review(worker)

    def review(self, worker: W) -> None:
        """Decide what a worker needs now, and when to review it again."""
        if worker not in self._busy:
            return
        now = time.monotonic()
        if now >= _confirmation_due(worker):
            worker.check_at = now
            self._pool.read_spawner()  # It may be this thread that is late, and not the spawner.
            if worker in self._busy and now >= _confirmation_due(worker):
                self._pool.stop_spawner()
            return
        if worker.dying:
            self._review_dying(worker, now)
        elif worker.hung_up:
            self.kill(worker, 0)
        elif worker.is_busy():
            self._review_attempts(worker, now)
        else:
            self._release(worker)
            return
        flooding = (forwarder := self._forwarder_of(worker)) is not None and forwarder.is_full()
        worker.check_at = min(worker.check_at, _confirmation_due(worker), now + STALL if flooding else math.inf)
        reading = 0 if worker.hung_up or flooding else selectors.EVENT_READ
        self._watch(worker, reading | (selectors.EVENT_WRITE if worker.unsent else 0))

    def kill(self, worker: W, grace: float) -> None:
        """Kill a worker and all its descendants, after giving its action `grace` seconds to unwind.

        The spawner sends the signals and reports the death. If it has not done so by `dead_by`, `review` stops the
        spawner, which kills all its workers from the host.
        """
        worker.dying = True
        self._pool.spawners.kill(worker, grace)
        worker.dead_by = min(worker.dead_by, time.monotonic() + grace + CONFIRM_LIMIT)
        if grace and worker.resignal_at == math.inf:
            worker.resignal_at = time.monotonic() + _RESIGNAL_EVERY
        worker.check_at = min(worker.check_at, worker.dead_by, worker.resignal_at)

    # The subclasses call these.

    def _take_waiting(self, group: WorkerGroup[W]) -> Iterator[Attempt]:
        """Remove and yield the attempts that may start now. Aborted ones fail, and those that must wait are held."""
        while group.waiting:
            attempt = group.waiting.popleft()
            if attempt.ended:
                continue
            if attempt.abort_error is not None:
                self._fail(attempt, attempt.abort_error)
            elif attempt.must_wait() or (attempt.needs_count() and self._counter.is_store_stuck()):
                self._hold(attempt)
            else:
                yield attempt

    def _hold(self, attempt: Attempt) -> None:
        def enqueue_again() -> None:
            if not attempt.ended:
                self.enqueue(attempt, first=False)

        self._pool.engine.runtime.real_clock.call_later(_HOLD_FOR, lambda: self._pool.command(enqueue_again))

    def _grow(self, group: WorkerGroup[W], attempt: Attempt) -> W | None:
        """Start a worker for a waiting attempt, if that is allowed and would help. Raise if none can ever start."""
        pool = self._pool
        try:
            if not pool.prepare_spawner() or group.size >= pool.max_workers or not self._wants_another(attempt):
                return None
            worker = self.worker_class(attempt.level, pool.spawners.fork, TO_WORKER.encode(pool.engine.defaults))
        except OSError as error:  # The system is out of descriptors or processes.
            if group.size:
                return None
            raise WorkerCrashedError(f"no worker could be started: {summary(error)}") from error
        if pool.worker_init:
            worker.send(protocol.INIT, 0, pool.worker_init)
        self.workers[worker.number] = worker
        group.size += 1
        self._retire_at = min(self._retire_at, time.monotonic() + RETIRE_AFTER)
        return worker

    def _release(self, worker: W) -> None:
        """Make a worker that has no attempts idle, or kill it if it is spent."""
        self._watch(worker, 0)
        if worker.is_spent():
            self.kill(worker, 0)
        else:
            self._busy.discard(worker)
            worker.since = time.monotonic()
            self.groups[worker.level].idle.append(worker)

    def _take_from_idle(self, worker: W) -> bool:
        try:
            self.groups[worker.level].idle.remove(worker)
        except ValueError:
            return False
        return True

    def _forget(self, worker: W) -> None:
        self._busy.discard(worker)
        del self.workers[worker.number]
        self.groups[worker.level].size -= 1
        worker.close()

    def _watch(self, worker: W, events: int) -> None:
        if events == worker.watched_events:
            return
        if worker.watched_events:
            self._pool.selector.unregister(worker.socket)
        if events:
            self._pool.selector.register(worker.socket, events, lambda mask: self._on_ready(worker, mask))
        worker.watched_events = events

    def _on_ready(self, worker: W, mask: int) -> None:
        if worker not in self._busy:
            return
        if mask & selectors.EVENT_WRITE:
            worker.flush()
        if mask & selectors.EVENT_READ and worker.receive():
            self._handle_frames(worker)
        self.review(worker)

    def _start_nested(self, worker: W, parent: Attempt | None, number: int, body: bytes) -> None:
        """Run a nested call, and send the worker its answer. Without a running parent, the call is refused."""
        if parent is None:
            worker.send(protocol.ANSWER_ERROR, number, nested_server.refusal())
            return

        def send(kind: int, encoded: bytes) -> None:
            if not parent.ended and worker in self._busy:
                worker.send(kind, number, encoded)
                self.review(worker)

        def answer(kind: int, encoded: bytes) -> None:
            assert parent.children is not None
            del parent.children[number]
            send(kind, encoded)

        relay = Relay(lambda packed: self._pool.command(lambda: send(protocol.NESTED_ITEM, packed)))
        started = nested_server.start(parent, number, body, relay)
        started.add_done_callback(lambda done: self._pool.command(lambda: answer(*done.get())))

    def _report_kill(self, worker: W, attempt: Attempt, error: TutelaError) -> None:
        bus = self._pool.engine.runtime.bus
        bus.report("tutela.worker.killed", pid=worker.pid, action=attempt.action.name, reason=error.type)

    def _requeue(self, attempts: list[Attempt]) -> None:
        for attempt in reversed(attempts):
            if attempt.abort_error is None:
                self.enqueue(attempt, first=True)
            else:
                self._fail(attempt, attempt.abort_error)

    def _fail(self, attempt: Attempt, error: TutelaError, *, began: bool = False) -> None:
        attempt.set_error(error, began=began)
        self._conclude(attempt)

    def _conclude(self, attempt: Attempt) -> None:
        """Wake an ended attempt's call, once its nested calls have ended and its output has been written."""
        if not attempt.children and attempt.forwarder is None:
            self._pool.deliver(attempt)
            return
        awaited = [] if attempt.forwarder is None else [attempt.forwarder.drained()]
        for child in list((attempt.children or {}).values()):
            child.cancel(" with its parent", 0)
            awaited.append(child.end_with_owner())
        run_generator(all_of(awaited)).add_done_callback(lambda _: self._pool.deliver(attempt))


def _confirmation_due(worker: Worker) -> float:
    """Return the time by which the spawner must have reported the worker's fork, or its death if it is dying."""
    return worker.dead_by if worker.pid is not None else min(worker.dead_by, worker.since + CONFIRM_LIMIT)
