"""Waiting for a socket to have data. One thread at a time uses a `SpinPoller`.

Waking an idle core costs more than a quick action, so the poller spins when data is expected soon. On a crowded machine
spinning takes the processor from the very process that is awaited, so the poller spins less often when spins fail.
"""

from __future__ import annotations

import os
import select
import socket
import time

from tutela.core import fast_paths

_PREEMPTED = 0.0005
"""A gap of this many seconds between two polls shows that another process wanted this core."""
_MAX_BACKOFF = 32


def next_backoff(backoff: float, *, succeeded: bool) -> float:
    """Return how many waits will skip spinning after the next spin that fails."""
    return backoff / 2 if succeeded else min(2 * backoff + 1, _MAX_BACKOFF)


class SpinPoller:
    """Polls one socket, spinning first while that pays."""

    def __init__(self, watched: socket.socket) -> None:
        self._poller = select.poll()
        self._poller.register(watched, select.POLLIN)
        self._backoff = self._spins_to_skip = 0.0

    def wait(self, timeout: float | None, *, spin: float) -> bool:
        """Spin for up to `spin` seconds, then sleep for up to `timeout`. Return False if no data came."""
        if spin and self._spins_to_skip >= 1:
            self._spins_to_skip -= 1
        elif spin and fast_paths.enabled:
            succeeded = self._spin(spin)
            self._spins_to_skip = 0 if succeeded else self._backoff
            self._backoff = next_backoff(self._backoff, succeeded=succeeded)
            if succeeded:
                return True
        return bool(self._poller.poll(None if timeout is None else timeout * 1000))

    def _spin(self, seconds: float) -> bool:
        now = time.monotonic()
        give_up = now + seconds
        while not self._poller.poll(0):
            os.sched_yield()
            before, now = now, time.monotonic()
            if now > give_up or now - before > _PREEMPTED:
                return False
        return True
