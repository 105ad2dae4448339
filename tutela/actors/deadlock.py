"""Finds cycles among actors that wait for each other.

A cell's `waiting_on` is written by the thread that runs it, or by its parent while it is down. The lock makes recording
a wait and checking for a cycle one step.
"""

from __future__ import annotations

import os
import threading
from typing import Protocol

from tutela.core.errors import ActorDeadError, DeadlockError

_lock = threading.Lock()  # one for the process, since a cycle may cross instances


class Awaited(Protocol):
    """A future, as an edge from the cell that waits on it to the cell that must complete it."""

    _cell: Waiter | None

    def done(self) -> bool: ...
    def try_set(self, value: object, error: BaseException | None = None) -> bool: ...


class RuntimeState(Protocol):
    """The part of a runtime that tells a waiter whether a reply can still come."""

    forked: bool

    def check_open(self) -> None: ...


class Waiter(Protocol):
    """A cell, as something that waits on one future and may owe others."""

    waiting_on: Awaited | None

    @property
    def runtime(self) -> RuntimeState: ...
    @property
    def actor(self) -> object: ...
    @property
    def label(self) -> str: ...
    def dead_error(self, what: str = ...) -> ActorDeadError: ...


def begin(waiter: Waiter, future: Awaited) -> None:
    """Record that `waiter` blocks on `future`, unless that closes a cycle."""
    with _lock:
        source = future._cell  # it usually waits on nothing, and then no search is needed
        if source is not None and (source is waiter or source.waiting_on) and (cycle := _find_cycle(waiter, future)):
            raise _cycle_error(waiter, cycle)
        waiter.waiting_on = future


def block_on(delay: Awaited, by: Waiter) -> None:
    """Record that the cells that wait on `delay` stay down until `by` has stopped or started.

    If `by` is already blocked on one of those cells, that wait is failed, since it could never end.
    """
    with _lock:
        delay._cell = by
        cycle = _find_cycle(by, by.waiting_on)
    if cycle:
        waits = list(cycle.values())
        if delay in waits[1:]:
            waits[waits.index(delay) - 1].try_set(None, _cycle_error(by, cycle))


def _find_cycle(waiter: Waiter, awaited: Awaited | None) -> dict[Waiter, Awaited] | None:
    """Return the cells on a path from `awaited` back to `waiter`, each with the future it owes, or None."""
    chain: dict[Waiter, Awaited] = {}
    while awaited is not None and (cell := awaited._cell) is not None and not awaited.done():
        if cell in chain:  # a cycle among others, which its own members will find
            break
        chain[cell] = awaited
        if cell is waiter:
            return chain
        awaited = cell.waiting_on
    return None


def _cycle_error(waiter: Waiter, cycle: dict[Waiter, Awaited]) -> ActorDeadError | DeadlockError:
    """Build the error for a cycle. If a member is down, the error is that actor's `ActorDeadError`."""
    names = [link.label for link in (waiter, *cycle)]
    for link in cycle:
        if link.actor is None:
            return link.dead_error(f"is down, and stays so while {waiter} waits for it")
    return DeadlockError(f"these actors would wait for ever: {' -> '.join(names)}", {"cycle": names})


def _renew_lock() -> None:
    """Replace the lock in a forked child, since another thread may have held it at the fork."""
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)
