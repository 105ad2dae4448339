"""What the calling thread is running. Each thread has one `ThreadContext`, and only that thread writes to it."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Coroutine, Sized
from contextvars import Context
from typing import Any, NamedTuple, Protocol, TypeAlias

from tutela.actors.deadlock import LoopWaiter, Waiter

_MIN_YIELD_INTERVAL = 0.001


Continuation: TypeAlias = Callable[[Any, BaseException | None], Callable[[], object] | None]
"""Takes a coroutine's value and error. It must not block, so it returns whatever calls the actor, to be run next."""


class Suspension(NamedTuple):
    """A coroutine that a hook or handler returned, with its incarnation and what follows it."""

    coroutine: Coroutine[Any, Any, Any]
    generation: int
    context: Context
    then: Continuation


class RunningCell(Waiter, Protocol):
    """A cell, as the thread that runs it sees it."""

    active_threads: list[ThreadContext]


class Work(Protocol):
    """Anything that a dispatcher thread can run, such as a cell."""

    def run(self, this_thread: ThreadContext) -> None: ...


class WorkQueue(Protocol):
    """A dispatcher, as one of its own threads sees it."""

    @property
    def ready(self) -> Sized: ...
    def submit(self, work: Work) -> None: ...
    def step_aside(self, this_thread: ThreadContext) -> None: ...


class ThreadContext:
    """The execution state of one thread, found at `thread.context`."""

    __slots__ = (
        *("cell", "dispatcher", "nesting", "scope", "acting_for", "export", "has_woken", "_yielded_at"),
        *("loop", "suspended", "serving"),
    )

    def __init__(self) -> None:
        self.cell: RunningCell | None = None
        """The cell whose actor this thread is running, if any."""
        self.dispatcher: WorkQueue | None = None
        """The dispatcher that owns this thread, or None for a thread of the user's."""
        self.nesting = 0
        """How many actors on this thread's stack are running the actor that they asked."""
        self.scope: Any = None
        """The `CallScope` of the running inline action, which the calls that it makes inherit."""
        self.acting_for: RunningCell | None = None
        """The process actor whose handler is waiting for the request that this thread is serving."""
        self.export: Callable[[Any], tuple[Any, ...]] | None = None
        """The function that pickles a ref. It is set while a value is being encoded for a process actor."""
        self.has_woken = False
        """Whether this thread has woken another, which may still be waiting for the GIL."""
        self._yielded_at = 0.0
        self.loop: LoopWaiter | None = None
        """Set if this thread runs an event loop that actors may use."""
        self.suspended: Suspension | None = None
        """A coroutine that the actor has just returned. It goes to a loop once the thread has left the actor."""
        self.serving: RunningCell | None = None
        """For a task on a loop, the cell whose coroutines it awaits itself."""

    def yield_gil(self) -> None:
        """Let a woken thread run, but at most once a millisecond, or the two would do little but switch."""
        if (now := time.monotonic()) - self._yielded_at >= _MIN_YIELD_INTERVAL:
            self.has_woken, self._yielded_at = False, now
            time.sleep(0)

    def waiter(self) -> RunningCell | None:
        """Return the cell that is blocked when this thread blocks. An abandoned handler blocks no cell."""
        cell = self.cell
        return cell if cell is not None and (self in cell.active_threads or cell is self.acting_for) else None


class _PerThread(threading.local):
    def __init__(self) -> None:
        self.context = ThreadContext()


thread = _PerThread()
