"""When a signal that has seen its host die twice gets its last delivery. Any thread may call.

If the host dies again, the signal is blamed. So such turns run one at a time, and only once the instance has been up
for a moment, by which time whatever else was killing it at start-up has done so again.
"""

from __future__ import annotations

import time

from tutela.actors.future import Future, finished
from tutela.actors.runtime import Runtime

SETTLING_TIME = 1.0
"""The seconds for which an instance must have been up."""
_LONGEST_WAIT = 30.0
"""The wait for the earlier turns is bounded, because one of them may be asking the agent of a later one."""


class Probation:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._settled_at = time.monotonic() + SETTLING_TIME
        self._latest: Future[None] = finished(None)
        self._waiting: set[Future[None]] = set()
        runtime.activities.append(lambda: None if self._waiting else 0)

    def admit(self, ended: Future[None]) -> Future[None]:
        """Return a future that is settled when the turn may begin. The caller settles `ended` when it is over."""
        clock, ready = self._runtime.real_clock, Future[None]()
        with self._runtime.lock:
            earlier, self._latest = self._latest, ended
        self._waiting.add(ended)
        ended.add_done_callback(self._waiting.discard)

        def after_earlier_turns() -> None:
            alarm = clock.call_later(_LONGEST_WAIT, lambda: ready.try_set(None))
            ready.add_done_callback(lambda _: alarm.cancel())
            earlier.add_done_callback(lambda _: ready.try_set(None))

        clock.call_later(max(0, self._settled_at - time.monotonic()), after_earlier_turns)
        return ready
