"""Finding waits that can never end. Each actor writes its own `waiting_on`; the lock makes write-and-check one step."""

from __future__ import annotations

import os
import threading
from typing import TYPE_CHECKING, Any

from tutela.core.errors import DeadlockError

if TYPE_CHECKING:
    from tutela.actors.cell import Cell
    from tutela.actors.future import Future

_lock = threading.Lock()  # one for the process, since a cycle may cross instances


def begin(waiter: Cell, future: Future[Any]) -> None:
    """Record that `waiter` blocks on `future`, unless that closes a cycle."""
    with _lock:
        chain = [waiter]
        awaited: Future[Any] | None = future
        while awaited is not None and (cell := awaited._source) is not None and not awaited._outcomes:
            chain.append(cell)
            if cell is waiter:
                names = [link.label for link in chain]
                raise DeadlockError(f"these actors would wait for ever: {' -> '.join(names)}", {"cycle": names})
            awaited = cell.waiting_on
        waiter.waiting_on = future


def _renew_lock() -> None:
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)
