"""Finds the instance that a call such as `tutela.run` or `Actor.start` belongs to."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar

from tutela.actors.runtime import Runtime
from tutela.actors.thread_context import thread
from tutela.core import implicit

enclosing: ContextVar[tuple[Runtime, ...]] = ContextVar("tutela.enclosing", default=())
"""The runtimes of the open `with` blocks, innermost last."""

linked_to_host: Callable[[], Runtime] | None = None
"""Returns the runtime that forwards calls to the host. It is set only in a worker or a process actor."""


def current_runtime() -> Runtime:
    """Return the runtime of the running action or actor, else the innermost `with` block, the host or the default."""
    # The lower modules know a runtime only by a protocol. The ignores stand for casts, which would each cost a call.
    this_thread = thread.context
    if this_thread.scope is not None:
        return this_thread.scope.runtime  # type: ignore[no-any-return]
    if this_thread.cell is not None:
        return this_thread.cell.runtime  # type: ignore[return-value]
    for runtime in reversed(enclosing.get()):
        if not runtime.closed:
            return runtime
    if linked_to_host is not None:
        return linked_to_host()
    return implicit.runtime()  # type: ignore[return-value]
