"""Time and alarms.

Any thread may set or cancel an alarm. `SystemClock` rings them on its own thread, so a callback must not block.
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

_WALL_CHECK = 1.0
"""Seconds between looks at the wall clock, which may step while this thread sleeps."""


class Alarm:
    __slots__ = ("callback",)

    def __init__(self, callback: Callable[[], object]) -> None:
        self.callback: Callable[[], object] | None = callback

    def cancel(self) -> None:
        self.callback = None

    def ring(self) -> None:
        callback, self.callback = self.callback, None
        if callback is not None:
            try:
                callback()
            except Exception:
                log.exception("an alarm's callback failed")


@runtime_checkable
class Clock(Protocol):
    def time(self) -> float:
        """Seconds since the epoch, by the wall clock."""

    def monotonic(self) -> float: ...

    def call_later(self, delay: float, callback: Callable[[], object]) -> Alarm: ...

    def call_at(self, wall: float, callback: Callable[[], object]) -> Alarm:
        """When the wall clock shows that time or later, however it gets there."""

    def attach(self, wait_until_quiet: Callable[[float], bool]) -> None:
        """An instance has begun to use this clock."""


class TimerHeap:
    """Alarms in the order they fall due. The caller provides the lock."""

    def __init__(self) -> None:
        self._heap: list[tuple[float, int, Alarm]] = []
        self._order = itertools.count()
        self._sweep_at = 64

    def add(self, due: float, callback: Callable[[], object]) -> Alarm:
        alarm = Alarm(callback)
        if len(self._heap) >= self._sweep_at:
            # Cancelled alarms would otherwise pile up until their time comes.
            self._heap = [entry for entry in self._heap if entry[2].callback is not None]
            heapq.heapify(self._heap)
            self._sweep_at = 2 * len(self._heap) + 64
        heapq.heappush(self._heap, (due, next(self._order), alarm))
        return alarm

    def next_due(self) -> float:
        while self._heap and self._heap[0][2].callback is None:
            heapq.heappop(self._heap)
        return self._heap[0][0] if self._heap else math.inf

    def pop(self) -> Alarm:
        return heapq.heappop(self._heap)[2]


class SystemClock:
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
            if time.monotonic() + min(wall - time.time(), _WALL_CHECK) < self._wakes_at:
                self._changed.notify()
            return self._by_wall.add(wall, callback)

    def attach(self, wait_until_quiet: Callable[[float], bool]) -> None:
        """Real time waits for nobody."""

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify()
        self._thread.join(1)

    def _ring_alarms(self) -> None:
        while (alarm := self._next_alarm()) is not None:
            alarm.ring()

    def _next_alarm(self) -> Alarm | None:
        with self._changed:
            while not self._closed:
                now = time.monotonic()
                by_monotonic, by_wall = self._by_monotonic.next_due() - now, self._by_wall.next_due() - time.time()
                if min(by_monotonic, by_wall) <= 0:
                    return (self._by_wall if by_wall < by_monotonic else self._by_monotonic).pop()
                wait = min(by_monotonic, by_wall, 3600 if by_wall == math.inf else _WALL_CHECK)
                self._wakes_at = now + wait
                self._changed.wait(wait)
        return None


class SilentClock:
    """Real time, with alarms that never ring."""

    monotonic = staticmethod(time.monotonic)
    time = staticmethod(time.time)

    def call_later(self, delay: float, callback: Callable[[], object]) -> Alarm:
        return Alarm(callback)

    def call_at(self, wall: float, callback: Callable[[], object]) -> Alarm:
        return Alarm(callback)

    def attach(self, wait_until_quiet: Callable[[float], bool]) -> None:
        pass
