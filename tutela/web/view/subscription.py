"""One reader's share of the bus.

Any publishing thread appends, and one reader takes. A reader that falls too far behind is taken off the bus, so it
holds no more memory and nobody builds events for it. It is put back once it has caught up. The lock makes each of
those two moves one step.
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
_AT_ONCE = 256


class Tap:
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
        signals = [self._signals.popleft() for _ in range(min(len(self._signals), _AT_ONCE))]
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
