"""An instance's signals, by pattern.

Any thread may publish. The lock guards only the swap of the table; sinks are called without it and must not block.
"""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any

from tutela.core.patterns import Pattern, PatternTable
from tutela.core.signal import Signal

Sink = Callable[[Signal], object]


class Bus:
    def __init__(self, source: str) -> None:
        self.listening = False
        """Hot paths check this before they gather a report."""
        self._source = source
        self._table: PatternTable[Sink] = PatternTable()
        self._lock = threading.Lock()

    def attach(self, pattern: Pattern, sink: Sink) -> None:
        with self._lock:
            self._table = PatternTable([*self._table.entries, (pattern, sink)])
            self.listening = True

    def detach(self, sink: Sink) -> None:
        with self._lock:
            self._table = PatternTable(entry for entry in self._table.entries if entry[1] != sink)
            self.listening = bool(self._table.entries)

    def publish(self, signal: Signal) -> None:
        for sink in self._table.find(signal.type):
            sink(signal)

    def report(self, signal_type: str, /, **data: Any) -> None:
        """Publish one of the runtime's own events, if anyone wants it."""
        if self.listening and self._table.find(signal_type):
            self.publish(Signal(signal_type, data, source=self._source))
