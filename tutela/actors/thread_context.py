"""What the calling thread is doing, and which instance a call belongs to."""

from __future__ import annotations

import importlib
import sys
import threading
import time
from collections.abc import Callable
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tutela.actors.cell import Cell
    from tutela.actors.dispatcher import Dispatcher
    from tutela.actors.ref import ActorRef
    from tutela.actors.runtime import Runtime

_GIVE_WAY_EVERY = 0.001
_TOP_LAYER = "tutela.instance"
"""Named and not imported, since it is above this one, and a program may not have needed it yet."""


class ThreadContext:
    """Only its own thread writes to it."""

    __slots__ = ("cell", "dispatcher", "nesting", "scope", "deputy_of", "export", "has_woken", "_gave_way_at")

    def __init__(self) -> None:
        self.cell: Cell | None = None
        self.dispatcher: Dispatcher | None = None
        self.nesting = 0
        """How many waiting actors have lent this thread to the one they ask."""
        self.scope: Any = None
        """The inline action that is running, for the calls it makes to inherit from."""
        self.deputy_of: Cell | None = None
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
        return cell if cell is not None and (self in cell.active_threads or cell is self.deputy_of) else None


class _PerThread(threading.local):
    def __init__(self) -> None:
        self.context = ThreadContext()


thread = _PerThread()

enclosing: ContextVar[tuple[Runtime, ...]] = ContextVar("tutela.enclosing", default=())
"""The runtimes of the open `with` blocks, innermost last."""

linked_to_host: Callable[[], Runtime] | None = None
"""In a worker or a process actor: gives the runtime that passes calls on to the host."""


def current_runtime() -> Runtime:
    this_thread = thread.context
    if this_thread.scope is not None:
        return this_thread.scope.runtime  # type: ignore[no-any-return]
    if this_thread.cell is not None:
        return this_thread.cell.runtime
    for runtime in reversed(enclosing.get()):
        if not runtime.closed:
            return runtime
    if linked_to_host is not None:
        return linked_to_host()
    top = importlib.import_module(_TOP_LAYER)
    return top.implicit_runtime()  # type: ignore[no-any-return]


def on_event_loop() -> bool:
    asyncio = sys.modules.get("asyncio")  # not imported here: it would add 20 ms to every start
    return asyncio is not None and asyncio._get_running_loop() is not None
