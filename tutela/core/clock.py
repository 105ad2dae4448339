"""Clocks, and the alarms that they ring.

Any thread may set or cancel an alarm. `SystemClock` rings alarms on its own thread, so a callback must not block. Its
condition guards both of its heaps.
"""

from __future__ import annotations

import heapq
import itertools
import math
import threading
import time
from collections.abc import Callable
from typing import Protocol, runtime_checkable

from tutela.core.log import log

_WALL_POLL_INTERVAL = 1.0
"""Seconds between polls of the wall clock, which may be set to another time while the clock's thread sleeps."""


class Alarm:
    """A callback that a clock will call once, unless the alarm is cancelled first."""

    __slots__ = ("callback",)

    def __init__(self, callback: Callable[[], object]) -> None:
        self.callback: Callable[[], object] | None = callback

    def cancel(self) -> None:
        """Keep the callback from being called. This has no effect once the alarm has begun to ring."""
        self.callback = None

    def ring(self) -> None:
        """Call the callback, unless it was cancelled or called before. An exception from it is logged."""
        callback, self.callback = self.callback, None
        if callback is not None:
            try:
                callback()
            except Exception:
                log.exception("an alarm's callback failed")


@runtime_checkable
class Clock(Protocol):
    """The source of time for an instance's timers, jobs and backoff.

    An instance uses real time unless it is given a `clock`, such as `tutela.testing.ManualClock`. Any thread may call
    these methods.
    """

    def time(self) -> float:
        """Return the wall-clock time, in seconds since the epoch."""

    def monotonic(self) -> float:
        """Return the seconds since an arbitrary start. Setting the wall clock does not affect this value."""

    def call_later(self, delay: float, callback: Callable[[], object]) -> Alarm:
        """Call a function once, after a delay.

        Args:
            delay: The seconds to wait, as `monotonic` counts them.
            callback: A function of no arguments. It must not block.

        Returns:
            An alarm with a `cancel()` method.
        """

    def call_at(self, wall: float, callback: Callable[[], object]) -> Alarm:
        """Call a function once, when the wall clock reaches a time or is set past it.

        Args:
            wall: The time, in seconds since the epoch.
            callback: A function of no arguments. It must not block.

        Returns:
            An alarm with a `cancel()` method.
        """

    def attach(self, wait_until_quiet: Callable[[float], bool]) -> None:
        """Tell the clock that an instance has begun to use it.

        Args:
            wait_until_quiet: A function that waits, for at most the given seconds, until the instance has no work
                running, and returns whether it got there. A manual clock calls it before and after it moves.
        """


class TimerHeap:
    """A heap of alarms, ordered by due time and then by creation. The caller provides the lock."""

    def __init__(self) -> None:
        self._heap: list[tuple[float, int, Alarm]] = []
        self._order = itertools.count()
        self._sweep_at = 64

    def add(self, due: float, callback: Callable[[], object]) -> Alarm:
        """Add an alarm and return it."""
        alarm = Alarm(callback)
        if len(self._heap) >= self._sweep_at:
            # Cancelled alarms would otherwise pile up until their time comes.
            self._heap = [entry for entry in self._heap if entry[2].callback is not None]
            heapq.heapify(self._heap)
            self._sweep_at = 2 * len(self._heap) + 64
        heapq.heappush(self._heap, (due, next(self._order), alarm))
        return alarm

    def next_due(self) -> float:
        """Return the due time of the first alarm that is not cancelled, or `math.inf` if there is none."""
        while self._heap and self._heap[0][2].callback is None:
            heapq.heappop(self._heap)
        return self._heap[0][0] if self._heap else math.inf

    def pop(self) -> Alarm:
        """Remove and return the first alarm. Call `next_due` first, which discards cancelled ones."""
        return heapq.heappop(self._heap)[2]


class SystemClock:
    """The `Clock` of real time. It rings alarms on a thread of its own."""

    def __init__(self, name: str) -> None:
        self._by_monotonic, self._by_wall = TimerHeap(), TimerHeap()
        self._changed = threading.Condition(threading.Lock())
        self._wakes_at = math.inf
        self._closed = False
        self._thread = threading.Thread(target=self._ring_alarms, name=f"tutela-{name}-clock", daemon=True)
        self._thread.start()

    def time(self) -> float:
        return time.time()

    def monotonic(self) -> float:
        return time.monotonic()

    def call_later(self, delay: float, callback: Callable[[], object]) -> Alarm:
        due = time.monotonic() + delay
        with self._changed:
            if due < self._wakes_at:
                self._changed.notify()
            return self._by_monotonic.add(due, callback)

    def call_at(self, wall: float, callback: Callable[[], object]) -> Alarm:
        with self._changed:
            if time.monotonic() + min(wall - time.time(), _WALL_POLL_INTERVAL) < self._wakes_at:
                self._changed.notify()
            return self._by_wall.add(wall, callback)

    def attach(self, wait_until_quiet: Callable[[float], bool]) -> None:
        """Do nothing: real time does not wait for an instance's work."""

    def close(self) -> None:
        """Stop the clock's thread. Pending alarms never ring."""
        with self._changed:
            self._closed = True
            self._changed.notify()
        self._thread.join(1)

    def _ring_alarms(self) -> None:
        while (alarm := self._next_alarm()) is not None:
            alarm.ring()

    def _next_alarm(self) -> Alarm | None:
        """Sleep until an alarm is due and return it. Return None once the clock is closed."""
        with self._changed:
            while not self._closed:
                now = time.monotonic()
                by_monotonic, by_wall = self._by_monotonic.next_due() - now, self._by_wall.next_due() - time.time()
                if min(by_monotonic, by_wall) <= 0:
                    return (self._by_wall if by_wall < by_monotonic else self._by_monotonic).pop()
                wait = min(by_monotonic, by_wall, 3600 if by_wall == math.inf else _WALL_POLL_INTERVAL)
                self._wakes_at = now + wait
                self._changed.wait(wait)
        return None


class SilentClock:
    """A `Clock` that tells real time but has no thread, so its alarms never ring."""

    monotonic = staticmethod(time.monotonic)
    time = staticmethod(time.time)

    def call_later(self, delay: float, callback: Callable[[], object]) -> Alarm:
        return Alarm(callback)

    def call_at(self, wall: float, callback: Callable[[], object]) -> Alarm:
        return Alarm(callback)

    def attach(self, wait_until_quiet: Callable[[float], bool]) -> None:
        pass
