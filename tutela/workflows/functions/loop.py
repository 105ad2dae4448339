"""The event loop of one execution of a workflow function.

It has no I/O and no clock of its own, so the order of its callbacks depends only on the order in which steps finished.
It also knows exactly when the function can go no further. It runs within a callback of a real loop, on that loop's
thread. Only `call_soon_threadsafe` may be called from another.
"""

from __future__ import annotations

import asyncio
import contextlib
import itertools
import time
from collections import deque
from collections.abc import Callable, Collection, Iterable
from contextvars import Context
from typing import Any, NoReturn

from tutela.core.errors import ConfigurationError
from tutela.core.log import log

_CANCEL_ROUNDS = 20
"""How often the tasks of an execution that is over are cancelled, since each `finally` block may await again."""
_CLEAN_UP_LIMIT = 1.0


class _Task(asyncio.Task[Any]):
    """A task that is hashed by its number, so that the sets from `asyncio.wait` have the same order on replay."""

    def __init__(self, number: int, coroutine: Any, **options: Any) -> None:
        self._number = number
        super().__init__(coroutine, **options)

    def __hash__(self) -> int:
        return self._number


def _set_in_order(items: Iterable[Any] = ()) -> Collection[Any]:
    """Stand in for `set` within `asyncio.tasks`. On any other loop than a `ReplayLoop` it is `set`.

    `as_completed` starts its coroutines in the order of a set, which is that of their addresses and so differs on
    replay. Nothing public has a say in that, and the order in which they were given is lost by the time they get here.
    """
    if not isinstance(asyncio._get_running_loop(), ReplayLoop):  # noqa: SLF001
        return set(items)
    ordered = dict.fromkeys(items)
    return ordered if any(map(asyncio.iscoroutine, ordered)) else set(ordered)


class ReplayLoop(asyncio.AbstractEventLoop):
    """`wake` has the real loop call `run_ready`. `start_timer` makes a timer a step, and returns what cancels it."""

    def __init__(
        self,
        real: asyncio.AbstractEventLoop,
        wake: Callable[[], None],
        start_timer: Callable[[float, Callable[[], None]], Callable[[], None]],
    ) -> None:
        vars(asyncio.tasks)["set"] = _set_in_order
        self.now = 0.0
        """When the latest step finished, which is the only time that is the same on replay."""
        self._real = real
        self._wake = wake
        self._start_timer = start_timer
        self._ready: deque[asyncio.Handle] = deque()
        self._tasks: dict[asyncio.Task[Any], None] = {}
        self._timers: dict[int, Callable[[], None]] = {}
        self._numbers = itertools.count()
        self._is_over = False

    def run_ready(self, until: float) -> bool:
        """Run callbacks until none is left, and return True. Return False if the monotonic time `until` comes first."""
        ready = self._ready
        asyncio._set_running_loop(self)  # noqa: SLF001  # asyncio exports this for other loops
        try:
            while ready:
                if time.monotonic() > until:
                    return False
                if not (handle := ready.popleft()).cancelled():
                    with contextlib.suppress(SystemExit, KeyboardInterrupt):  # The task that raised it keeps it.
                        handle._run()  # noqa: SLF001  # a handle has no public way to be run
            return True
        finally:
            asyncio._set_running_loop(self._real)  # noqa: SLF001

    def close(self) -> None:
        """Cancel every task, and let each unwind. One that refuses is never run again."""
        self._is_over, until = True, time.monotonic() + _CLEAN_UP_LIMIT
        for _ in range(_CANCEL_ROUNDS):
            for task in list(self._tasks):
                task.cancel()
            if not self.run_ready(until) or not self._tasks:
                break
        for each in (self._ready, self._tasks, self._timers):
            each.clear()

    def call_soon(self, callback: Callable[..., object], *args: Any, context: Context | None = None) -> asyncio.Handle:  # type: ignore[override]
        self._ready.append(handle := asyncio.Handle(callback, args, self, context))
        self._wake()
        return handle

    def call_soon_threadsafe(  # type: ignore[override]
        self, callback: Callable[..., object], *args: Any, context: Context | None = None
    ) -> asyncio.Handle:
        self._ready.append(handle := asyncio.Handle(callback, args, self, context))
        self._real.call_soon_threadsafe(self._wake)
        return handle

    def call_later(  # type: ignore[override]
        self, delay: float, callback: Callable[..., object], *args: Any, context: Context | None = None
    ) -> asyncio.TimerHandle:
        handle = asyncio.TimerHandle(self.now + delay, callback, args, self, context)

        def fire() -> None:
            del self._timers[id(handle)]
            self._ready.append(handle)

        if delay <= 0:
            self._ready.append(handle)
            self._wake()
        elif not self._is_over:
            self._timers[id(handle)] = self._start_timer(delay, fire)
        return handle

    def call_at(  # type: ignore[override]
        self, when: float, callback: Callable[..., object], *args: Any, context: Context | None = None
    ) -> asyncio.TimerHandle:
        return self.call_later(when - self.now, callback, *args, context=context)

    def _timer_handle_cancelled(self, handle: asyncio.TimerHandle) -> None:
        if (cancel := self._timers.pop(id(handle), None)) is not None:
            cancel()

    def time(self) -> float:
        return self.now

    def create_future(self) -> asyncio.Future[Any]:
        return asyncio.Future(loop=self)

    def create_task(self, coro: Any, **options: Any) -> asyncio.Task[Any]:
        options.pop("eager_start", None)
        task = _Task(next(self._numbers), coro, loop=self, **options)
        self._tasks[task] = None
        task.add_done_callback(lambda done: self._tasks.pop(done, None))
        return task

    def run_in_executor(self, executor: Any, func: Callable[..., Any], *args: Any) -> asyncio.Future[Any]:  # type: ignore[override]
        """Call the function at once, because a thread would finish at another point on replay."""
        future = self.create_future()
        asyncio._set_running_loop(None)  # noqa: SLF001
        try:
            future.set_result(func(*args))
        except Exception as error:
            future.set_exception(error)
        finally:
            asyncio._set_running_loop(self)  # noqa: SLF001
        return future

    def call_exception_handler(self, context: dict[str, Any]) -> None:
        if not self._is_over:
            log.warning("in a workflow function: %s", context.get("message"), exc_info=context.get("exception"))

    def get_task_factory(self) -> None:
        return None

    def get_debug(self) -> bool:
        return False

    def is_running(self) -> bool:
        return True

    def is_closed(self) -> bool:
        return False

    def _refuse_io(self, *args: Any, **options: Any) -> NoReturn:
        raise ConfigurationError(
            "a workflow function cannot do I/O itself, because it runs again on replay; "
            "do that in an action and call it with flow.run, or in a function given to flow.record"
        )

    getaddrinfo = getnameinfo = create_connection = create_unix_connection = create_server = _refuse_io
    create_datagram_endpoint = sock_connect = sock_recv = sock_sendall = sock_accept = _refuse_io
    add_reader = add_writer = subprocess_exec = subprocess_shell = _refuse_io  # type: ignore[assignment]
