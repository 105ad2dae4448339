"""The decision whether and when to retry a failed attempt. Nothing here does I/O."""

from __future__ import annotations

from tutela.core.errors import TutelaError
from tutela.exec.options import Settings


def next_wait(settings: Settings, error: TutelaError, attempt: int, time_left: float, chance: float) -> float | None:
    """Return the seconds to wait before the next attempt, or None if there must be no next attempt.

    `chance`, from 0 to 1, picks the jitter. The caller asks `retry_if` separately, because that is user code.
    """
    if not error.retry or attempt > settings.retries or error.details.get("compensated") is False:
        return None
    wait = settings.backoff.delay(attempt, chance)
    return wait if wait < time_left else None
