"""How many tasks one process holds of one queue. Nothing here does I/O, and the store's writer calls it.

A process claims a task for each worker, so that the rest of a backlog stays free for other processes. While its tasks
are quick it also claims as many spare ones as it has just finished, because a commit then costs more than a task.
"""

from __future__ import annotations

import math
import time

MAX_HELD = 1000
"""The most tasks held at once, which only `async def` actions reach."""
MAX_SPARE = 768
MAX_CLAIMED_BYTES = 64 * 2**20
"""No task is claimed while the payloads of those that are held add up to more than this."""
_LOOK_BACK = 0.2
"""The seconds of recent work that set the number of spare tasks. It must span several commits, even slow ones."""


class Capacity:
    def __init__(self, max_workers: int) -> None:
        self._max_workers = max_workers
        self._recent = 0.0
        self._recent_at = 0.0
        self._held = self._needing_workers = self._bytes = 0

    def note_finished(self, count: int) -> None:
        """Record that tasks have finished. The record fades within a few times `_LOOK_BACK`."""
        now = time.monotonic()
        self._recent, self._recent_at = self._faded(now) + count, now

    def is_behind(self, held: int) -> bool:
        """Return True if, at the recent pace, that many tasks would take over a second. Any thread may ask."""
        return held > self._faded(time.monotonic()) / _LOOK_BACK

    def reset(self, held: int, needing_workers: int, size: int) -> None:
        """Start a claim, from what is held now."""
        self._held, self._needing_workers, self._bytes = held, needing_workers, size

    def room(self, *, any_async: bool) -> int:
        """Return the most tasks that a claim could take."""
        free = MAX_HELD - self._held
        if self._bytes > MAX_CLAIMED_BYTES:
            return 0
        return free if any_async else min(free, self._max_workers + self._spare() - self._needing_workers)

    def take(self, size: int, *, needs_worker: bool, is_quick: bool) -> bool | None:
        """Count a task as held and return whether it is a spare one, or return None if there is no room for it."""
        is_spare = needs_worker and self._needing_workers >= self._max_workers
        if self._bytes > MAX_CLAIMED_BYTES:
            return None
        if is_spare and (not is_quick or self._needing_workers >= self._max_workers + self._spare()):
            return None
        self._held += 1
        self._needing_workers += needs_worker
        self._bytes += size
        return is_spare

    def _faded(self, now: float) -> float:
        return self._recent * math.exp(min(0, self._recent_at - now) / _LOOK_BACK)

    def _spare(self) -> int:
        return min(MAX_SPARE, int(self._recent))
