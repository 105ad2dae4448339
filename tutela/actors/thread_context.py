"""What the calling thread is doing, and which instance a call belongs to."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tutela.actors.cell import Cell
    from tutela.actors.dispatcher import Dispatcher
    from tutela.actors.ref import ActorRef

_GIVE_WAY_EVERY = 0.001


class ThreadContext:
    """Only its own thread writes to it."""

    __slots__ = ("cell", "dispatcher", "nesting", "scope", "acting_for", "export", "has_woken", "_gave_way_at")

    def __init__(self) -> None:
        self.cell: Cell | None = None
        self.dispatcher: Dispatcher | None = None
        self.nesting = 0
        """How many waiting actors have lent this thread to the one they ask."""
        self.scope: Any = None
        """The inline action that is running, for the calls it makes to inherit from."""
        self.acting_for: Cell | None = None
        """The process actor whose handler is waiting for what this thread does."""
        self.export: Callable[[ActorRef[Any]], Any] | None = None
        """How to pickle a ref, while a value is being encoded for a process actor."""
        self.has_woken = False
        """It has woken another thread, which may still be waiting for the interpreter."""
        self._gave_way_at = 0.0

    def give_way(self) -> None:
        """Let the woken thread run. Not too often, or it and this one would do little but change places."""
        if (now := time.monotonic()) - self._gave_way_at >= _GIVE_WAY_EVERY:
            self.has_woken, self._gave_way_at = False, now
            time.sleep(0)

    def waiter(self) -> Cell | None:
        """The cell that is held up when this thread blocks. A handler that was given up holds up nobody."""
        cell = self.cell
        return cell if cell is not None and (self in cell.active_threads or cell is self.acting_for) else None


class _PerThread(threading.local):
    def __init__(self) -> None:
        self.context = ThreadContext()


thread = _PerThread()
