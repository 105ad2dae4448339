"""The asyncio task that runs one coroutine of an actor. It holds the cell's `run_lock`, as a thread would.

Any thread makes a task or cancels it. Everything else happens on the loop's thread.
"""

from __future__ import annotations

import contextlib
import contextvars
import threading
import types
from collections.abc import Callable, Coroutine, Generator
from typing import TYPE_CHECKING, Any, Protocol

from tutela.actors import deadlock
from tutela.actors.asyncio_compat import is_awaited_by
from tutela.actors.dispatcher import Dispatcher
from tutela.actors.future import Future
from tutela.actors.thread_context import RunningCell, Suspension, ThreadContext, thread
from tutela.core.errors import TaskCancelledError

if TYPE_CHECKING:
    import asyncio


class _CellRuntime(deadlock.RuntimeState, Protocol):
    dispatcher: Dispatcher


class LoopCell(RunningCell, Protocol):
    """A cell, as an event loop sees it."""

    loop: object
    handler: HandlerTask | None
    generation: int
    context: contextvars.Context

    @property
    def runtime(self) -> _CellRuntime: ...
    def needs_loop(self) -> bool: ...
    def run(self, this_thread: ThreadContext) -> None: ...
    def run_on_loop(self, task: ThreadContext) -> None: ...
    def leave(self, this_thread: ThreadContext) -> None: ...
    def continue_with(self, this_thread: ThreadContext, callback: Callable[[], object]) -> None: ...


class HandlerTask(ThreadContext):
    """One busy spell of a cell on a loop, which ends with the first coroutine that it awaits.

    Many tasks share the loop's thread, so each is a `ThreadContext`, and is the thread's own while its code runs.
    Each message has a task of its own, so that a flooded actor gives way to all others after each one.
    """

    __slots__ = ("_cell", "_loop", "_task", "_edges", "_live", "_ended")

    def __init__(
        self,
        cell: LoopCell,
        loop: asyncio.AbstractEventLoop,
        waiter: deadlock.LoopWaiter,
        suspension: Suspension | None,
        live: dict[HandlerTask, None],
    ) -> None:
        super().__init__()
        self.cell = self.serving = self._cell = cell
        self.loop, self.suspended = waiter, suspension
        self._loop = loop
        self._task: asyncio.Task[None] | None = None
        self._ended: Future[None] | None = None
        """Set by `cancel`, and done once the coroutine has ended."""
        self._edges = cell.awaiting = [waiter.progress]
        self._live = live
        live[self] = None

    def start(self) -> None:
        """Make the asyncio task. Call it on the loop's thread."""
        import asyncio

        main = self._main()
        main.send(None)  # A task that is cancelled before its first step would otherwise never release the cell.
        # The loop's task factory is passed over, since an eager one would run the handler inside the sender's call.
        self._task = asyncio.Task(main, loop=self._loop, context=contextvars.Context())

    def discard(self) -> None:
        """Forget a task that has ended, or that will never start."""
        self._forget_waits()
        self._live.pop(self, None)
        self._task = None
        if self._ended is not None:
            self._ended.try_set(None)

    def cancel(self) -> Future[None]:
        """Cancel the coroutine. The future is done once it has ended."""
        ended = self._ended = Future()
        try:
            self._loop.call_soon_threadsafe(lambda: self._task.cancel() if self._task else ended.try_set(None))
        except RuntimeError:  # the loop has closed
            ended.try_set(None)
        return ended

    def begin_await(self, futures: list[deadlock.Awaited]) -> Callable[[], object] | None:
        """Record that the running task awaits these, if the handler waits for that task. Return what undoes it."""
        if self._task is None or self._cell.awaiting is not self._edges or not is_awaited_by(self._task):
            return None
        deadlock.begin_await(self._cell, self._edges, futures)
        return lambda: deadlock.end_await(self._edges, futures)

    async def _main(self) -> None:
        cell = self._cell
        try:
            await _first_step()
        except GeneratorExit:  # the loop was closed without running its tasks
            raise
        except BaseException:  # The cancel is repeated, so that it reaches the handler at its first `await`.
            assert self._task is not None
            self._task.cancel()
        try:
            if self.suspended is None:
                self._as_current(cell.run_on_loop, self)
            else:
                cell.active_threads.append(self)
            if (suspension := self.suspended) is not None:
                self.suspended = None
                await self._await(suspension)
        finally:
            self.discard()

    async def _await(self, suspension: Suspension) -> None:
        """Await the coroutine, pass its outcome on, and release the cell."""
        cell, (coroutine, generation, context, then) = self._cell, suspension
        value, error, follow_up = None, None, None
        cell.handler = self  # before the check, so that a supervisor that ends the incarnation later finds it
        try:
            if cell.generation != generation:
                coroutine.close()
                return
            try:
                value = await run_in(context, self, coroutine)
            except GeneratorExit:
                raise
            except BaseException as raised:
                error = uncancelled(raised, str(cell))
                if error is not raised and self._ended is not None:
                    return  # the supervisor that cancelled it answers whoever waits
            self._forget_waits()
            follow_up = then(value, error)
        finally:
            self._forget_waits()
            if follow_up is None:
                cell.leave(self)
            else:
                cell.continue_with(self, follow_up)
        if isinstance(error, KeyboardInterrupt) and threading.current_thread() is threading.main_thread():
            raise error  # Ctrl-C is meant for the program, and only happened to land in this handler

    def _forget_waits(self) -> None:
        cell = self._cell
        if cell.handler is self:
            cell.handler = None
        if cell.awaiting is self._edges:
            cell.awaiting = None

    def _as_current(self, function: Callable[[ThreadContext], object], argument: ThreadContext) -> None:
        outer, thread.context = thread.context, self
        try:
            function(argument)
        finally:
            thread.context = outer


@types.coroutine
def _first_step() -> Generator[None, None, None]:
    yield


@types.coroutine
def run_in(
    context: contextvars.Context, state: ThreadContext, coroutine: Coroutine[Any, Any, Any]
) -> Generator[Any, Any, Any]:
    """Await a coroutine, with these context variables and this thread state in force during each of its steps.

    The task itself cannot have the actor's context, since it would still be inside it after releasing the cell.
    """
    step: Callable[[Any], Any] = coroutine.send
    argument: Any = None
    while True:
        outer, thread.context = thread.context, state
        try:
            awaited = context.run(step, argument)
        except StopIteration as stop:
            return stop.value
        finally:
            thread.context = outer
        try:
            step, argument = coroutine.send, (yield awaited)
        except GeneratorExit:
            with contextlib.suppress(RuntimeError):  # it tried to await in its clean-up, and there is no loop any more
                coroutine.close()
            raise
        except BaseException as thrown:
            step, argument = coroutine.throw, thrown


def uncancelled(raised: BaseException, who: str) -> BaseException:
    """Turn a handler's `CancelledError` into an ordinary error, so that its asker does not seem to be cancelled."""
    import asyncio

    if not isinstance(raised, asyncio.CancelledError):
        return raised
    error = TaskCancelledError(f"a handler of {who} was cancelled, or awaited something that was")
    error.__cause__ = raised
    return error
