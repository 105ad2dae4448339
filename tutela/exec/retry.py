"""The decision whether and when to retry a failed attempt. Nothing here does I/O."""

from __future__ import annotations

from typing import Any

from tutela.core.errors import Snooze, TutelaError, seconds_to_wait
from tutela.exec.action import Action
from tutela.exec.options import Settings


def next_wait(settings: Settings, error: TutelaError, charged: int, time_left: float, chance: float) -> float | None:
    """Return the seconds to wait before the next attempt, or None if there must be no next attempt.

    `charged` is the number of attempts that count against `retries`. `chance`, from 0 to 1, picks the jitter. The
    caller asks `retry_if` separately, because that is user code.
    """
    is_spent = charged > settings.retries and not isinstance(error, Snooze)
    if not error.retry or is_spent or error.details.get("compensated") is False:
        return None
    if (wait := seconds_to_wait(error.retry_after)) is None:
        wait = settings.backoff.delay(max(charged, 1), chance)
    return wait if wait < time_left else None


def must_count_exactly(action: Action[..., Any], settings: Settings, charged: int) -> bool:
    """Return True if a crash between the next attempt's count and its start would fail the task, or run `on_error`."""
    return charged >= settings.retries or action._spec.on_error is not None
