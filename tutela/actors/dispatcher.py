"""The threads that serve an instance's mailboxes.

One thread, the leader, drains `ready`, so a message from one actor to another wakes no thread. The stall monitor adds
threads while handlers block, and those end after a while without work.

Any thread appends to `ready` without the lock, then calls `wake` if `needs_wake` is set. A dispatcher thread sets that
flag before it checks `ready` for the last time, so one of the two always sees the other. The lock guards everything
else.
"""

from __future__ import annotations

import queue
import threading
import time
from collections import deque
from collections.abc import Callable

from tutela.actors.thread_context import ThreadContext, Work, thread
from tutela.core.errors import ConfigurationError
from tutela.core.log import log

MAX_THREADS = 4096
KEPT_THREADS = 3
"""The number of threads that never retire.

Python 3.12 starts no thread at exit, and stopping a process actor needs one each for its hook, its requests to the host
and its output.
"""
RETIRE_AFTER = 2.0
"""Seconds without work after which an extra thread ends."""
_POLL_INTERVAL = 0.002
_QUIET_POLLS_BEFORE_IDLE = 25


class _Callback:
    """A plain function as `Work`."""

    __slots__ = ("_function",)

    def __init__(self, function: Callable[[], object]) -> None:
        self._function = function

    def run(self, this_thread: ThreadContext) -> None:
        self._function()


class _Thread:
    """The state of one dispatcher thread. It parks by acquiring `wakeup`, and is woken by its release."""

    def __init__(self) -> None:
        self.context: ThreadContext | None = None
        self.wakeup = threading.Lock()
        self.wakeup.acquire()


