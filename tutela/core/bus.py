"""The bus, which delivers an instance's signals to the sinks whose patterns match.

Any thread may publish. The lock guards only the replacement of the table. Sinks are called on the publisher's thread,
without the lock, and must not block.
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
    *("tutela.run.failed", "tutela.run.timed_out", "tutela.run.compensation_failed", "tutela.task.failed"),
)
"""The events that are reported even while `Bus.listening` is False.

A subscriber that wants only these therefore adds no cost to the hot paths.
"""


class Bus:
    """The subscriptions of one instance. `source` is the source of the runtime's own events."""

    def __init__(self, source: str) -> None:
        self.listening = False
        """Whether any sink wants more than `FAILURES`. Hot paths check this before they build an event."""
        self._source = source
        self.table: PatternTable[Sink] = PatternTable()
        self._lock = threading.Lock()

    def attach(self, pattern: Pattern, sink: Sink) -> None:
        """Call `sink` with each later signal whose type matches `pattern`."""
        with self._lock:
            self._set_table(PatternTable([*self.table.entries, (pattern, sink)]))

    def detach(self, sink: Sink) -> None:
        """Remove every subscription of `sink`."""
        with self._lock:
            self._set_table(PatternTable(entry for entry in self.table.entries if entry[1] != sink))

    def publish(self, signal: Signal) -> None:
        """Call each matching sink with the signal, on this thread."""
        for sink in self.table.find(signal.type):
            sink(signal)

    def report(self, signal_type: str, /, **data: Any) -> None:
        """Publish one of the runtime's own events. The signal is built only if a sink matches its type."""
        if self.table.entries and self.table.find(signal_type):
            self.publish(Signal(signal_type, data, source=self._source))

    def _set_table(self, table: PatternTable[Sink]) -> None:
        self.table = table
        self.listening = any(pattern.text not in FAILURES for pattern, _ in table.entries)
