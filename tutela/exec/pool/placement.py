"""Deciding which attempts go to a worker together, and when to start another worker. Nothing here does I/O."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable
from typing import Generic, TypeVar

from tutela.exec.admission import Promises
from tutela.exec.pool.attempt import Attempt
from tutela.exec.pool.worker_handle import SyncWorker, Worker
from tutela.process.cpu_count import usable_cores
from tutela.process.framing import SMALL

MAX_BATCH = 128
STALL = 0.005
"""Seconds after which an attempt counts as slow, and those queued behind it are taken back."""
_WARM_UP = 0.05
CORES = usable_cores()

W = TypeVar("W", bound=Worker)


class WorkerGroup(Generic[W]):
    """The workers of one kind at one level of nesting. Each group has its own `max_workers`, so none can deadlock."""

    def __init__(self) -> None:
        self.waiting: deque[Attempt] = deque()
        self.idle: deque[W] = deque()
        self.size = 0
        self.promises = Promises()


def batchable(attempt: Attempt) -> bool:
    """Return True if the attempt may be queued on a worker together with others."""
    return (
        attempt.action._spec.quick
        and attempt.takes_shortcuts
        and len(attempt.request) <= SMALL
        and (attempt.log is None or not attempt.log.is_exact)
        and attempt.abort_error is None
        and not attempt.ended
    )


def take_batch(first: Attempt, waiting: deque[Attempt], workers: int) -> list[Attempt]:
    """Return `first` and, if it is batchable, one worker's share of the batchable attempts that follow it."""
    batch = [first]
    if batchable(first):
        share = min(MAX_BATCH, len(waiting) // min(workers, CORES))
        while len(batch) < share and waiting:
            attempt = waiting.popleft()
            if not batchable(attempt) or attempt.must_wait():
                waiting.appendleft(attempt)
                break
            batch.append(attempt)
    return batch


def should_grow(attempt: Attempt, running: Iterable[SyncWorker], now: float) -> bool:
    """Return True if another sync worker would help.

    That is when fewer workers than cores are starting up or running quick actions. Workers in slow actions are not
    counted, since they may only be waiting.
    """
    return sum(_needs_a_core(worker, attempt, now) for worker in running) < CORES


def should_add_async(workers: Iterable[Worker]) -> bool:
    """Return True if there are fewer event loops than cores. Workers that are dying or spent are not counted."""
    return sum(not worker.dying and not worker.is_spent() for worker in workers) < CORES


def _needs_a_core(worker: SyncWorker, waiting: Attempt, now: float) -> bool:
    if (began_at := worker.in_action_since()) is None:  # It is starting, loading an action, or between attempts.
        return not worker.has_taken_any() or now - worker.since < _WARM_UP
    return waiting.action._spec.quick and worker.attempts[0].action._spec.quick and now - began_at < STALL
