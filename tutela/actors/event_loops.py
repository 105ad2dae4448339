"""The event loops on which an instance's actors run their coroutines.

Any thread may submit a cell to a loop. Only the loop's thread makes and runs the tasks.
"""

from __future__ import annotations

import contextlib
import sys
import threading
from collections import deque
from typing import TYPE_CHECKING

from tutela.actors import deadlock
from tutela.actors.dispatcher import Dispatcher
from tutela.actors.handler_task import HandlerTask, LoopCell
from tutela.actors.thread_context import Suspension, thread
from tutela.core.errors import DeadlockError

if TYPE_CHECKING:  # asyncio is slow to import, and most programs do not need it.
    import asyncio

_CLOSE_WAIT = 0.5


class EventLoop:
    """An asyncio loop, with the thread that runs it as deadlock detection sees it."""

    def __init__(self, loop: asyncio.AbstractEventLoop, waiter: deadlock.LoopWaiter) -> None:
        self.loop = loop
        self.waiter = waiter
        self.used = False
        """Whether any actor has needed this loop."""

    def is_current(self) -> bool:
        """Return whether the caller is on the loop's thread, so that the loop stands still while the caller blocks."""
        return thread.context.loop is self.waiter and not self.loop.is_closed()


class OwnLoop(EventLoop):
    """A loop that runs on a thread of its own until `close`."""

    def __init__(self, name: str) -> None:
        import asyncio

        super().__init__(asyncio.new_event_loop(), deadlock.LoopWaiter())
        self._closing = False
        self._thread = threading.Thread(target=self._serve, name=name, daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Cancel the tasks that are left, and give them a moment to end."""
        self._closing = True
        with contextlib.suppress(RuntimeError):  # the loop has closed
            self.loop.call_soon_threadsafe(self.loop.stop)
        if self._thread is not threading.current_thread():
            self._thread.join(_CLOSE_WAIT)

    def _serve(self) -> None:
        import asyncio

        thread.context.loop = self.waiter
        with asyncio.Runner(loop_factory=lambda: self.loop):
            while not self._closing:
                with contextlib.suppress(SystemExit, KeyboardInterrupt):  # the task that raised it keeps it
                    self.loop.run_forever()


class Loops:
    """An instance's loops: that of its `async with` block, or else one that it starts when an actor first needs it."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._lock = threading.Lock()
        self._adopted: EventLoop | None = None
        self._own: OwnLoop | None = None
        self._tasks: dict[HandlerTask, None] = {}
        """The tasks that are queued or running. A loop itself holds only weak references."""
        self._progress = 0

    def adopt_running(self) -> None:
        """Have the actors that start from now on use the caller's loop."""
        import asyncio

        this_thread = thread.context
        this_thread.loop = this_thread.loop or deadlock.LoopWaiter()
        self._adopted = EventLoop(asyncio.get_running_loop(), this_thread.loop)

    def choose(self) -> EventLoop:
        """Return the loop for an actor that has none yet."""
        chosen = self._adopted
        if chosen is None or chosen.loop.is_closed():
            with self._lock:
                chosen = self._own = self._own or OwnLoop(f"tutela-{self._name}-loop")
        chosen.used = True
        return chosen

    def loop_of(self, cell: LoopCell) -> EventLoop:
        """Return the cell's loop. It keeps the one that it first used, to which its clients and locks are tied."""
        loop = cell.loop
        if not isinstance(loop, EventLoop) or loop.loop.is_closed():
            loop = cell.loop = self.choose()
        return loop

    def submit(self, cell: LoopCell, suspension: Suspension | None = None) -> None:
        """Have the cell's loop await a coroutine, or else run the cell. The task takes over `run_lock`."""
        loop = self.loop_of(cell)
        task = HandlerTask(cell, loop.loop, loop.waiter, suspension, self._tasks)
        self._progress += 1
        # Outside a task the caller may be a signal handler, and then the loop is asleep and must be woken.
        if thread.context.loop is loop.waiter and sys.modules["asyncio"].current_task(loop.loop) is not None:
            task.start()
            return
        try:
            loop.loop.call_soon_threadsafe(task.start)
        except RuntimeError:  # the loop has closed
            task.discard()
            if loop is not self._own:
                self.submit(cell, suspension)
                return
            if suspension is not None:
                suspension.coroutine.close()
            cell.runtime.dispatcher.submit(cell)  # the instance has closed, and late asks must still resolve
            return
        if loop.waiter.waiting_on is not None:
            deadlock.fail_if_stuck(loop.waiter)

    def refuse_to_block(self, call: str, instead: str) -> None:
        """Raise if the caller is on a loop that actors use, and is about to wait for all of them."""
        for loop in (self._adopted, self._own):
            if loop is not None and loop.used and loop.is_current():
                raise DeadlockError(
                    f"{call} would block the event loop that the async actors of instance {self._name!r} run on; "
                    f"write `{instead}`"
                )

    def activity(self) -> int | None:
        """Return None while a handler is queued or running, and otherwise a count of those that have run."""
        return None if self._tasks else self._progress

    def close(self) -> None:
        """End the instance's own loop. The loop of an `async with` block is its owner's to end."""
        if self._own is not None:
            self._own.close()


class LoopRouter:
    """The dispatcher of actors that have `async def` hooks or methods. It sends each cell to a loop or a thread."""

    pinned = False
    needs_wake = True

    def __init__(self, loops: Loops, threads: Dispatcher) -> None:
        self.ready: deque[LoopCell] = deque()
        """Where `ActorRef.tell` puts a cell, just before it calls `wake`."""
        self._loops = loops
        self._threads = threads

    def wake(self) -> None:
        """Submit the cell that the caller has put in `ready`."""
        self.submit(self.ready.popleft())

    def submit(self, cell: LoopCell) -> None:
        """Queue a cell where its next piece of work must run."""
        if cell.needs_loop():
            self._loops.submit(cell)
        else:
            self._threads.submit(cell)
