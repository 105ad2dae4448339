"""Finding waits that can never end.

A running actor writes its own `waiting_on`, and its family does while it is down. The lock makes write-and-check one
step.
"""

from __future__ import annotations

import os
import threading
from typing import TYPE_CHECKING, Any

from tutela.core.errors import ActorDeadError, DeadlockError

if TYPE_CHECKING:
    from tutela.actors.cell import Cell
    from tutela.actors.future import Future

_lock = threading.Lock()  # one for the process, since a cycle may cross instances


def begin(waiter: Cell, future: Future[Any]) -> None:
    """Record that `waiter` blocks on `future`, unless that closes a cycle."""
    with _lock:
        source = future._cell  # most are waiting on nothing, which saves the walk
        if source is not None and (source is waiter or source.waiting_on) and (cycle := _way_back(waiter, future)):
            raise _deadlock(waiter, cycle)
        waiter.waiting_on = future


def hold_up(delay: Future[Any], by: Cell) -> None:
    """Record that the cells that wait on `delay` stay down until `by` has stopped or started.

    If `by` is already blocked on one of them, that wait fails.
    """
    with _lock:
        delay._cell = by
        cycle = _way_back(by, by.waiting_on)
    if cycle:
        waits = list(cycle.values())
        if delay in waits[1:]:
            waits[waits.index(delay) - 1].try_set(None, _deadlock(by, cycle))


def _way_back(waiter: Cell, awaited: Future[Any] | None) -> dict[Cell, Future[Any]] | None:
    """The cells between a wait and the waiter itself, each with the future that it owes."""
    chain: dict[Cell, Future[Any]] = {}
    while awaited is not None and (cell := awaited._cell) is not None and not awaited.done():
        if cell in chain:  # a cycle among others, which its own members will find
            break
        chain[cell] = awaited
        if cell is waiter:
            return chain
        awaited = cell.waiting_on
    return None


def _deadlock(waiter: Cell, cycle: dict[Cell, Future[Any]]) -> ActorDeadError | DeadlockError:
    names = [link.label for link in (waiter, *cycle)]
    for link in cycle:
        if link.actor is None:
            return link.dead_error(f"is down, and stays so while {waiter} waits for it")
    return DeadlockError(f"these actors would wait for ever: {' -> '.join(names)}", {"cycle": names})


def _renew_lock() -> None:
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)
