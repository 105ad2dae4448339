"""Many `async def` actions in flight."""

from __future__ import annotations

import asyncio
import os
import time

import psutil

from benchmarks.figures import SECONDS, WORKERS_PER_CORE, Figures, check, cost
from tutela import Instance, action

WARM_UP = 100


@action
async def nap(number: int, seconds: float) -> tuple[int, int]:
    await asyncio.sleep(seconds)
    return number + 1, os.getpid()


def async_actions(size: int, instance: Instance) -> Figures:
    """Measure the CPU time of the host and the workers. In wall time, the sleeps would hide the cost."""

    def workers_for(count: int, seconds: float) -> set[int]:
        tasks = [instance.submit(nap, {"number": number, "seconds": seconds}) for number in range(count)]
        answers = [task.result() for task in tasks]
        check([answer for answer, _ in answers], list(range(1, count + 1)))
        return {pid for _, pid in answers}

    workers_for(WARM_UP, 0.1)
    began, used = time.perf_counter(), _processor_seconds()
    workers = workers_for(size, 1)
    return {
        SECONDS: time.perf_counter() - began,
        **cost(_processor_seconds() - used, size),
        WORKERS_PER_CORE: len(workers) / (os.cpu_count() or 1),
    }


def _processor_seconds() -> float:
    return time.process_time() + sum(sum(child.cpu_times()[:2]) for child in psutil.Process().children(recursive=True))
