"""A clock that moves only when told. Any thread may set an alarm; the thread that moves the clock rings them."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable
from datetime import UTC, datetime, timedelta

from tutela.actors.thread_context import thread
from tutela.core.checks import Duration, bad_option, seconds
from tutela.core.clock import Alarm, TimerHeap
from tutela.core.errors import DeadlockError, Timeout

_ROUNDING = 1e-6
_PATIENCE = 120.0
_FIRST_DATE, _LAST_DATE = (datetime(year, 1, 1, tzinfo=UTC).timestamp() for year in (1, 9999))


class ManualClock:
    """For `Instance(clock=...)`. It drives timers, backoff and idle timeouts; a running action's timeout stays real."""

    def __init__(self, start: datetime | str | float = "2030-01-01T00:00:00Z") -> None:
        self._wall_at_zero = _timestamp(start)
        self._elapsed = 0.0
        self._lock = threading.Lock()
        self._by_elapsed, self._by_wall = TimerHeap(), TimerHeap()
        self._waits_for_quiet: list[Callable[[float], bool]] = []

    def now(self) -> datetime:
        return datetime.fromtimestamp(self.time(), UTC)

    def advance(self, duration: Duration, *, wait: bool = True) -> None:
        """Fire what falls due, in order, and return when the work that it caused is done.

        Work that is under way finishes first. With `wait=False` nothing is waited for, so a deadline can pass while a
        step is running.
        """
        amount = seconds("the time to advance", duration)
        if not _is_a_date(self.time() + amount):
            raise bad_option("the time to advance", "within the calendar", amount)
        end = self._elapsed + amount
        settle = self._settle if wait else lambda: None
        settle()
        while alarms := self._step_towards(end):
            for alarm in alarms:
                alarm.ring()
            settle()

    def jump(self, duration: Duration) -> None:
        """Move the wall clock alone, forwards or back, as a suspend or a clock step does."""
        amount = duration.total_seconds() if isinstance(duration, timedelta) else duration
        if not isinstance(amount, int | float) or not _is_a_date(self.time() + amount):
            raise bad_option("the time to jump", "seconds or a timedelta, within the calendar", amount)
        self._settle()
        self._wall_at_zero += amount
        self.advance(0)

    # What an instance uses.

    def time(self) -> float:
        return self._wall_at_zero + self._elapsed

    def monotonic(self) -> float:
        return self._elapsed

    def call_later(self, delay: float, callback: Callable[[], object]) -> Alarm:
        with self._lock:
            return self._by_elapsed.add(self._elapsed + delay, callback)

    def call_at(self, wall: float, callback: Callable[[], object]) -> Alarm:
        with self._lock:
            return self._by_wall.add(wall, callback)

    def attach(self, wait_until_quiet: Callable[[float], bool]) -> None:
        self._waits_for_quiet.append(wait_until_quiet)

    def _step_towards(self, end: float) -> list[Alarm]:
        """Move to the next instant that has alarms, and return them; or move to the end."""
        with self._lock:
            due = min(self._by_elapsed.next_due(), self._by_wall.next_due() - self._wall_at_zero)
            self._elapsed = max(self._elapsed, min(due, end))
            alarms = []
            for agenda, now in ((self._by_elapsed, self._elapsed), (self._by_wall, self.time())):
                while agenda.next_due() <= now + _ROUNDING:
                    alarms.append(agenda.pop())
            return alarms

    def _settle(self) -> None:
        if thread.context.cell is not None:
            raise DeadlockError("an actor or a turn cannot move the clock: it would wait for itself to finish")
        if not all(wait(_PATIENCE) for wait in self._waits_for_quiet):
            raise Timeout(f"the instance was still working {_PATIENCE:g} real seconds after the clock moved")


def _timestamp(start: datetime | str | float) -> float:
    """A time with no zone is in UTC."""
    with contextlib.suppress(ValueError):
        moment = datetime.fromisoformat(start) if isinstance(start, str) else start
        if isinstance(moment, datetime):
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        if isinstance(moment, int | float) and not isinstance(moment, bool) and _is_a_date(moment):
            return float(moment)
    raise bad_option("start", "a datetime, ISO text or a timestamp", start)


def _is_a_date(timestamp: float) -> bool:
    return _FIRST_DATE <= timestamp <= _LAST_DATE
