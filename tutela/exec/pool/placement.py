"""Which jobs go to a worker together, and when to start another. Nothing here does I/O."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Iterable
from typing import TYPE_CHECKING

from tutela.exec.protocol import SMALL

if TYPE_CHECKING:
    from tutela.exec.pool.attempt import Attempt
    from tutela.exec.pool.worker_handle import Worker

MAX_BATCH = 128
STALL = 0.005
"""Seconds after which a job counts as slow, and those queued behind it are taken back."""
_WARM_UP = 0.05
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class WorkerGroup:
    """The workers for one level of nesting. Each level has `max_workers` of its own, so nesting cannot deadlock."""

    def __init__(self) -> None:
        self.waiting: deque[Attempt] = deque()
        self.idle: deque[Worker] = deque()
        self.size = 0


def batchable(job: Attempt) -> bool:
    return job.action._spec.quick and job.ordinary and len(job.request) <= SMALL and job.abort is None and not job.over


def take_batch(first: Attempt, waiting: deque[Attempt], workers: int) -> list[Attempt]:
    """The first job; and if it is quick, this worker's share of the quick ones behind it."""
    batch = [first]
    if batchable(first):
        share = min(MAX_BATCH, len(waiting) // min(workers, CORES))
        while len(batch) < share and waiting:
            job = waiting.popleft()
            if not batchable(job) or job.must_wait():
                waiting.appendleft(job)
                break
            batch.append(job)
    return batch


def should_grow(job: Attempt, running: Iterable[Worker], now: float) -> bool:
    """Not while there is a worker for each core that is short of processor time, rather than held by a slow action."""
    return sum(_wants_a_core(worker, job, now) for worker in running) < CORES


def should_add_shared(workers: Iterable[Worker]) -> bool:
    """One event loop for each core. Those that are on their way out do not count."""
    return sum(not worker.doomed and not worker.is_spent() for worker in workers) < CORES


def _wants_a_core(worker: Worker, waiting: Attempt, now: float) -> bool:
    if (began_at := worker.in_action_since()) is None:  # starting, loading, or between jobs
        return not worker.has_taken_any() or now - worker.since < _WARM_UP
    return waiting.action._spec.quick and worker.jobs[0].action._spec.quick and now - began_at < STALL
