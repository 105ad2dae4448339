"""The values that people pass, echoed through a worker, and what a call costs at a gentle pace."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import psutil
from pydantic import BaseModel

from benchmarks.cases.work import add_one, echo
from benchmarks.figures import CPU_COST, RATE, Figures, check, percentiles
from benchmarks.libraries.pools import Pool

ITEMS = 1_000
PACE = 0.001


class Item(BaseModel):
    id: int
    name: str
    price: float


class Order(BaseModel):
    number: int
    items: list[Item]
    note: str | None = None


def echo_rows(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return rows


def dicts(size: int, pool: Pool) -> Figures:
    return _echoes(size, pool(echo).run, _rows())


def annotated_dicts(size: int, pool: Pool) -> Figures:
    return _echoes(size, pool(echo_rows).run, _rows())


def models(size: int, pool: Pool) -> Figures:
    return _echoes(size, pool(echo).run, [Item(**row) for row in _rows()])


def nested_models(size: int, pool: Pool) -> Figures:
    items = [Item(**row) for row in _rows()]
    return _echoes(size, pool(echo).run, [Order(number=at, items=items[at : at + 5]) for at in range(0, ITEMS, 5)])


def long_strings(size: int, pool: Pool) -> Figures:
    return _echoes(size, pool(echo).run, [f"page {number:04} " * 5_000 for number in range(100)])


def ten_megabytes(size: int, pool: Pool) -> Figures:
    return _echoes(size, pool(echo).run, bytes(range(250)) * 40_000)


def array(size: int, pool: Pool) -> Figures:
    import numpy as np

    def is_same(got: Any, sent: Any) -> bool:
        return bool(got.dtype == sent.dtype and got.flags.writeable and np.array_equal(got, sent))

    return _echoes(size, pool(echo).run, np.arange(5_000_000, dtype=np.float64), is_same)


def data_frame(size: int, pool: Pool) -> Figures:
    import numpy as np
    import pandas as pd  # type: ignore[import-untyped]

    numbers = np.arange(500_000)
    kinds = pd.Categorical.from_codes(numbers % 3, ["tea", "coffee", "milk"])
    frame = pd.DataFrame({"id": numbers, "price": numbers / 2, "at": pd.to_datetime(numbers, unit="s"), "kind": kinds})
    return _echoes(size, pool(echo).run, frame, pd.DataFrame.equals)


def paced_calls(size: int, pool: Pool) -> Figures:
    """Measure the processor time of the host and all its descendants, while one call starts each millisecond."""
    run = pool(add_one).run

    def calls(count: int) -> None:
        for number in range(count):
            due = time.perf_counter() + PACE
            check(run(number), number + 1)
            time.sleep(max(0, due - time.perf_counter()))

    calls(size // 10 + 1)
    before = _cpu_seconds()
    calls(size)
    return {CPU_COST: (_cpu_seconds() - before) / size * 1e6}


def _rows() -> list[dict[str, Any]]:
    return [{"id": number, "name": f"item {number}", "price": number / 2} for number in range(ITEMS)]


def _echoes(
    size: int,
    run: Callable[[Any], Any],
    value: Any,
    is_same: Callable[[Any, Any], bool] = lambda got, sent: got == sent,
) -> Figures:
    """Measure calls made one after another, after a warm-up. Checking and freeing an answer are not timed."""
    waits = []
    for _ in range(size + size // 10 + 2):
        began = time.perf_counter()
        got = run(value)
        waits.append(time.perf_counter() - began)
        check(type(got) is type(value) and is_same(got, value), True)
        del got
    return {RATE: size / sum(waits[-size:]), **percentiles(waits[-size:])}


def _cpu_seconds() -> float:
    return time.process_time() + sum(map(_cpu_seconds_of, psutil.Process().children(recursive=True)))


def _cpu_seconds_of(process: psutil.Process) -> float:
    """Linux's scheduler counts nanoseconds for each thread. The usual figures come in ticks of 10 ms."""
    with contextlib.suppress(OSError):
        if files := list(Path(f"/proc/{process.pid}/task").glob("*/schedstat")):
            return sum(int(file.read_text().split()[0]) for file in files) / 1e9
    return sum(process.cpu_times()[:2])
