"""Keeps the attempts of stored work from being counted long before they begin. Any thread may call.

A crash uses up every attempt that has been counted, so no more may be counted than can start.
"""

from __future__ import annotations

import contextlib
import threading
import time
from collections import deque

from tutela.actors.future import Future
from tutela.core.clock import Clock

COMMIT_LIMIT = 1.0
"""Seconds for which a worker, or the turn of an inline action, is kept for an attempt whose count is being stored."""


class Promises:
    """The starts that were promised to tasks whose launching commits are under way.

    A promise lapses by itself, because its commit may fail. Two threads may both get the last free start. The pool
    then withdraws the count of the attempt that has to wait.
    """

    __slots__ = ("_made_at",)

    def __init__(self) -> None:
        self._made_at: deque[float] = deque()

    def make(self, free: float) -> bool:
        """Promise a start, unless that many are promised already."""
        now = time.monotonic()
        with contextlib.suppress(IndexError):
            while self._made_at and self._made_at[0] < now - COMMIT_LIMIT:
                self._made_at.popleft()
        if len(self._made_at) >= free:
            return False
        self._made_at.append(now)
        return True

    def redeem(self) -> None:
        """Note that a task has come for its start."""
        if self._made_at:
            with contextlib.suppress(IndexError):
                self._made_at.popleft()


class InlineGate:
    """Lets one inline attempt at a time be counted.

    The thread that commits the count is then free to run the action. If many were counted together, all but a few
    would wait for a thread.
    """

    def __init__(self, clock: Clock) -> None:
        self.promises = Promises()
        self._clock = clock
        self._tickets: dict[Future[None], None] = {}
        """The first is that of the attempt which is being counted."""
        self._lock = threading.Lock()

    def is_free(self) -> bool:
        return not self._tickets

    def enter(self) -> Future[None]:
        """Return a ticket, which is settled when the caller's turn has come. The caller must `leave` in any case."""
        ticket: Future[None] = Future()
        with self._lock:
            self._tickets[ticket] = None
            is_first = len(self._tickets) == 1
        if is_first:
            self._admit(ticket)
        return ticket

    def leave(self, ticket: Future[None]) -> None:
        with self._lock:
            was_first = next(iter(self._tickets), None) is ticket
            self._tickets.pop(ticket, None)
            following = next(iter(self._tickets), None) if was_first else None
        if following is not None:
            self._admit(following)

    def _admit(self, ticket: Future[None]) -> None:
        self._clock.call_later(COMMIT_LIMIT, lambda: self.leave(ticket))  # One stuck commit must not stop the others.
        ticket.try_set(None)
