"""An instance's worker pool, and the thread that runs it.

That thread owns the spawner, the heads of the queues and every busy worker. Other threads reach it by appending to
`_commands` or to a group's `waiting`, and then calling `_wake`. No user code runs on it, so nothing that users do can
delay a kill.

A blocking caller may take a worker from a group's `idle` and talk to it directly, which saves two thread switches. If
anything but a prompt value comes back, the caller hands the worker to the pool's thread.
"""

from __future__ import annotations

import contextlib
import math
import selectors
import socket
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

from tutela.core.errors import ConfigurationError, TaskCancelledError, TutelaError, WorkerCrashedError
from tutela.core.log import log
from tutela.core.tree import TreeNode
from tutela.exec import protocol, spans
from tutela.exec.action import Action
from tutela.exec.admission import InlineGate
from tutela.exec.call import Call, CallEngine
from tutela.exec.link import is_resting
from tutela.exec.options import Settings
from tutela.exec.pool.async_monitor import AsyncWorker, AsyncWorkerMonitor
from tutela.exec.pool.attempt import Attempt
from tutela.exec.pool.counting import WITHDRAW_AFTER
from tutela.exec.pool.monitor import LOAD_LIMIT
from tutela.exec.pool.sync_monitor import SyncWorkerMonitor
from tutela.exec.pool.worker_handle import SyncWorker, Worker
from tutela.exec.worker_init import WorkerInit
from tutela.process import pickling
from tutela.process.buffers import Message
from tutela.process.framing import ONE_WRITE
from tutela.process.killing import describe_exit
from tutela.process.spawner import check_platform
from tutela.process.spawner_owner import SpawnerOwner

# Unlike epoll, poll needs no system call to change what is watched. Each system call may cost a wait for the GIL.
_Selector = getattr(selectors, "PollSelector", selectors.DefaultSelector)


