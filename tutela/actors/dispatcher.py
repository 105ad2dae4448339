"""The threads that serve an instance's mailboxes.

One thread, the lead, drains `ready`, so a message from one actor to another wakes nobody. A lookout thread adds
threads while handlers block; they retire after a while without work. Any thread appends to `ready` without the
lock, then calls `wake` if `needs_wake` is set. A thread sets that flag before it looks at `ready` for the last time,
so one of the two always sees the other. The lock guards everything else.
"""

from __future__ import annotations

import queue
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Protocol

from tutela.actors.thread_context import ThreadContext, thread
from tutela.core.errors import ConfigurationError
from tutela.core.log import log

MAX_THREADS = 4096
KEPT_THREADS = 3
"""Python 3.12 starts no thread at exit. A process actor's stop needs one each for its hook, errand and output."""
RETIRE_AFTER = 2.0
_LOOK_EVERY = 0.002
_LOOKS_BEFORE_REST = 25


class Work(Protocol):
    def run(self, this_thread: ThreadContext) -> None: ...


class _Errand:
    __slots__ = ("_function",)

    def __init__(self, function: Callable[[], object]) -> None:
        self._function = function

    def run(self, this_thread: ThreadContext) -> None:
        self._function()


class _Runner:
    def __init__(self) -> None:
        self.context: ThreadContext | None = None
        self.bell = threading.Lock()
        self.bell.acquire()


class Dispatcher:
    def __init__(self, name: str, *, pinned: bool = False) -> None:
        """A pinned dispatcher has exactly one thread, for one actor."""
        self.ready: deque[Work] = deque()
        self.needs_wake = True
        self.pinned = pinned
        self._name = name
        self._lock = threading.Lock()
        self._threads: dict[_Runner, threading.Thread] = {}
        self._parked: list[_Runner] = []
        self._lead: _Runner | None = None
        self._progress = 0
        self._closed = False
        self._forked = False
        self._lookout_rests = not pinned
        self._lookout_bell: queue.SimpleQueue[None] = queue.SimpleQueue()
        self._lookout = None if pinned else threading.Thread(target=self._look_out, name=f"{name}-lookout", daemon=True)
        with self._lock:
            for _ in range(1 if pinned else KEPT_THREADS):
                self._start_thread()
        if self._lookout is not None:
            self._lookout.start()

    def submit(self, work: Work) -> None:
        self.ready.append(work)
        if self.needs_wake:
            self.wake()

    def execute(self, function: Callable[[], object]) -> None:
        self.submit(_Errand(function))

    def wake(self) -> None:
        if self._forked:
            raise forked_error()
        with self._lock:
            if not self._closed:
                if self._lead is None or self._lookout_rests:
                    self._add_runner()
                if self._lookout_rests:
                    self._lookout_rests = False
                    self._lookout_bell.put(None)
                self.needs_wake = self._lead is None
                return
        self._drain(thread.context)  # late messages still become dead letters, and late asks still resolve

    def step_aside(self, this_thread: ThreadContext) -> None:
        """The calling thread is about to block: hand over now rather than wait for the lookout."""
        if (lead := self._lead) is not None and lead.context is this_thread and not self.pinned:
            with self._lock:
                if self._lead is lead:
                    self._lead, self.needs_wake = None, True
        if self.ready and self.needs_wake and not self.pinned:
            self.wake()

    def activity(self) -> int | None:
        """None while there is work; else a number that changes whenever there has been some."""
        with self._lock:
            return None if self.ready or len(self._parked) < len(self._threads) else self._progress

    def close(self, patience: float = 0) -> None:
        """End the threads. One that is stuck in a handler is a daemon, and is left behind."""
        with self._lock:
            self._closed = self.needs_wake = True
            threads = [*self._threads.values(), self._lookout]
            while self._parked:
                self._parked.pop().bell.release()
        self._lookout_bell.put(None)
        give_up = time.monotonic() + patience
        for each in threads:
            if each is not None and each is not threading.current_thread():
                each.join(max(0, give_up - time.monotonic()))

    def disown(self) -> None:
        """In a forked child, where none of the threads exist."""
        self._forked = self.needs_wake = True

    def _add_runner(self) -> None:
        if self._parked:
            self._lead = self._parked.pop()
            self._lead.bell.release()
        elif not self.pinned and len(self._threads) < MAX_THREADS:
            try:
                self._lead = self._start_thread()
            except RuntimeError:  # at exit, or at the system's limit: the threads we have must do
                pass

    def _start_thread(self) -> _Runner:
        runner = _Runner()
        started = threading.Thread(target=self._serve, args=(runner,), name=self._name, daemon=True)
        started.start()
        self._threads[runner] = started
        return runner

    def _serve(self, runner: _Runner) -> None:
        this_thread = runner.context = thread.context
        this_thread.dispatcher = self
        self._drain(this_thread)
        while self._park(runner):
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

    def _park(self, runner: _Runner) -> bool:
        """Wait for work. False when this thread should end."""
        with self._lock:
            if self._lead is runner:
                self._lead = None
            self.needs_wake = self._lead is None or self._lookout_rests or self._closed
            if self.ready:
                self._lead = self._lead or runner
                return True
            if self._closed:
                del self._threads[runner]
                return False
            self._parked.append(runner)
            spare = len(self._threads) > KEPT_THREADS
        while not runner.bell.acquire(True, RETIRE_AFTER if spare else -1):
            with self._lock:
                spare = len(self._threads) > KEPT_THREADS
                if spare and runner in self._parked:
                    self._parked.remove(runner)
                    del self._threads[runner]
                    return False
        return True

    def _look_out(self) -> None:
        while not self._closed:
            self._lookout_bell.get()
            self._watch_until_quiet()

    def _watch_until_quiet(self) -> None:
        quiet_looks, burst = 0, 1
        while not self._closed:
            progress, began, used = self._progress, time.monotonic(), time.process_time()
            time.sleep(_LOOK_EVERY)
            stalled = self._progress == progress
            # Handlers that each block briefly make progress, yet leave the processor idle.
            underused = time.process_time() - used < (time.monotonic() - began) / 3
            with self._lock:
                if self.ready and (stalled or underused):
                    for _ in range(min(burst, len(self.ready))):
                        self._add_runner()
                    burst = min(2 * burst, 64) if underused else 1
                else:
                    burst = 1
                quiet_looks = quiet_looks + 1 if stalled else 0
                if quiet_looks >= _LOOKS_BEFORE_REST:
                    self.needs_wake = True
                    if not self.ready:
                        self._lookout_rests = True
                        return


def forked_error() -> ConfigurationError:
    return ConfigurationError("this instance was opened before the process forked; open a new Instance in the child")
