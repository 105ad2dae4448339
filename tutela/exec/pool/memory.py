"""Measuring the memory of a worker and all its descendants."""

from __future__ import annotations

import contextlib
import re
import time

import psutil

from tutela.process.process_tree import tree_of

_POLL_EVERY = 0.02
_PAUSE_PER_SECOND_MEASURING = 10
"""A large tree is slow to measure, so it is measured less often. The pool's thread has other limits to enforce."""


class MemoryMonitor:
    """Checks one attempt against its memory limit. `due` is the time of the next check."""

    def __init__(self, pid: int, limit: float) -> None:
        self.due = 0.0
        self._pid = pid
        self._limit = limit
        self._knows_peak = _reset_peak(pid)

    def excess(self) -> int | None:
        """Return the bytes in use if they are over the limit, and otherwise None."""
        began = time.monotonic()
        used = held(self._pid, exact_above=self._limit)
        if self._knows_peak:  # The peak catches a spike between two measurements.
            used = max(used, _proc_bytes(self._pid, "status", "VmHWM") or 0)
        now = time.monotonic()
        self.due = now + max(_POLL_EVERY, (now - began) * _PAUSE_PER_SECOND_MEASURING)
        return used if used > self._limit else None


def held(pid: int, *, exact_above: float) -> int:
    """Return the resident bytes of a process tree.

    Pages that forks share are counted only once when the total is above `exact_above`, because that is slow.
    """
    sizes = {member: _resident(member) for member in tree_of(pid)}
    if (total := sum(sizes.values())) <= exact_above or len(sizes) == 1:
        return total
    shares = (_proc_bytes(member, "smaps_rollup", "Pss") or _resident(member) for member in sizes)
    return max(*sizes.values(), sum(shares))


def _resident(pid: int) -> int:
    try:
        return psutil.Process(pid).memory_info().rss
    except (psutil.Error, OSError):  # psutil lets through the OSErrors that it has no class for.
        return 0


def _proc_bytes(pid: int, file: str, field: str) -> int | None:
    """Read a field in kibibytes from a file in Linux's /proc, and return it in bytes. Return None if it is missing."""
    with contextlib.suppress(OSError), open(f"/proc/{pid}/{file}", errors="replace") as text:
        if found := re.search(rf"^{field}:\s*(\d+)", text.read(), re.MULTILINE):
            return int(found[1]) * 1024
    return None


def _reset_peak(pid: int) -> bool:
    """Reset the process's peak resident size. Return False if the system cannot."""
    try:
        with open(f"/proc/{pid}/clear_refs", "w") as control:
            control.write("5")
    except OSError:
        return False
    return True
