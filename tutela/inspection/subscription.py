"""A bounded buffer of bus events for one reader.

Any publishing thread appends, and one reader takes. A buffer that fills is detached from the bus, so that it holds no
more memory and no events are built for it. It is attached again once the reader has caught up. The lock makes detaching
and attaching atomic.
"""

from __future__ import annotations

import threading
from collections import deque
from typing import Any

from tutela.actors.dead_letters import without_payload
from tutela.core.bus import Bus
from tutela.core.jsonable import jsonable
from tutela.core.patterns import Pattern
from tutela.core.signal import Signal

BACKLOG = 4096
GAP = "tutela.stream.gap"
_MAX_BATCH = 256


class EventBuffer:
    """Holds the events that match a pattern until its reader takes them."""

    def __init__(self, bus: Bus, pattern: Pattern) -> None:
        self._bus = bus
        self._pattern = pattern
        self._signals: deque[Signal] = deque()
        self._behind = False
        self._closed = False
        self._lock = threading.Lock()
        bus.attach(pattern, self._keep)

    def has_events(self) -> bool:
        return bool(self._signals) or self._behind

    def take(self) -> list[dict[str, Any]]:
        """Return the next batch as CloudEvents. A `GAP` event marks the place where events were missed."""
        signals = [self._signals.popleft() for _ in range(min(len(self._signals), _MAX_BATCH))]
        with self._lock:
            if self._behind and not self._signals and not self._closed:
                signals.append(Signal(GAP, {"reason": f"this reader fell {BACKLOG:,} events behind, and missed some"}))
                self._behind = False
                self._bus.attach(self._pattern, self._keep)
        return [jsonable(without_payload(signal).to_dict()) for signal in signals]

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._bus.detach(self._keep)

    def _keep(self, signal: Signal) -> None:
        if len(self._signals) < BACKLOG:
            self._signals.append(signal)
            return
        with self._lock:
            self._bus.detach(self._keep)
            self._behind = True
