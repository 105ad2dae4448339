"""A pool used from an event loop."""

from __future__ import annotations

import asyncio
import concurrent.futures
import time

from benchmarks.cases.work import add_one
from benchmarks.figures import RATE, Figures, check, percentiles
from benchmarks.libraries.pools import Pool

CALLERS, TICK = 100, 0.001


def loop_lag(size: int, pool: Pool) -> Figures:
    """Measure how late a short sleep ends while other coroutines keep the pool busy."""
    remote, calls_each = pool(add_one), max(1, size // CALLERS)

    async def call(times: int) -> None:
        for number in range(times):
            task = remote.submit(number)
            check(
                await (asyncio.wrap_future(task) if isinstance(task, concurrent.futures.Future) else task), number + 1
            )

    async def watch() -> Figures:
        await asyncio.gather(*(call(2) for _ in range(CALLERS)))
        lags, began = [], time.perf_counter()
        load = asyncio.gather(*(call(calls_each) for _ in range(CALLERS)))
        while not load.done():
            due = time.perf_counter() + TICK
            await asyncio.sleep(TICK)
            lags.append(time.perf_counter() - due)
        await load
        return {**percentiles(lags), RATE: calls_each * CALLERS / (time.perf_counter() - began)}

    return asyncio.run(watch())
