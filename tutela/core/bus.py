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

FAILURES = (
    *("tutela.action.failed", "tutela.agent.failed", "tutela.actor.crashed", "tutela.dead_letter"),
    *("tutela.run.failed", "tutela.run.timed_out", "tutela.run.compensation_failed"),
)
"""Reported whatever `listening` says, so that one who wants only these costs the hot paths nothing."""


class Bus:
    def __init__(self, source: str) -> None:
        self.listening = False
        """Hot paths check this before they gather a report."""
        self._source = source
        self._table: PatternTable[Sink] = PatternTable()
        self._lock = threading.Lock()

    def attach(self, pattern: Pattern, sink: Sink) -> None:
        with self._lock:
            self._use(PatternTable([*self._table.entries, (pattern, sink)]))

    def detach(self, sink: Sink) -> None:
        with self._lock:
            self._use(PatternTable(entry for entry in self._table.entries if entry[1] != sink))

    def publish(self, signal: Signal) -> None:
        for sink in self._table.find(signal.type):
            sink(signal)

    def report(self, signal_type: str, /, **data: Any) -> None:
        """Publish one of the runtime's own events, if anyone wants it."""
        if self._table.entries and self._table.find(signal_type):
            self.publish(Signal(signal_type, data, source=self._source))

    def _use(self, table: PatternTable[Sink]) -> None:
        self._table = table
        self.listening = any(pattern.text not in FAILURES for pattern, _ in table.entries)
