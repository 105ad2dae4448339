"""Counts the attempts of stored work as workers become ready for them. Each monitor has one `AttemptCounter`.

Everything here runs on the pool's thread, except `watch`.
"""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Callable

from tutela.actors.future_runner import all_of, run_generator
from tutela.core.clock import Clock
from tutela.exec.admission import COMMIT_LIMIT
from tutela.exec.pool.attempt import Attempt

WITHDRAW_AFTER = 0.05
"""Seconds for which an attempt that has been counted may wait for a worker before its count is withdrawn."""


class AttemptCounter:
    def __init__(
        self, clock: Clock, command: Callable[[Callable[[], object]], None], requeue: Callable[[list[Attempt]], None]
    ) -> None:
        """`command` runs a function on the pool's thread, and `requeue` puts attempts first in their queue."""
        self._clock = clock
        self._command = command
        self._requeue = requeue
        self._counted: deque[tuple[float, Attempt]] = deque()
        """The attempts that were already counted when they were queued, each with that time."""
        self._overdue: list[Attempt] = []
        self._pending: set[Callable[[], None]] = set()
        """For each count that is awaited, the function that stops waiting for it."""

    def watch(self, attempt: Attempt) -> None:
        """Note that an attempt which has been counted is being queued."""
        self._counted.append((attempt.queued_at, attempt))

    def withdraw_waiting(self) -> float:
        """Withdraw the counts of the attempts that turned out to have to wait. Return when to look again."""
        now = time.monotonic()
        while self._counted:
            queued_at, attempt = self._counted[0]
            if attempt.queued and not attempt.ended and attempt.queued_at == queued_at and not attempt.is_counting:
                if now < queued_at + WITHDRAW_AFTER:
                    return queued_at + WITHDRAW_AFTER
                assert attempt.log is not None
                attempt.log.withdraw()
            self._counted.popleft()
        return math.inf

    def is_store_stuck(self) -> bool:
        """Return True while a count is overdue. More attempts would then only keep workers from other calls."""
        if self._overdue:
            self._overdue = [attempt for attempt in self._overdue if attempt.is_counting and not attempt.ended]
        return bool(self._overdue)

    def give_up_all(self) -> None:
        """Stop waiting for counts, so that the workers which are kept for them are handed back."""
        for give_up in list(self._pending):
            give_up()

    def count(self, attempts: list[Attempt], then: Callable[[list[Attempt]], None]) -> None:
        """Count the attempts, and call `then` once, with those that may begin. It gets none if the store is slow."""
        is_late = False

        def give_up() -> None:
            nonlocal is_late
            if give_up in self._pending:
                self._pending.remove(give_up)
                is_late = True
                self._overdue += attempts
                then([])

        def on_counted() -> None:
            self._pending.discard(give_up)
            alarm.cancel()
            for attempt in attempts:
                attempt.is_counting = False
            waiting = [attempt for attempt in attempts if not attempt.ended]
            if is_late or any(attempt.abort_error is not None for attempt in waiting):
                self._requeue(waiting)
                waiting = []
            if not is_late:
                then(waiting)

        counts = [attempt.log.count() for attempt in attempts if attempt.log is not None and not attempt.log.is_counted]
        for attempt in attempts:
            attempt.is_counting = True
        self._pending.add(give_up)
        alarm = self._clock.call_later(COMMIT_LIMIT, lambda: self._command(give_up))
        run_generator(all_of(counts)).add_done_callback(lambda _: self._command(on_counted))
