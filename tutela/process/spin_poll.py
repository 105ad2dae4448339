"""Waiting for a socket to have data. One thread at a time uses a `SpinPoller`.

Waking an idle core costs more than a quick action, so data that is expected soon is looked for busily. On a crowded
machine that takes the processor from the very process that is awaited, so looks that mostly fail are made more seldom.
"""

from __future__ import annotations

import os
import select
import socket
import time

_PUSHED_ASIDE = 0.0005
"""Seconds between two looks which show that something else wanted this core."""
_LONGEST_REST = 32


def next_rest(rest: float, *, paid_off: bool) -> float:
    """How many waits go without looking busily, after the next look that fails."""
    return rest / 2 if paid_off else min(2 * rest + 1, _LONGEST_REST)


class SpinPoller:
    def __init__(self, watched: socket.socket) -> None:
        self._poller = select.poll()
        self._poller.register(watched, select.POLLIN)
        self._rest = self._resting_for = 0.0

    def wait(self, patience: float | None, *, busily: float) -> bool:
        """False if nothing came. It looks `busily` for that many seconds first."""
        if busily and self._resting_for >= 1:
            self._resting_for -= 1
        elif busily:
            paid_off = self._look_busily(busily)
            self._resting_for, self._rest = self._rest * (not paid_off), next_rest(self._rest, paid_off=paid_off)
            if paid_off:
                return True
        return bool(self._poller.poll(None if patience is None else patience * 1000))

    def _look_busily(self, seconds: float) -> bool:
        looked = time.monotonic()
        give_up = looked + seconds
        while not self._poller.poll(0):
            os.sched_yield()
            before, looked = looked, time.monotonic()
            if looked > give_up or looked - before > _PUSHED_ASIDE:
                return False
        return True
