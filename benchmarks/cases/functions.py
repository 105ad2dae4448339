"""Long and numerous function workflows, on SQLite."""

from __future__ import annotations

import threading
import time

import psutil

from benchmarks.cases.work import add_one
from benchmarks.figures import PROCESSES, THREADS, Figures, check, cost, seconds_for
from tutela import Instance, WorkflowContext, action, workflow
from tutela.testing import replay

in_worker = action(add_one)


@workflow
async def sequence(flow: WorkflowContext, number: int, steps: int) -> list[int]:
    return [await flow.run(in_worker, {"number": number}) for _ in range(steps)]


@workflow
async def sleeper(flow: WorkflowContext) -> None:
    await flow.sleep(86_400)


def long_function(size: int, instance: Instance) -> Figures:
    instance.run(sequence, {"number": 0, "steps": 2})
    return cost(seconds_for(lambda: instance.run(sequence, {"number": 0, "steps": size}), [1] * size), size)


def long_replay(size: int, instance: Instance) -> Figures:
    run = instance.start(sequence, {"number": 0, "steps": size})
    check(run.result(), [1] * size)
    return cost(min(seconds_for(lambda: replay(run), None) for _ in range(3)), size)


def sleeping_runs(size: int, instance: Instance) -> Figures:
    instance.start(sleeper).wait()
    began = time.perf_counter()
    for _ in range(size):
        check(instance.start(sleeper).wait().status, "waiting")
    return {
        **cost(time.perf_counter() - began, size),
        THREADS: threading.active_count(),
        PROCESSES: len(psutil.Process().children(recursive=True)),
    }
