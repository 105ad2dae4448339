"""The cost of one round of an agent's loop: a model request and a tool call.

Pydantic AI goes through the whole transcript for each request, so its own time for a round grows with the loop. An
engine's overhead is its time less that of Pydantic AI alone, for the same loop in the same process.
"""

from __future__ import annotations

import sqlite3
from collections.abc import Callable
from contextlib import closing

from benchmarks.figures import BYTES_EACH, COST, Figures, seconds_for

OVERHEAD = "µs more than alone"
_ROUNDS_MEASURED = 200
"""A short loop is repeated, so that it is measured over as many rounds as a long one."""


def plain_rounds(size: int, loop: Callable[[int], str]) -> Figures:
    loop(2)
    return {COST: _best_seconds(size, loop) / size * 1e6}


def durable_rounds(size: int, loop: Callable[[int], str]) -> Figures:
    from benchmarks.libraries.language_models import alone  # Only this case needs Pydantic AI.

    loop(2)
    before = _stored_bytes()
    each = _best_seconds(size, loop) / size * 1e6
    stored = (_stored_bytes() - before) / (size * _repeats(size))
    with alone() as plain:
        return {COST: each, OVERHEAD: each - plain_rounds(size, plain)[COST], BYTES_EACH: stored}


def _repeats(size: int) -> int:
    return max(1, _ROUNDS_MEASURED // size)


def _best_seconds(size: int, loop: Callable[[int], str]) -> float:
    """Return the mean time of a loop in the faster half of the repeats, which leaves out other load."""
    times = sorted(seconds_for(lambda: loop(size), str(size)) for _ in range(_repeats(size)))
    faster = times[: max(1, len(times) // 2)]
    return sum(faster) / len(faster)


def _stored_bytes() -> int:
    with closing(sqlite3.connect("bench.db")) as connection:
        pages, free, size = (
            connection.execute(f"PRAGMA {name}").fetchone()[0] for name in ("page_count", "freelist_count", "page_size")
        )
    return int((pages - free) * size)
