"""A supervisor's decisions, as three separate questions. Nothing here does I/O."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, TypeAlias, TypeVar

from tutela.supervision.backoff import Backoff

T = TypeVar("T")

Restart: TypeAlias = Literal["permanent", "transient", "temporary"]
RestartStrategy: TypeAlias = Literal["one_for_one", "one_for_all", "rest_for_one"]

STAYED_UP = 5.0
"""Seconds, beyond its last wait, after which a child's backoff starts again from the beginning."""


def restarts(restart: str, *, crashed: bool) -> bool:
    """Does this child come back?"""
    return restart == "permanent" or (restart == "transient" and crashed)


def spend(earlier: Sequence[float], now: float, max_restarts: float, within: float) -> tuple[float, ...] | None:
    """Does the budget allow it? If so, the times of the restarts that now count against it."""
    recent = (*(moment for moment in earlier if now - moment < within), now)
    return recent if len(recent) <= max_restarts else None


def affected(strategy: str, children: Sequence[T], failed: T) -> Sequence[T]:
    """Who else restarts? All of them, the failed child included, in the order they start."""
    if strategy == "one_for_all":
        return children
    if strategy == "rest_for_one":
        return children[children.index(failed) :]
    return [failed]


def failures_in_a_row(backoff: Backoff, earlier: int, uptime: float) -> int:
    """The count for the backoff, this failure included."""
    return earlier + 1 if earlier and uptime < backoff.delay(earlier) + STAYED_UP else 1
