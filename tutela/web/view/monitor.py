"""The recent past: rates, second by second, and the latest failures. Both are bounded.

Whichever thread fails records it, and the clock's thread takes the samples. The lock guards all of it.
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
from tutela.instance import Instance
from tutela.web.schemas import Error, Failure, Page, Sample

KEPT_FAILURES = 500
KEPT_SAMPLES = 300
_LONGEST_MESSAGE, _LONGEST_TRACEBACK = 2000, 20_000
_LOOK_BACK = 20

# The bus reports these without switching on the events of the hot paths.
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
    turns: int
    attempts: int
    failures: int


class Monitor:
    def __init__(self, instance: Instance) -> None:
        self._instance = instance
        self._lock = threading.Lock()
        self._failures: deque[Failure] = deque(maxlen=KEPT_FAILURES)
        self._count = 0
        self._by_kind = dict.fromkeys(_KINDS.values(), 0)
        self._samples: deque[Sample] = deque(maxlen=KEPT_SAMPLES)
        self._last = time.monotonic(), self.totals()
        for signal_type in _KINDS:
            instance._runtime.bus.attach(Pattern(signal_type), self._record)
        instance._runtime.real_clock.call_later(1, self._sample)

    def totals(self) -> Totals:
        return Totals(self._instance._agents.turns, self._instance._engine.attempts_metric, self._count)

    def failures_by_kind(self) -> dict[str, int]:
        """An error that fails an attempt and then its turn or run counts under both."""
        return self._by_kind.copy()

    def samples(self, since: float) -> list[Sample]:
        with self._lock:
            return [sample for sample in self._samples if sample["time"] > since]

    def failures(self, after: int, limit: int) -> Page[Failure]:
        with self._lock:
            older = [each.copy() for each in reversed(self._failures) if not after or each["number"] < after]
        return {"items": older[:limit], "next": str(older[limit - 1]["number"]) if len(older) > limit else None}

    def _sample(self) -> None:
        (then, before), now, totals = self._last, time.monotonic(), self.totals()
        self._last = now, totals
        turns, attempts, failures = (round((b - a) / (now - then), 1) for a, b in zip(before, totals, strict=True))
        with self._lock:
            self._samples.append({"time": time.time(), "turns": turns, "attempts": attempts, "failures": failures})
        if not self._instance._runtime.closing:
            self._instance._runtime.real_clock.call_later(1, self._sample)

    def _record(self, signal: Signal) -> None:
        if not isinstance(data := without_payload(signal).data, dict):  # anyone can publish under these types
            return
        kind, (error, trace) = _KINDS[signal.type], _error_of(data)
        about = {name: shorten(str(data[name]), _LONGEST_MESSAGE) for name in _ABOUT if name in data}
        with self._lock:
            self._by_kind[kind] += 1
            # The error of a last attempt goes on to fail its turn or run. To a reader, that is one failure.
            for earlier in itertools.islice(reversed(self._failures), _LOOK_BACK if kind in ("agent", "run") else 0):
                if earlier["kind"] == "action" and earlier["error"] == error:
                    earlier["kind"], earlier["about"] = kind, {**about, **earlier["about"]}
                    return
            self._count += 1
            self._failures.append(
                Failure(number=self._count, time=time.time(), kind=kind, about=about, error=error, traceback=trace)
            )


def _error_of(data: dict[str, Any]) -> tuple[Error, str | None]:
    """With only the details that are small, since hundreds are kept."""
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