class Pool:
    """Runs attempts in worker processes. It starts no process until the first attempt arrives."""

    def __init__(self, engine: CallEngine, max_workers: int, preload: Sequence[str]) -> None:
        self.engine = engine
        self.max_workers = max_workers
        """The limit for each group of workers."""
        self.selector: selectors.BaseSelector = _Selector()
        self.spawners: SpawnerOwner[Worker] = SpawnerOwner("tutela.exec.worker.sync_worker")
        self.inline_gate = InlineGate(engine.runtime.real_clock)
        self.worker_init: bytes | None = None
        """What `WorkerInit` encoded, from the first attempt on. Pickling is user code, so a caller's thread does it."""
        self._preload = preload
        self._opened_in_worker = bool(pickling.importing)
        self._sync, self._async = self._monitors = SyncWorkerMonitor(self), AsyncWorkerMonitor(self)
        self._unfinished: dict[Attempt, None] = {}
        self._finished = 0
        self._commands: deque[Callable[[], object]] = deque()
        self._asleep = False
        self._closed = False
        self._closing = threading.RLock()
        self._spawner_due = math.inf
        self._woken, self._waker = socket.socketpair()
        self._waker.setblocking(False)
        self.selector.register(self._woken, selectors.EVENT_READ, lambda _: self._woken.recv(4096))
        self._thread = threading.Thread(target=self._run, name=f"tutela-{engine.runtime.name}-pool", daemon=True)
        self._thread.start()

    # Any thread may call these.

    def new_attempt(
        self, action: Action[..., Any], request: Message, settings: Settings, deadline: float, call: Call
    ) -> Attempt:
        """Return the effect that runs one attempt in this pool."""
        if self.worker_init is None:
            self.worker_init = self.engine.runtime.service(WorkerInit).encoded
        attempt = Attempt(self, action, request, settings, deadline, call)
        if call.log is not None and call.log.is_counted:
            (self._async if attempt.shares_worker else self._sync).groups[attempt.level].promises.redeem()
        return attempt

    def promise_start(self, action: Action[..., Any], settings: Settings, level: int, is_exact: bool) -> bool:
        """Return True if an attempt that comes in a moment will begin at once, and keep that start for it.

        Unless `is_exact`, a place behind attempts that each take under a millisecond is as good.
        """
        if not settings.timeout:
            gate = self.inline_gate
            return (action._spec.quick and not is_exact) or (gate.is_free() and gate.promises.make(1))
        monitor = self._async if action._spec.signature.is_async and settings.memory_limit == math.inf else self._sync
        if (group := monitor.groups.get(level)) is None:
            return False
        is_quick = action._spec.quick and not is_exact
        try:
            if not is_quick or time.monotonic() - group.waiting[0].queued_at > WITHDRAW_AFTER:
                return not group.waiting and group.promises.make(monitor.free_starts(level, is_exact))
        except IndexError:
            pass
        return group.size > 0 and group.promises.make(math.inf)

    def submit(self, attempt: Attempt) -> None:
        """Queue an attempt. A compensation goes to the front."""
        self._unfinished[attempt] = None
        monitor = self._async if attempt.shares_worker else self._sync
        monitor.enqueue(attempt, first=attempt.call.shielded)
        try:
            if monitor.groups[attempt.level].waiting[0] is not attempt:
                return  # Whatever wakes the pool for the attempt ahead serves this one too, and a wake is not free.
        except IndexError:
            pass
        self._wake()

    def run_in_place(self, attempt: Attempt, timeout: float) -> bool:
        """Run an attempt from this thread, on an idle worker. Return True if its value came within `timeout`.

        Otherwise the attempt goes on as if it had been submitted.
        """
        group = self._sync.groups[attempt.level]
        worker = None
        try:
            if not group.waiting and len(attempt.request) <= ONE_WRITE:
                try:
                    # With `for`, Ctrl-C cannot fall between the pop and the assignment, and lose the worker.
                    for worker in iter(group.idle.pop, None):  # noqa: B007
                        break
                except IndexError:
                    pass
            if worker is not None:
                worker.give([attempt])
                answered = worker.answer_within(max(0, min(timeout, attempt.timeout, attempt.deadline - worker.since)))
        except BaseException:
            self.command(lambda: self._recover_from_interrupt(attempt, worker))
            raise
        if worker is None:
            self.submit(attempt)
            return False
        if answered and not worker.is_spent():
            group.idle.append(worker)
            if group.waiting or self._closed:
                self._wake()
        else:
            if not answered:
                self._unfinished[attempt] = None
            self.command(lambda: self._sync.adopt(worker))
        return answered

    def abort(self, attempt: Attempt) -> None:
        """Have the pool's thread end an attempt whose `abort_error` has been set."""
        self.command(lambda: (self._async if attempt.shares_worker else self._sync).abort(attempt))

    def send_to(self, attempt: Attempt, body: bytes) -> None:
        """Send a message to a linked attempt that has begun. It is dropped if the attempt has ended."""

        def write() -> None:
            if isinstance(worker := attempt.worker, AsyncWorker) and not attempt.ended:
                worker.send(protocol.TO_ATTEMPT, attempt.number, body)
                self._async.review(worker)

        self.command(write)

    def held_since(self, attempt: Attempt) -> float | None:
        """Return the monotonic time since which a linked attempt has kept its worker's loop busy, if it does now."""
        return worker.held_since(attempt) if isinstance(worker := attempt.worker, AsyncWorker) else None

    def has_begun(self, attempt: Attempt) -> bool:
        """Return True if an attempt's action is running in its worker."""
        worker = attempt.worker
        if isinstance(worker, AsyncWorker):
            return (slot := worker.slots.get(attempt.number)) is not None and slot.began
        try:
            return isinstance(worker, SyncWorker) and worker.began_at(attempt) is not None
        except ValueError:  # The worker has just been closed.
            return False

    def command(self, function: Callable[[], object]) -> None:
        """Have the pool's thread call a function."""
        self._commands.append(function)
        self._wake()

    def deliver(self, attempt: Attempt) -> None:
        """Wake the call of an attempt that has ended."""
        if attempt.alarm is not None:
            attempt.alarm.cancel()
        attempt.call.wake()
        self._finished += 1
        self._unfinished.pop(attempt, None)

    def activity(self) -> int | None:
        """Return None while any attempt is at work, and else a count that changes whenever one has finished."""
        return self._finished if all(is_resting(each.call) for each in list(self._unfinished)) else None

    def node(self) -> TreeNode:
        """Return the pool's part of the instance's tree."""
        spawner = self.spawners.spawner
        below = [] if spawner is None else [TreeNode("spawner", "spawner", pid=spawner.pid)]
        for worker in self._workers():
            status = "stopping" if worker.dying else "busy" if worker.is_busy() else "idle"
            below.append(TreeNode(f"worker-{worker.number}", "worker", status, pid=worker.pid))
        waiting = sum(len(group.waiting) for monitor in self._monitors for group in monitor.groups.copy().values())
        return TreeNode("workers", "supervisor", mailbox=waiting, children=tuple(below))

    def close(self) -> None:
        """Kill whatever still runs, and return once no process is left."""
        self.command(self._shut_down)
        self._thread.join()

    def disown(self) -> None:
        """In a fork of the host: close the copies of the parent's sockets, without sending anything on them."""
        for worker in self._workers():
            worker.socket.close()
        if self.spawners.spawner is not None:
            self.spawners.spawner.socket.close()

    def _workers(self) -> list[Worker]:
        workers: list[Worker] = [*self._sync.workers.values(), *self._async.workers.values()]
        return sorted(workers, key=lambda worker: worker.number)

    def _wake(self) -> None:
        if self._closed:
            self._work_after_close()
        elif self._asleep:
            self._asleep = False
            with contextlib.suppress(OSError):
                self._waker.send(b"!")

    # Only the pool's thread calls these.

    def prepare_spawner(self) -> bool:
        """Start the spawner if there is none. Return True once it is ready to fork."""
        if self.spawners.spawner is not None:
            return self.spawners.spawner.ready
        check_platform()
        if self._opened_in_worker:  # Its workers would import the same module and start more workers, without end.
            raise ConfigurationError(
                f"instance {self.engine.runtime.name!r} was opened while a worker was importing its module, and cannot "
                "start workers; open it in a function, or under `if __name__ == '__main__':`"
            )
        spawner = self.spawners.start([*self._preload, spans.SDK] if spans.host_exports() else self._preload)
        self._spawner_due = time.monotonic() + LOAD_LIMIT
        self.selector.register(spawner.socket, selectors.EVENT_READ, lambda _: self.read_spawner())
        return False

    def read_spawner(self) -> None:
        """Act on the forks and exits that the spawner has reported."""
        try:
            for worker in self.spawners.read_changes():
                if worker.exited:
                    self._notice_exit(worker)
                else:
                    worker.check_at = 0  # It now has a pid, so its memory can be measured.
        except EOFError:
            self.stop_spawner(0.5)
        else:
            if self.spawners.spawner is not None and self.spawners.spawner.ready:
                self._spawner_due = math.inf

    def stop_spawner(self, timeout: float = 0) -> None:
        """End a spawner that died, hangs or is not needed, with its workers. The next attempt starts a new one."""
        spawner, self._spawner_due = self.spawners.spawner, math.inf
        if spawner is None:
            return
        self.selector.unregister(spawner.socket)
        lost = self.spawners.stop(timeout)
        if failure := spawner.failure:
            self._fail_waiting(lambda: ConfigurationError(failure))
        elif not spawner.ready and not self._closed:
            how = describe_exit(spawner.exit_code)
            self._fail_waiting(lambda: WorkerCrashedError(f"the spawner {how} while starting"))
        for worker in lost:
            self._notice_exit(worker)

    def _run(self) -> None:
        while not self._closed:
            try:
                self._run_once()
            except Exception:
                log.exception("the worker pool met an unexpected error")

    def _run_once(self) -> None:
        """Run the commands, place waiting attempts, sleep until something happens, and act on it."""
        self._asleep = True  # This is set before the queues are read, so that a wake cannot be missed.
        while self._commands:
            self._commands.popleft()()
        if self._closed:
            return
        due = math.inf
        for monitor in self._monitors:
            if monitor.groups:
                monitor.place_waiting()
        for monitor in self._monitors:  # This is a second pass, because placing can stop the spawner and all workers.
            if monitor.workers:
                due = min(due, monitor.next_due())
        events = self.selector.select(min(max(min(due, self._spawner_due) - time.monotonic(), 0), 3600))
        self._asleep = False
        for key, mask in events:
            key.data(mask)
        now = time.monotonic()
        for monitor in self._monitors:
            if monitor.workers:
                monitor.review_due(now)
        if self._spawner_due <= now:
            self.stop_spawner()

    def _recover_from_interrupt(self, attempt: Attempt, worker: SyncWorker | None) -> None:
        """Take over after Ctrl-C broke into `run_in_place`, at any line. The call goes on, so it must be woken."""
        if worker is not None and attempt in worker.attempts:
            attempt.worker, self._unfinished[attempt] = worker, None
        else:
            if not attempt.ended:
                attempt.set_error(TaskCancelledError("the caller was interrupted"), began=attempt.worker is not None)
            self.deliver(attempt)
        if worker is not None:
            self._sync.adopt(worker)

    def _notice_exit(self, worker: Worker) -> None:
        (self._sync if isinstance(worker, SyncWorker) else self._async).notice_exit(worker.number)

    def _fail_waiting(self, error: Callable[[], TutelaError]) -> None:
        for monitor in self._monitors:
            monitor.fail_waiting(error)

    def _closed_error(self) -> TutelaError:
        return TaskCancelledError(f"the task was cancelled because instance {self.engine.runtime.name!r} closed")

    def _shut_down(self) -> None:
        for attempt in list(self._unfinished):
            attempt.abort_error = attempt.abort_error or self._closed_error()
        with self._closing:
            self._closed = True
            self.stop_spawner(2)
            self.selector.close()
            self._woken.close()
            self._waker.close()
            self._work_after_close()

    def _work_after_close(self) -> None:
        """Do the work of the pool's thread, which has ended, on the thread of a late caller. Every worker is dead."""
        with self._closing:
            while self._commands:
                self._commands.popleft()()
            self._fail_waiting(self._closed_error)
            for monitor in self._monitors:
                monitor.adopt_idle()
