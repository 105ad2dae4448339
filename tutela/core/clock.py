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


class Agenda:
    """Alarms in the order they fall due. The caller provides the lock."""

    def __init__(self) -> None:
        self._heap: list[tuple[float, int, Alarm]] = []
        self._order = itertools.count()
        self._sweep_at = 64

    def add(self, due: float, alarm: Alarm) -> None:
        if len(self._heap) >= self._sweep_at:
            # Cancelled alarms would otherwise pile up until their time comes.
            self._heap = [entry for entry in self._heap if entry[2].callback is not None]
            heapq.heapify(self._heap)
            self._sweep_at = 2 * len(self._heap) + 64
        heapq.heappush(self._heap, (due, next(self._order), alarm))

    def next_due(self) -> float:
        while self._heap and self._heap[0][2].callback is None:
            heapq.heappop(self._heap)
        return self._heap[0][0] if self._heap else math.inf

    def pop(self) -> Alarm:
        return heapq.heappop(self._heap)[2]


class SystemClock:
    def __init__(self, name: str) -> None:
        self._agenda = Agenda()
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
        alarm, due = Alarm(callback), time.monotonic() + delay
        with self._changed:
            self._agenda.add(due, alarm)
            if due < self._wakes_at:
                self._changed.notify()
        return alarm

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
                self._wakes_at = self._agenda.next_due()
                wait = self._wakes_at - time.monotonic()
                if wait <= 0:
                    return self._agenda.pop()
                self._changed.wait(min(wait, 3600))
        return None
