"""Actors whose handlers are coroutines."""

from __future__ import annotations

import asyncio
import time

from benchmarks.cases.actors import idle_memory_of
from benchmarks.figures import RATE, Figures, check, percentiles
from benchmarks.libraries.actors import Actors
from benchmarks.libraries.async_actors import AsyncActor, AsyncAdder


def awaited_ask(size: int, start: AsyncActor) -> Figures:
    async def measure() -> Figures:
        async with start() as add_one:
            for number in range(size // 10 + 1):
                check(await add_one(number), number + 1)
            waits = []
            for number in range(size):
                began = time.perf_counter()
                answer = await add_one(number)
                waits.append(time.perf_counter() - began)
                check(answer, number + 1)
        return {RATE: size / sum(waits), **percentiles(waits)}

    return asyncio.run(measure())


def idle_memory(size: int, actors: Actors) -> Figures:
    return idle_memory_of(AsyncAdder, size, actors)