class Dispatcher:
    """A queue of work, and the threads that run it. A pinned dispatcher has one thread, for one actor."""

    def __init__(self, name: str, *, pinned: bool = False) -> None:
        self.ready: deque[Work] = deque()
        self.needs_wake = True
        self.pinned = pinned
        self._name = name
        self._lock = threading.Lock()
        self._threads: dict[_Thread, threading.Thread] = {}
        self._parked: list[_Thread] = []
        self._leader: _Thread | None = None
        self._progress = 0
        self._closed = False
        self._forked = False
        self._monitor_idle = not pinned
        self._monitor_wakeup: queue.SimpleQueue[None] = queue.SimpleQueue()
        self._monitor = (
            None if pinned else threading.Thread(target=self._monitor_stalls, name=f"{name}-stall-monitor", daemon=True)
        )
        with self._lock:
            for _ in range(1 if pinned else KEPT_THREADS):
                self._start_thread()
        if self._monitor is not None:
            self._monitor.start()

    def submit(self, work: Work) -> None:
        """Queue work for a dispatcher thread."""
        self.ready.append(work)
        if self.needs_wake:
            self.wake()

    def execute(self, function: Callable[[], object]) -> None:
        """Queue a function for a dispatcher thread."""
        self.submit(_Callback(function))

    def wake(self) -> None:
        """Make sure that a thread is draining `ready`, and that the stall monitor is polling."""
        if self._forked:
            raise forked_error()
        with self._lock:
            if not self._closed:
                if self._leader is None or self._monitor_idle:
                    self._activate_thread()
                if self._monitor_idle:
                    self._monitor_idle = False
                    self._monitor_wakeup.put(None)
                self.needs_wake = self._leader is None
                return
        self._drain(thread.context)  # after a close, the caller does the work, so that late asks still resolve

    def step_aside(self, this_thread: ThreadContext) -> None:
        """Let another thread lead, because the caller is about to block. This is quicker than the stall monitor."""
        if (leader := self._leader) is not None and leader.context is this_thread and not self.pinned:
            with self._lock:
                if self._leader is leader:
                    self._leader, self.needs_wake = None, True
        if self.ready and self.needs_wake and not self.pinned:
            self.wake()

    def activity(self) -> int | None:
        """Return None while there is work, and otherwise a count that changes whenever work has been done."""
        with self._lock:
            return None if self.ready or len(self._parked) < len(self._threads) else self._progress

    def close(self, timeout: float = 0) -> None:
        """End the threads, waiting up to `timeout`. One that is stuck in a handler is a daemon, and is left running."""
        with self._lock:
            self._closed = self.needs_wake = True
            threads = [*self._threads.values(), self._monitor]
            while self._parked:
                self._parked.pop().wakeup.release()
        self._monitor_wakeup.put(None)
        deadline = time.monotonic() + timeout
        for each in threads:
            if each is not None and each is not threading.current_thread():
                each.join(max(0, deadline - time.monotonic()))

    def disown(self) -> None:
        """Refuse all further work. Call it in a forked child, where none of the threads exist."""
        self._forked = self.needs_wake = True

    def _activate_thread(self) -> None:
        """Wake a parked thread, or start one, and make it the leader. The caller holds the lock."""
        if self._parked:
            self._leader = self._parked.pop()
            self._leader.wakeup.release()
        elif not self.pinned and len(self._threads) < MAX_THREADS:
            try:
                self._leader = self._start_thread()
            except RuntimeError:  # no thread can start at exit or at the system's limit, so the others do the work
                pass

    def _start_thread(self) -> _Thread:
        member = _Thread()
        started = threading.Thread(target=self._serve, args=(member,), name=self._name, daemon=True)
        started.start()
        self._threads[member] = started
        return member

    def _serve(self, member: _Thread) -> None:
        this_thread = member.context = thread.context
        this_thread.dispatcher = self
        self._drain(this_thread)
        while self._park(member):
            self._drain(this_thread)

    def _drain(self, this_thread: ThreadContext) -> None:
        ready = self.ready
        while ready:
            try:
                work = ready.popleft()
            except IndexError:
                return
            self._progress += 1
            try:
                work.run(this_thread)
            except BaseException:
                log.exception("a dispatcher thread met an unexpected error")

    def _park(self, member: _Thread) -> bool:
        """Wait for work. Return False when this thread should end."""
        with self._lock:
            if self._leader is member:
                self._leader = None
            self.needs_wake = self._leader is None or self._monitor_idle or self._closed
            if self.ready:
                self._leader = self._leader or member
                return True
            if self._closed:
                del self._threads[member]
                return False
            self._parked.append(member)
            spare = len(self._threads) > KEPT_THREADS
        while not member.wakeup.acquire(True, RETIRE_AFTER if spare else -1):
            with self._lock:
                spare = len(self._threads) > KEPT_THREADS
                if spare and member in self._parked:
                    self._parked.remove(member)
                    del self._threads[member]
                    return False
        return True

    def _monitor_stalls(self) -> None:
        while not self._closed:
            self._monitor_wakeup.get()
            self._poll_until_quiet()

    def _poll_until_quiet(self) -> None:
        """Add threads whenever queued work is held up by blocked handlers. Return once nothing has run for a while."""
        quiet_polls, burst = 0, 1
        while not self._closed:
            progress, began, used = self._progress, time.monotonic(), time.process_time()
            time.sleep(_POLL_INTERVAL)
            stalled = self._progress == progress
            # Handlers that each block briefly make progress, yet leave the processor idle.
            underused = time.process_time() - used < (time.monotonic() - began) / 3
            with self._lock:
                if self.ready and (stalled or underused):
                    for _ in range(min(burst, len(self.ready))):
                        self._activate_thread()
                    burst = min(2 * burst, 64) if underused else 1
                else:
                    burst = 1
                quiet_polls = quiet_polls + 1 if stalled else 0
                if quiet_polls >= _QUIET_POLLS_BEFORE_IDLE:
                    self.needs_wake = True
                    if not self.ready:
                        self._monitor_idle = True
                        return


def forked_error() -> ConfigurationError:
    """Build the error for using an instance in a forked child."""
    return ConfigurationError("this instance was opened before the process forked; open a new Instance in the child")
