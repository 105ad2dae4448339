"""An instance's workers, and the thread that tends them.

That thread owns the spawner, the queues' heads and every busy worker. Others reach it through `_commands`, or append
to a tier's `waiting`, and then `_poke` it. A blocking caller may take a worker from a tier's `idle` and talk to it
directly, which saves two hand-overs between threads; at the first thing out of the ordinary it gives the worker to this
thread. No user code runs here, so nothing that users do can delay a kill.
"""

from __future__ import annotations

import contextlib
import itertools
import math
import selectors
import socket
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from tutela.core.errors import ConfigurationError, TaskCancelledError, TutelaError, WorkerCrashedError
from tutela.core.log import log
from tutela.core.text import summary
from tutela.core.tree import TreeNode
from tutela.exec import spans
from tutela.exec.pool import placement
from tutela.exec.pool.async_monitor import AsyncWorker, AsyncWorkerMonitor
from tutela.exec.pool.attempt import Attempt
from tutela.exec.pool.monitor import LOAD_LIMIT, WorkerMonitor
from tutela.exec.pool.placement import WorkerGroup
from tutela.exec.pool.worker_handle import Worker
from tutela.exec.protocol import SMALL
from tutela.process import pickling
from tutela.process.killing import describe_exit
from tutela.process.pickling import TO_WORKER
from tutela.process.spawner import Spawner, check_platform
from tutela.process.spawner_main import SPAWNED

if TYPE_CHECKING:
    from tutela.exec.engine import Engine

RETIRE_AFTER = 30.0
# Unlike epoll it needs no system call to change what is watched, and each call may cost a wait for the interpreter.
_Selector = getattr(selectors, "PollSelector", selectors.DefaultSelector)


