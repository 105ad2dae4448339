"""A clock that moves only when told.

Any thread may set an alarm, and the lock guards the alarms. The thread that moves the clock fires them.
"""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import Literal, overload

from tutela.actors.background import in_thread
from tutela.actors.future import Future
from tutela.actors.thread_context import thread
from tutela.core.checks import Duration, bad_option, seconds
from tutela.core.clock import Alarm, TimerHeap
from tutela.core.errors import DeadlockError, Timeout

_ROUNDING = 1e-6
_QUIET_TIMEOUT = 120.0
_FIRST_DATE, _LAST_DATE = (datetime(year, 1, 1, tzinfo=UTC).timestamp() for year in (1, 9999))


class ManualClock:
    """A clock that stands still until a test moves it. Pass it as `Instance(clock=...)`.

    It drives timers, backoff and idle timeouts. A running action's timeout stays real.

    Args:
        start: The first time: a `datetime`, ISO text or a timestamp. One with no zone is in UTC.

    Raises:
        ConfigurationError: `start` is not a time.
    """

    def __init__(self, start: datetime | str | float = "2030-01-01T00:00:00Z") -> None:
        self._wall_at_zero = _timestamp(start)
        self._elapsed = 0.0
        self._lock = threading.Lock()
        self._by_elapsed, self._by_wall = TimerHeap(), TimerHeap()
        self._waits_for_quiet: list[Callable[[float], bool]] = []

    def now(self) -> datetime:
        """Return the time, in UTC."""
        return datetime.fromtimestamp(self.time(), UTC)

    @overload
    def advance(self, duration: Duration, *, wait: bool = True, block: Literal[True] = True) -> None: ...
    @overload
    def advance(self, duration: Duration, *, wait: bool = True, block: Literal[False]) -> Future[None]: ...
    def advance(self, duration: Duration, *, wait: bool = True, block: bool = True) -> Future[None] | None:
        """Move time forward, and fire what falls due, in order.

        Args:
            duration: Seconds or a `timedelta`.
            wait: With True, running work finishes before the clock moves, and so does the work that each alarm causes.
                With False nothing is waited for, so a deadline can pass while a step is running.
            block: False to get a future, which can also be awaited.

        Returns:
            None, or a future if `block` is False.

        Raises:
            ConfigurationError: The duration is negative, or goes beyond the calendar.
            DeadlockError: An actor or a turn called this, and would wait for itself.
            Timeout: The instance was still working after 120 real seconds.
        """
        amount = seconds("the time to advance", duration)
        if not _is_a_date(self.time() + amount):
            raise bad_option("the time to advance", "within the calendar", amount)
        if not block:
            if wait:
                _refuse_in_actor()
            return in_thread("clock", lambda: self.advance(amount, wait=wait))
        end = self._elapsed + amount
        wait_for_work = self._wait_for_instances if wait else lambda: None
        wait_for_work()
        while alarms := self._move_towards(end):
            for alarm in alarms:
                alarm.ring()
            wait_for_work()
        return None

    @overload
    def jump(self, duration: Duration, *, block: Literal[True] = True) -> None: ...
    @overload
    def jump(self, duration: Duration, *, block: Literal[False]) -> Future[None]: ...
    def jump(self, duration: Duration, *, block: bool = True) -> Future[None] | None:
        """Move the wall clock alone, as a suspend or a change of the system's time does, and fire what falls due.

        Args:
            duration: Seconds or a `timedelta`. A negative one moves the clock back.
            block: False to get a future, which can also be awaited.

        Returns:
            None, or a future if `block` is False.

        Raises:
            ConfigurationError: The duration is not a number, or goes beyond the calendar.
            DeadlockError: An actor or a turn called this, and would wait for itself.
            Timeout: The instance was still working after 120 real seconds.
        """
        amount = duration.total_seconds() if isinstance(duration, timedelta) else duration
        if not isinstance(amount, int | float) or not _is_a_date(self.time() + amount):
            raise bad_option("the time to jump", "seconds or a timedelta, within the calendar", amount)
        if not block:
            _refuse_in_actor()
            return in_thread("clock", lambda: self.jump(amount))
        self._wait_for_instances()
        self._wall_at_zero += amount
        return self.advance(0)

    # An instance calls the methods below.

    def time(self) -> float:
        """Return the wall time, in seconds since 1970."""
        return self._wall_at_zero + self._elapsed

    def monotonic(self) -> float:
        """Return the seconds that the clock has been advanced. `jump` does not change them."""
        return self._elapsed

    def call_later(self, delay: float, callback: Callable[[], object]) -> Alarm:
        """Set an alarm by the monotonic time.

        Args:
            delay: Seconds from now.
            callback: Runs on the thread that moves the clock.

        Returns:
            The alarm, which has `cancel()`.
        """
        with self._lock:
            return self._by_elapsed.add(self._elapsed + delay, callback)

    def call_at(self, wall: float, callback: Callable[[], object]) -> Alarm:
        """Set an alarm by the wall time.

        Args:
            wall: Seconds since 1970.
            callback: Runs on the thread that moves the clock.

        Returns:
            The alarm, which has `cancel()`.
        """
        with self._lock:
            return self._by_wall.add(wall, callback)

    def attach(self, wait_until_quiet: Callable[[float], bool]) -> None:
        """Register an instance, so that moving the clock waits for its work.

        Args:
            wait_until_quiet: Takes a timeout in real seconds, and returns whether the instance became idle within it.
        """
        self._waits_for_quiet.append(wait_until_quiet)

    def _move_towards(self, end: float) -> list[Alarm]:
        """Move to the next instant that has alarms, and return them; or move to the end."""
        with self._lock:
            due = min(self._by_elapsed.next_due(), self._by_wall.next_due() - self._wall_at_zero)
            self._elapsed = max(self._elapsed, min(due, end))
            alarms = []
            for heap, now in ((self._by_elapsed, self._elapsed), (self._by_wall, self.time())):
                while heap.next_due() <= now + _ROUNDING:
                    alarms.append(heap.pop())
            return alarms

    def _wait_for_instances(self) -> None:
        _refuse_in_actor()
        if not all(wait(_QUIET_TIMEOUT) for wait in self._waits_for_quiet):
            raise Timeout(f"the instance was still working {_QUIET_TIMEOUT:g} real seconds after the clock moved")


def _refuse_in_actor() -> None:
    if thread.context.cell is not None:
        raise DeadlockError("an actor or a turn cannot move the clock: it would wait for itself to finish")


def _timestamp(start: datetime | str | float) -> float:
    """Return `start` as seconds since 1970. A time with no zone is read as UTC."""
    with contextlib.suppress(ValueError):
        moment = datetime.fromisoformat(start) if isinstance(start, str) else start
        if isinstance(moment, datetime):
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        if isinstance(moment, int | float) and not isinstance(moment, bool) and _is_a_date(moment):
            return float(moment)
    raise bad_option("start", "a datetime, ISO text or a timestamp", start)


def _is_a_date(timestamp: float) -> bool:
    return _FIRST_DATE <= timestamp <= _LAST_DATE
