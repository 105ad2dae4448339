"""The figures that a case can report, and functions that measure them. A figure's name is its unit."""

from __future__ import annotations

import gc
import math
import time
from collections.abc import Callable, Sequence
from typing import TypeAlias

Figures: TypeAlias = dict[str, float]
"""A case's figures by name. The first one is its headline."""

RATE = "per second"
P50, P99 = "µs p50", "µs p99"
COST = "µs each"
CPU_COST = "µs of CPU each"
SECONDS = "seconds"
LATENESS = "ms late"
KIB_EACH, BYTES_EACH, MIB = "KiB each", "bytes each", "MiB in all"
SPEEDUP, KEPT = "speed-up", "of its rate kept"
IDLE_CPU = "% of a core when idle"
THREADS, PROCESSES, WORKERS_PER_CORE = "threads", "processes", "workers per core"

MORE_IS_BETTER = frozenset({RATE, SPEEDUP, KEPT})


class WrongAnswerError(Exception):
    pass


def check(got: object, expected: object) -> None:
    if got != expected:
        raise WrongAnswerError(f"expected {expected!r:.200}, got {got!r:.200}")


def seconds_for(work: Callable[[], object], expected: object) -> float:
    began = time.perf_counter()
    got = work()
    elapsed = time.perf_counter() - began
    check(got, expected)
    return elapsed


def round_trips(size: int, add_one: Callable[[int], object], items_each: int = 1) -> Figures:
    """Measure the rate and latency of calls made one after another, after a warm-up of a tenth as many."""
    for number in range(size // 10 + 1):
        check(add_one(number), number + 1)
    waits = []
    for number in range(size):
        began = time.perf_counter()
        answer = add_one(number)
        waits.append(time.perf_counter() - began)
        check(answer, number + 1)
    return {RATE: size * items_each / sum(waits), **percentiles(waits)}


def percentiles(seconds: Sequence[float]) -> Figures:
    ordered = sorted(seconds)
    return {name: ordered[math.ceil(len(ordered) * rank / 100) - 1] * 1e6 for name, rank in ((P50, 50), (P99, 99))}


def cost(seconds: float, size: int) -> Figures:
    return {COST: seconds / size * 1e6}


def resident_bytes() -> int:
    import psutil  # The case that times imports must find psutil unloaded.

    gc.collect()
    return psutil.Process().memory_info().rss
