"""Finds cycles among actors that wait for each other.

A cell's `waiting_on` is written by the thread that runs it, or by its parent while it is down. Its `awaiting` is
written by its event loop. The lock makes recording a wait and checking for a cycle one step.

An event loop's thread takes part too: a cell that is on a loop waits for that thread, which may itself be blocked.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from contextvars import ContextVar
from typing import Protocol, cast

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
    """A cell, as something that waits on futures and may owe others."""

    waiting_on: Awaited | None
    awaiting: list[Awaited] | None

    @property
    def runtime(self) -> RuntimeState: ...
    @property
    def actor(self) -> object: ...
    @property
    def label(self) -> str: ...
    def dead_error(self, what: str = ...) -> ActorDeadError: ...


class Awaiter(Protocol):
    """An actor, as its coroutines and the tasks that they start see it."""

    def begin_await(self, futures: list[Awaited]) -> Callable[[], object] | None: ...


awaiter: ContextVar[Awaiter | None] = ContextVar("tutela.awaiter", default=None)
"""The actor to tell of each `await` of a future. It is set in the context of an actor that has run a coroutine."""


class LoopWaiter:
    """The thread of an event loop. While it blocks, no actor on that loop makes progress."""

    label = "the event loop"
    awaiting = None

    def __init__(self) -> None:
        self.waiting_on: Awaited | None = None
        self.progress: Awaited = _Progress(cast("Waiter", self))
        """What every cell on the loop waits for."""


class _Progress:
    """An edge to an event loop's thread, which is never done."""

    def __init__(self, loop: Waiter) -> None:
        self._cell: Waiter | None = loop

    def done(self) -> bool:
        return False

    def try_set(self, value: object, error: BaseException | None = None) -> bool:
        return False


def begin(waiter: Waiter, future: Awaited) -> None:
    """Record that `waiter` blocks on `future`, unless that closes a cycle."""
    with _lock:
        source = future._cell  # it usually waits on nothing, and then no search is needed
        may_cycle = source is not None and (source is waiter or source.waiting_on or source.awaiting)
        if may_cycle and (cycle := _find_cycle(waiter, future)):
            raise _cycle_error(waiter, cycle)
        waiter.waiting_on = future


def begin_await(waiter: Waiter, edges: list[Awaited], futures: list[Awaited]) -> None:
    """Add futures to `edges`, which is the waiter's `awaiting`, unless one of them closes a cycle."""
    with _lock:
        for future in futures:
            if cycle := _find_cycle(waiter, future):
                raise _cycle_error(waiter, cycle)
        edges.extend(futures)


def end_await(edges: list[Awaited], futures: list[Awaited]) -> None:
    """Undo `begin_await`."""
    for future in futures:
        edges.remove(future)


def block_loop(loop: LoopWaiter, future: Awaited) -> None:
    """Record that a loop's thread blocks on `future`, and raise if that needs the loop. The caller clears it."""
    with _lock:
        loop.waiting_on = future  # first, so that a cell that joins the loop during the search calls `fail_if_stuck`
        if cycle := _find_cycle(cast("Waiter", loop), future):
            raise _cycle_error(cast("Waiter", loop), cycle)


def fail_if_stuck(loop: LoopWaiter) -> None:
    """Fail the future that a loop's thread is blocked on, if a cell that has just joined the loop holds it up."""
    with _lock:
        future = loop.waiting_on
        cycle = _find_cycle(cast("Waiter", loop), future)
    if cycle and future is not None:
        future.try_set(None, _cycle_error(cast("Waiter", loop), cycle))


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
    reached: dict[Waiter, tuple[Awaited, Waiter | None]] = {}
    edges: list[tuple[Awaited | None, Waiter | None]] = [(awaited, None)]
    while edges:
        edge, source = edges.pop()
        # A cell that is reached twice may be in a cycle among others, which its own members will find.
        if edge is None or (cell := edge._cell) is None or edge.done() or cell in reached:
            continue
        reached[cell] = edge, source
        if cell is waiter:
            return _path_to(waiter, reached)
        edges.append((cell.waiting_on, cell))
        if awaiting := cell.awaiting:
            edges.extend((each, cell) for each in awaiting[:])
    return None


def _path_to(last: Waiter | None, reached: dict[Waiter, tuple[Awaited, Waiter | None]]) -> dict[Waiter, Awaited]:
    path = []
    while last is not None:
        edge, source = reached[last]
        path.append((last, edge))
        last = source
    return dict(reversed(path))


def _cycle_error(waiter: Waiter, cycle: dict[Waiter, Awaited]) -> ActorDeadError | DeadlockError:
    """Build the error for a cycle. If a member is down, the error is that actor's `ActorDeadError`."""
    names = [link.label for link in (waiter, *cycle)]
    if any(isinstance(link, LoopWaiter) for link in cycle):
        return DeadlockError(
            f"a blocking call on the event loop waits for an async actor that runs on it: {' -> '.join(names)}; "
            "there, pass `block=False` and `await` the future, as in `await ref.ask(message, block=False)`",
            {"cycle": names},
        )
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
