"""An instance's recent history: rates for each second, and the latest failures. Both are bounded.

The thread on which a failure happens records it, and the clock's thread takes the samples. The lock guards both.
"""

from __future__ import annotations

import itertools
import threading
import time
from collections import deque
from typing import Any, NamedTuple

from tutela.actors.dead_letters import without_payload
from tutela.core.patterns import Pattern
from tutela.core.signal import Signal
from tutela.core.text import shorten
from tutela.inspection.internals.instance import InstanceProbe
from tutela.inspection.schemas import Error, Failure, Page, Sample

KEPT_FAILURES = 500
KEPT_SAMPLES = 300
_LONGEST_MESSAGE, _LONGEST_TRACEBACK = 2000, 20_000
_MERGE_WINDOW = 20

# Listening to these types does not switch on the events of the hot paths.
_KINDS = {
    "tutela.action.failed": "action",
    "tutela.agent.failed": "agent",
    "tutela.actor.crashed": "actor",
    "tutela.run.failed": "run",
    "tutela.run.timed_out": "run",
    "tutela.run.compensation_failed": "run",
    "tutela.dead_letter": "dead_letter",
}
_ABOUT = ("actor", "agent", "id", "signal", "message", "workflow", "run_id", "step", "action", "attempt")


class Totals(NamedTuple):
    """Cumulative counts, from which the rates are computed."""

    turns: int
    attempts: int
    failures: int


class Monitor:
    """Records failures from the bus, and samples the counters every second until the instance closes."""

    def __init__(self, probe: InstanceProbe) -> None:
        self._probe = probe
        self._lock = threading.Lock()
        self._failures: deque[Failure] = deque(maxlen=KEPT_FAILURES)
        self._count = 0
        self._by_kind = dict.fromkeys(_KINDS.values(), 0)
        self._samples: deque[Sample] = deque(maxlen=KEPT_SAMPLES)
        self._last = time.monotonic(), self.totals()
        for signal_type in _KINDS:
            probe.bus.attach(Pattern(signal_type), self._record)
        probe.call_later(1, self._sample)

    def totals(self) -> Totals:
        return Totals(self._probe.turn_count(), self._probe.attempt_count(), self._count)

    def failures_by_kind(self) -> dict[str, int]:
        """Count the failures of each kind.

        An error that fails an attempt and then its turn or run counts under both.
        """
        return self._by_kind.copy()

    def samples(self, since: float) -> list[Sample]:
        """Return the samples taken after the Unix time `since`."""
        with self._lock:
            return [sample for sample in self._samples if sample["time"] > since]

    def failures(self, after: int, limit: int) -> Page[Failure]:
        """List the failures numbered below `after`, newest first. 0 starts from the newest."""
        with self._lock:
            older = [each.copy() for each in reversed(self._failures) if not after or each["number"] < after]
        return {"items": older[:limit], "next": str(older[limit - 1]["number"]) if len(older) > limit else None}

    def _sample(self) -> None:
        (then, before), now, totals = self._last, time.monotonic(), self.totals()
        self._last = now, totals
        turns, attempts, failures = (round((b - a) / (now - then), 1) for a, b in zip(before, totals, strict=True))
        with self._lock:
            self._samples.append({"time": time.time(), "turns": turns, "attempts": attempts, "failures": failures})
        if not self._probe.is_closing:
            self._probe.call_later(1, self._sample)

    def _record(self, signal: Signal) -> None:
        if not isinstance(data := without_payload(signal).data, dict):  # A user may publish under these types too.
            return
        kind, (error, trace) = _KINDS[signal.type], _error_of(data)
        about = {name: shorten(str(data[name]), _LONGEST_MESSAGE) for name in _ABOUT if name in data}
        with self._lock:
            self._by_kind[kind] += 1
            # The error of a last attempt goes on to fail its turn or run. To a reader, that is one failure.
            for earlier in itertools.islice(reversed(self._failures), _MERGE_WINDOW if kind in ("agent", "run") else 0):
                if earlier["kind"] == "action" and earlier["error"] == error:
                    earlier["kind"], earlier["about"] = kind, {**about, **earlier["about"]}
                    return
            self._count += 1
            self._failures.append(
                Failure(number=self._count, time=time.time(), kind=kind, about=about, error=error, traceback=trace)
            )


def _error_of(data: dict[str, Any]) -> tuple[Error, str | None]:
    """Return an event's error and traceback. Large details are dropped, because hundreds of failures are kept."""
    given, trace = data.get("error"), data.get("traceback")
    details = {}
    if isinstance(given, dict):
        kind, message = given.get("type"), given.get("message")
        if isinstance(all_details := given.get("details"), dict):
            trace = all_details.get("traceback", trace)
            details = {key: all_details[key] for key in ("action", "attempts", "exception") if key in all_details}
    elif given is None:
        kind, message = "DeadLetter", data.get("reason")
    else:
        kind, _, message = str(given).partition(": ")
    error = Error(type=str(kind), message=shorten(str(message), _LONGEST_MESSAGE), details=details)
    return error, None if trace is None else shorten(str(trace), _LONGEST_TRACEBACK)
