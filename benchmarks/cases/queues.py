"""The same tasks through each durable queue."""

from __future__ import annotations

import random
import time
from collections.abc import Sequence
from typing import Any

from benchmarks.figures import RATE, Figures, check, percentiles
from benchmarks.libraries.queues.broker import Broker


def drain(size: int, broker: Broker) -> Figures:
    """Time a backlog from the start of its first task until the end of its last is stored."""
    tasks = broker.enqueue_many(range(size))
    with broker.working():
        broker.wait(tasks)
        ended = time.monotonic()
    return {RATE: size / (ended - min(_starts(broker, tasks, range(size))))}


def enqueue(size: int, broker: Broker) -> Figures:
    """Time enqueues that each wait for their commit, while nothing works the queue. The tasks are run afterwards."""
    tasks = broker.enqueue_each(range(-size // 10, 0))
    began = time.perf_counter()
    tasks += broker.enqueue_each(range(size))
    elapsed = time.perf_counter() - began
    with broker.working():
        broker.wait(tasks)
    _starts(broker, tasks, range(-size // 10, size))
    return {RATE: size / elapsed}


def time_to_start(size: int, broker: Broker) -> Figures:
    """Time single tasks from the call of enqueue to their start in another process, which was idle."""
    pauses, waits = random.Random(0), []
    with broker.working():
        for number in range(size + 1):  # The first waits for the consumer to start, and is left out.
            time.sleep(pauses.uniform(0.05, 0.25))
            began = time.monotonic()
            broker.wait(tasks := broker.enqueue_each([number]))
            waits.append(_starts(broker, tasks, [number])[0] - began)
    return percentiles(waits[1:])


def _starts(broker: Broker, tasks: list[Any], numbers: Sequence[int]) -> list[float]:
    """Check every task's answer, and return the times at which they started."""
    answers = [broker.answer(task) for task in tasks]
    check([answer for answer, _ in answers], [number + 1 for number in numbers])
    return [started for _, started in answers]
