"""The event loop that an instance's inline coroutines share. It runs on a thread of its own until the instance closes.

Any thread may run a coroutine on it, and blocks until that ends. A coroutine that blocks the loop may be waiting for
the very call that now needs the loop, so such a call goes to a spare loop, which lasts too.
"""

from __future__ import annotations

import contextlib
import contextvars
import sys
import threading
import time
from collections.abc import Callable, Coroutine
from typing import Any

from tutela.actors.future import Future
from tutela.actors.thread_context import ThreadContext, thread
from tutela.core.errors import TaskCancelledError
from tutela.exec.call import CANCEL_GRACE
from tutela.exec.coroutines import CoroutineRunner, close_loop

_CHECK_EVERY = 0.02
_STUCK_AFTER = 1.0
"""Seconds after which a loop that is waiting for another thread is taken to be waiting for the new call."""
_CLOSE_WAIT = 0.5

_scope: contextvars.ContextVar[Any] = contextvars.ContextVar("tutela.inline_scope", default=None)
_cell: contextvars.ContextVar[Any] = contextvars.ContextVar("tutela.inline_cell", default=None)


def _per_task(variable: contextvars.ContextVar[Any]) -> Any:
    """Return a property whose value is that of a context variable."""

    def assign(_: object, value: object) -> None:
        variable.set(value)

    return property(lambda _: variable.get(), assign)


class _TaskContext(ThreadContext):
    """The state of a loop's thread. Many calls share the thread, so each task has its own scope and owner."""

    scope = _per_task(_scope)
    cell = _per_task(_cell)


class _LoopThread:
    """One event loop and the thread that runs it."""

    def __init__(self, name: str) -> None:
        import asyncio

        self._loop = asyncio.new_event_loop()
        self._stopping = False
        self._tasks: set[asyncio.Task[None]] = set()
        """The calls' tasks, because a loop holds only weak references."""
        self._thread = threading.Thread(target=self._serve, name=name, daemon=True)
        self._thread.start()

    def run(self, runner: CoroutineRunner) -> bool:
        """Run the coroutine to its end. Return False, without having begun it, if the loop is blocked or closed."""
        if threading.current_thread() is self._thread:
            return False
        claim, ended = threading.Lock(), threading.Event()
        context = contextvars.copy_context()
        context.run(_scope.set, thread.context.scope)
        context.run(_cell.set, thread.context.cell)

        def begin() -> None:
            if not self._stopping and claim.acquire(False):
                self._tasks.add(task := self._loop.create_task(runner.main(), context=context))
                task.add_done_callback(self._tasks.discard)
                task.add_done_callback(lambda _: ended.set())

        try:
            self._loop.call_soon_threadsafe(begin)
        except RuntimeError:  # The loop has closed.
            return False
        since = time.monotonic()
        try:
            while not claim.locked() and not ended.wait(_CHECK_EVERY):
                if (self._stopping or self._is_blocked(time.monotonic() - since)) and claim.acquire(False):
                    return False
            ended.wait()
        except BaseException:  # After Ctrl-C, the coroutine is still running.
            runner.cancel(0)
            ended.wait(CANCEL_GRACE)
            raise
        return True

    def start(self, main: Callable[[], Coroutine[Any, Any, None]]) -> bool:
        """Run a coroutine function in the background. Return False if the loop has closed."""

        def begin() -> None:
            self._tasks.add(task := self._loop.create_task(main()))
            task.add_done_callback(self._tasks.discard)

        try:
            self._loop.call_soon_threadsafe(begin, context=contextvars.Context())
        except RuntimeError:
            return False
        return True

    def close(self) -> None:
        """Have the loop end once its calls have. Tasks that they left running are then cancelled."""
        self._stopping = True
        with contextlib.suppress(RuntimeError):  # The loop has seen the flag and closed.
            self._loop.call_soon_threadsafe(self._stop_when_idle)
        if not self._tasks and threading.current_thread() is not self._thread:
            self._thread.join(_CLOSE_WAIT)

    def _stop_when_idle(self, _: object = None) -> None:
        if self._tasks:
            next(iter(self._tasks)).add_done_callback(self._stop_when_idle)
        else:
            self._loop.stop()

    def _is_blocked(self, waited: float) -> bool:
        """Return True if a coroutine is holding the loop up to wait for a call, or has long waited for a thread."""
        frame = sys._current_frames().get(self._thread.ident or 0)  # noqa: SLF001  # it is documented
        if frame is None:
            return False
        in_threading = frame.f_globals is vars(threading)
        return frame.f_code is Future.wait.__code__ or (in_threading and waited >= _STUCK_AFTER)

    def _serve(self) -> None:
        thread.context = _TaskContext()
        while True:
            with contextlib.suppress(SystemExit, KeyboardInterrupt):  # The task that raised it keeps it.
                self._loop.run_forever()
                if self._stopping and not self._tasks:
                    break
        close_loop(self._loop)


class InlineLoop:
    """Runs an instance's inline coroutines. It starts no thread until the first arrives."""

    def __init__(self, instance: str) -> None:
        self._instance = instance
        self._loops: list[_LoopThread] = []
        """The shared loop, and then the spare ones."""
        self._lock = threading.Lock()
        self._closed = False

    def run(self, runner: CoroutineRunner) -> Any:
        """Run a coroutine with this thread's context variables and scope, and return its outcome."""
        position = 0
        while (loop := self._loop_at(position)) is not None:
            if loop.run(runner):
                return runner.outcome()
            position += 1
        runner.discard()
        raise TaskCancelledError(f"the task was cancelled because instance {self._instance!r} closed")

    def start(self, main: Callable[[], Coroutine[Any, Any, None]]) -> bool:
        """Run a coroutine function on the shared loop, with no thread waiting for it. False if that has closed."""
        return (loop := self._loop_at(0)) is not None and loop.start(main)

    def close(self) -> None:
        with self._lock:
            self._closed = True
        for loop in self._loops:
            loop.close()

    def _loop_at(self, position: int) -> _LoopThread | None:
        with self._lock:
            if self._closed:
                return None
            if position == len(self._loops):
                self._loops.append(_LoopThread(f"tutela-{self._instance}-inline"))
            return self._loops[position]
