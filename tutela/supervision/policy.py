"""A supervisor's decisions, as pure functions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, TypeAlias, TypeVar

from tutela.supervision.backoff import Backoff

T = TypeVar("T")

Restart: TypeAlias = Literal["permanent", "transient", "temporary"]
RestartStrategy: TypeAlias = Literal["one_for_one", "one_for_all", "rest_for_one"]

STAYED_UP = 5.0
"""A child that stays up this many seconds longer than its last wait has its backoff reset."""


def restarts(restart: str, *, crashed: bool) -> bool:
    """Return whether a child with this `restart` setting is restarted after it ends."""
    return restart == "permanent" or (restart == "transient" and crashed)


def spend(earlier: Sequence[float], now: float, max_restarts: float, within: float) -> tuple[float, ...] | None:
    """Return the restart times that count against the budget, `now` included, or None if they are too many."""
    recent = (*(moment for moment in earlier if now - moment < within), now)
    return recent if len(recent) <= max_restarts else None


def affected(strategy: str, children: Sequence[T], failed: T) -> Sequence[T]:
    """Return the children that restart when one fails, that one included, in starting order."""
    if strategy == "one_for_all":
        return children
    if strategy == "rest_for_one":
        return children[children.index(failed) :]
    return [failed]


def failures_in_a_row(backoff: Backoff, earlier: int, uptime: float) -> int:
    """Return the number of failures that sets the next backoff, this one included."""
    return earlier + 1 if earlier and uptime < backoff.delay(earlier) + STAYED_UP else 1