class Pool:
    def __init__(self, engine: Engine, max_workers: int, preload: Sequence[str]) -> None:
        self.engine = engine
        self.selector = _Selector()
        self.spawner: Spawner | None = None
        self.busy: set[Worker] = set()
        self._max_workers = max_workers
        self._preload = preload
        self._is_copy = bool(pickling.importing)
        self._minder, self._shared_minder = WorkerMonitor(self), AsyncWorkerMonitor(self)
        self._tiers: defaultdict[int, WorkerGroup] = defaultdict(WorkerGroup)
        self._workers: dict[int, Worker] = {}
        self._numbers = itertools.count(1)
        self._unfinished: dict[Attempt, None] = {}
        self._finished = 0
        self._commands: deque[Callable[[], object]] = deque()
        self._asleep = False
        self._closed = False
        self._closing = threading.RLock()
        self._spawner_due = self._retire_at = self._grow_at = math.inf
        self._poked, self._poker = socket.socketpair()
        self._poker.setblocking(False)
        self.selector.register(self._poked, selectors.EVENT_READ, lambda _: self._poked.recv(4096))
        self._thread = threading.Thread(target=self._tend, name=f"tutela-{engine.runtime.name}-pool", daemon=True)
        self._thread.start()
        engine.pool = self
        engine.runtime.activities.append(lambda: None if self._unfinished else self._finished)

    # For any thread.

    def submit(self, job: Attempt) -> None:
        self._unfinished[job] = None
        self.enqueue(job, first=job.call.shielded)
        try:
            if self._tiers[job.tier].waiting[0] is not job:
                return  # whatever lets the job ahead go on does so for this one, and each poke costs the pool a turn
        except IndexError:
            pass
        self._poke()

    def run_in_place(self, job: Attempt, patience: float) -> bool:
        """True if the job was answered within `patience`. If not, it goes on as if it had been submitted."""
        tier = self._tiers[job.tier]
        worker = None
        try:
            if not tier.waiting and len(job.request) <= SMALL:
                try:
                    for worker in iter(tier.idle.pop, None):  # noqa: B007 - Ctrl-C cannot fall between pop and store
                        break
                except IndexError:
                    pass
            if worker is not None:
                worker.give([job])
                answered = worker.answer_within(max(0, min(patience, job.timeout, job.deadline - worker.since)))
        except BaseException:
            self.command(lambda: self._pick_up(job, worker))
            raise
        if worker is None:
            self.submit(job)
            return False
        if answered and not worker.is_spent():
            tier.idle.append(worker)
            if tier.waiting or self._closed:
                self._poke()
        else:
            if not answered:
                self._unfinished[job] = None
            self.command(lambda: self._minder_of(worker).adopt(worker))
        return answered

    def reconsider(self, job: Attempt) -> None:
        self.command(lambda: (self._minder if job.tier >= 0 else self._shared_minder).reconsider(job))

    def command(self, function: Callable[[], object]) -> None:
        self._commands.append(function)
        self._poke()

    def node(self) -> TreeNode:
        spawner = self.spawner
        below = [] if spawner is None else [TreeNode("spawner", "spawner", pid=spawner.pid)]
        for worker in list(self._workers.values()):
            status = "stopping" if worker.doomed else "busy" if worker.is_busy() else "idle"
            below.append(TreeNode(f"worker-{worker.number}", "worker", status, pid=worker.pid))
        waiting = sum(len(tier.waiting) for tier in list(self._tiers.values()))
        return TreeNode("workers", "supervisor", mailbox=waiting, children=tuple(below))

    def close(self) -> None:
        """Kill whatever still runs. When this returns, no process is left."""
        self.command(self._shut_down)
        self._thread.join()

    def disown(self) -> None:
        """In a forked child: let go of the parent's channels, without a word on them."""
        for worker in self._workers.values():
            worker.socket.close()
        if self.spawner is not None:
            self.spawner.socket.close()

    def _poke(self) -> None:
        if self._closed:
            self._after_close()
        elif self._asleep:
            self._asleep = False
            with contextlib.suppress(OSError):
                self._poker.send(b"!")

    # For the pool's own thread.

    def enqueue(self, job: Attempt, *, first: bool) -> None:
        job.queued, job.worker = True, None
        if job.deadline != math.inf and job.alarm is None:
            job.alarm = self.engine.runtime.real_clock.call_later(job.deadline - time.monotonic(), job.expire)
        waiting = self._tiers[job.tier].waiting
        (waiting.appendleft if first else waiting.append)(job)

    def deliver(self, job: Attempt) -> None:
        if job.alarm is not None:
            job.alarm.cancel()
        job.call.wake()
        self._finished += 1
        self._unfinished.pop(job, None)

    def _pick_up(self, job: Attempt, worker: Worker | None) -> None:
        """Ctrl-C broke into `run_in_place`, at any line. The call goes on in the background, so it must be woken."""
        if worker is not None and job in worker.jobs:
            job.worker, self._unfinished[job] = worker, None
        else:
            if not job.over:
                job.failed(TaskCancelledError("the caller was interrupted"), began=job.worker is not None)
            self.deliver(job)
        if worker is not None:
            self._minder_of(worker).adopt(worker)

    def rest(self, worker: Worker) -> None:
        if worker.is_spent():
            self._minder_of(worker).doom(worker, 0)
        else:
            self.busy.discard(worker)
            worker.since = time.monotonic()
            worker.tier.idle.append(worker)

    def forget(self, worker: Worker) -> None:
        self.busy.discard(worker)
        del self._workers[worker.number]
        worker.tier.size -= 1
        worker.close()

    def lose_spawner(self, patience: float = 0) -> None:
        """It died, hangs, or is no longer wanted. Its workers go with it; the next job starts a new one."""
        spawner, self.spawner, self._spawner_due = self.spawner, None, math.inf
        if spawner is None:
            return
        self.selector.unregister(spawner.socket)
        code = spawner.close(patience)
        if failure := spawner.failure:
            self._fail_waiting(lambda: ConfigurationError(failure))
        elif not spawner.ready and not self._closed:
            self._fail_waiting(lambda: WorkerCrashedError(f"the spawner {describe_exit(code)} while starting"))
        for worker in list(self._workers.values()):
            if not worker.exited:
                self._note_exit(worker, None)

    def _minder_of(self, worker: Worker) -> WorkerMonitor:
        return self._shared_minder if type(worker) is AsyncWorker else self._minder

    def _tend(self) -> None:
        while not self._closed:
            try:
                self._turn()
            except Exception:
                log.exception("the worker pool met an unexpected error")

    def _turn(self) -> None:
        self._asleep = True  # before the last look at the queues, so that a poke cannot be missed
        while self._commands:
            self._commands.popleft()()
        if self._closed:
            return
        self._grow_at = math.inf
        for level, tier in list(self._tiers.items()):
            if tier.waiting:
                (self._minder if level >= 0 else self._shared_minder).place(tier)
        due = min(self._spawner_due, self._retire_at, self._grow_at, *(worker.check_at for worker in self.busy))
        events = self.selector.select(min(max(due - time.monotonic(), 0), 3600))
        self._asleep = False
        for key, mask in events:
            key.data(mask)
        now = time.monotonic()
        for worker in [worker for worker in self.busy if worker.check_at <= now]:
            self._minder_of(worker).review(worker)
        if self._spawner_due <= now:
            self.lose_spawner()
        if self._retire_at <= now:
            self._retire(now)

    def grow(self, tier: WorkerGroup, job: Attempt) -> Worker | None:
        try:
            if self.spawner is None:
                self._start_spawner()
            if self.spawner is None or not self.spawner.ready or not self._wants_another(tier, job):
                return None
            kind = Worker if job.tier >= 0 else AsyncWorker
            worker = kind(next(self._numbers), tier, self.spawner, TO_WORKER.encode(self.engine.defaults))
        except OSError as error:  # out of descriptors or processes
            if tier.size:
                return None
            raise WorkerCrashedError(f"no worker could be started: {summary(error)}") from error
        self._workers[worker.number] = worker
        tier.size += 1
        self._retire_at = min(self._retire_at, time.monotonic() + RETIRE_AFTER)
        return worker

    def _wants_another(self, tier: WorkerGroup, job: Attempt) -> bool:
        if tier.size >= self._max_workers:
            return False
        if job.tier < 0:
            return placement.should_add_shared(worker for worker in self._workers.values() if worker.tier is tier)
        now = time.monotonic()
        self._grow_at = now + placement.STALL
        running = [worker for worker in self.busy if worker.tier is tier and worker.jobs]
        return placement.should_grow(job, running, now)

    def _start_spawner(self) -> None:
        check_platform()
        if self._is_copy:  # its workers would import the same module, and start workers in their turn, without end
            raise ConfigurationError(
                f"instance {self.engine.runtime.name!r} was opened while a worker was importing its module, and cannot "
                "start workers; open it in a function, or under `if __name__ == '__main__':`"
            )
        preload = [*self._preload, spans.SDK] if spans.host_exports() else self._preload
        self.spawner = Spawner("tutela.exec.worker.sync_worker", preload)
        self._spawner_due = time.monotonic() + LOAD_LIMIT
        self.selector.register(self.spawner.socket, selectors.EVENT_READ, lambda _: self.hear_spawner())

    def hear_spawner(self) -> None:
        if self.spawner is None:
            return
        try:
            for kind, number, figure in self.spawner.news():
                if kind == SPAWNED:
                    self._workers[number].pid = figure
                    self._workers[number].check_at = 0  # its memory can be watched from now on
                else:
                    self._note_exit(self._workers[number], figure)
        except EOFError:
            self.lose_spawner(0.5)
        else:
            if self.spawner.ready:
                self._spawner_due = math.inf

    def _note_exit(self, worker: Worker, code: int | None) -> None:
        worker.exited, worker.exit_code = True, code
        if worker in self.busy or self.take_from_idle(worker):  # else a caller has it, and will bring it back
            self._minder_of(worker).adopt(worker)

    def take_from_idle(self, worker: Worker) -> bool:
        try:
            worker.tier.idle.remove(worker)
        except ValueError:
            return False
        return True

    def _retire(self, now: float) -> None:
        self._retire_at = now + RETIRE_AFTER / 2 if self._workers else math.inf
        for worker in list(self._workers.values()):
            if (worker.exited or now - worker.since >= RETIRE_AFTER) and self.take_from_idle(worker):
                self._minder_of(worker).doom(worker, 0)
                self._minder_of(worker).adopt(worker)

    def _fail_waiting(self, error: Callable[[], TutelaError]) -> None:
        for tier in list(self._tiers.values()):
            while tier.waiting:
                with contextlib.suppress(IndexError):
                    if not (job := tier.waiting.popleft()).over:
                        self._minder.fail(job, error())

    def _closed_error(self) -> TutelaError:
        return TaskCancelledError(f"the task was cancelled because instance {self.engine.runtime.name!r} closed")

    def _shut_down(self) -> None:
        for job in list(self._unfinished):
            job.abort = job.abort or self._closed_error()
        with self._closing:
            self._closed = True
            self.lose_spawner(2)
            self.selector.close()
            self._poked.close()
            self._poker.close()
            self._after_close()

    def _after_close(self) -> None:
        """The pool's thread has gone, so whoever comes late does its work, and finds only dead workers."""
        with self._closing:
            while self._commands:
                self._commands.popleft()()
            self._fail_waiting(self._closed_error)
            for worker in list(self._workers.values()):
                if self.take_from_idle(worker):
                    self._minder_of(worker).adopt(worker)
