"""Whether to try again, and when. Nothing here does I/O."""

from __future__ import annotations

from tutela.core.errors import TutelaError
from tutela.exec.options import Settings


def next_wait(settings: Settings, error: TutelaError, attempt: int, time_left: float, chance: float) -> float | None:
    """Seconds before the next attempt, or None if there is none. `retry_if` is asked separately, being user code."""
    if not error.retry or attempt > settings.retries or error.details.get("compensated") is False:
        return None
    wait = settings.backoff.delay(attempt, chance)
    return wait if wait < time_left else None
