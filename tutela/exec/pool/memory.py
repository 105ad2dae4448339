"""How much memory a worker holds, with all that it started."""

from __future__ import annotations

import contextlib
import re
import time

import psutil

from tutela.process.process_tree import tree_of

_LOOK_EVERY = 0.02
_REST_PER_SECOND_OF_LOOKING = 10
"""A large tree is slow to measure, and the pool's thread has other limits to keep."""


class MemoryMonitor:
    """Watches one attempt."""

    def __init__(self, pid: int, limit: float) -> None:
        self.due = 0.0
        self._pid = pid
        self._limit = limit
        self._knows_peak = _forget_peak(pid)

    def excess(self) -> int | None:
        """The bytes in use, if they are over the limit."""
        began = time.monotonic()
        used = held(self._pid, exact_above=self._limit)
        if self._knows_peak:  # a spike may fall between two looks
            used = max(used, _kibibytes(self._pid, "status", "VmHWM") or 0)
        now = time.monotonic()
        self.due = now + max(_LOOK_EVERY, (now - began) * _REST_PER_SECOND_OF_LOOKING)
        return used if used > self._limit else None


def held(pid: int, *, exact_above: float) -> int:
    """Resident bytes. Counting a page that forked processes share only once is slow, so it waits until it matters."""
    sizes = {member: _resident(member) for member in tree_of(pid)}
    if (total := sum(sizes.values())) <= exact_above or len(sizes) == 1:
        return total
    shares = (_kibibytes(member, "smaps_rollup", "Pss") or _resident(member) for member in sizes)
    return max(*sizes.values(), sum(shares))


def _resident(pid: int) -> int:
    try:
        return psutil.Process(pid).memory_info().rss
    except (psutil.Error, OSError):  # psutil passes on what it has no class for
        return 0


def _kibibytes(pid: int, file: str, field: str) -> int | None:
    """A figure that only Linux gives, in bytes."""
    with contextlib.suppress(OSError), open(f"/proc/{pid}/{file}", errors="replace") as figures:
        if found := re.search(rf"^{field}:\s*(\d+)", figures.read(), re.MULTILINE):
            return int(found[1]) * 1024
    return None


def _forget_peak(pid: int) -> bool:
    try:
        with open(f"/proc/{pid}/clear_refs", "w") as control:
            control.write("5")
    except OSError:
        return False
    return True
