"""What a claim costs beside a long backlog. One real task is copied by SQL, so that filling the store is quick.

Each queue's limits leave room for one measured task at a time, so each of those takes a claim of its own. The cost
is the median time from one start to the next.
"""

from __future__ import annotations

import itertools
import statistics
import time
from contextlib import closing
from typing import Any

from benchmarks.figures import COST, MIB, Figures, check, resident_bytes
from benchmarks.libraries.queues.broker import stamp
from tutela import Action, Instance, Instruction, Queue
from tutela.storage.backends.urls import connect, is_postgres

_CLAIMS = 500
_COPIED = "instance, queue, action, stage, priority, key, debounced, created_at, run_at, payload"


def stay_busy() -> None:
    time.sleep(300)


def all_ready(size: int, storage: str) -> Figures:
    """The whole backlog could start, and the measured tasks are at its head."""
    return _claims(size, storage, Queue("backlog", concurrency=1), priority=-1)


def held_by_a_key(size: int, storage: str) -> Figures:
    """The backlog is older than the measured tasks, and its key is at its limit."""
    return _claims(size, storage, Queue("backlog", concurrency=2, key_concurrency=1), key="busy")


def not_yet_due(size: int, storage: str) -> Figures:
    """The backlog is older than the measured tasks, and is due in an hour."""
    return _claims(size, storage, Queue("backlog", concurrency=1), delay=3600)


def _claims(size: int, storage: str, queue: Queue, **placement: Any) -> Figures:
    measured: Action[..., list[float]] = queue.action(stamp)
    with Instance("bench", storage=storage) as instance:
        first = instance.enqueue(queue.action(stay_busy), **placement)
        tasks = instance.enqueue_many(Instruction(measured, {"number": number}) for number in range(_CLAIMS))
    _copy(storage, first.id, size - 1)
    with Instance("bench", storage=storage, queues=[queue]) as instance:
        found = [instance.find_task(task.id) for task in reversed(tasks)]
        answers = [task.result() for task in found if task is not None][::-1]
        memory, counts = resident_bytes(), instance.queue(queue).counts()
        instance.close(0)
    check([answer for answer, _ in answers], [number + 1 for number in range(_CLAIMS)])
    check((counts["queued"] + counts["running"], counts["success"]), (size, _CLAIMS))
    gaps = [later - earlier for (_, earlier), (_, later) in itertools.pairwise(answers)]
    return {COST: statistics.median(gaps) * 1e6, MIB: memory / 2**20}


def _copy(storage: str, task_id: str, count: int) -> None:
    """Copy a task, under ids that come straight after its own."""
    numbers = f"WITH RECURSIVE numbers (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < {count})"
    with closing(connect(storage)) as connection:
        with connection.transaction():
            if no_timeout := connection.dialect["no_timeout"]:
                connection.execute(no_timeout)
            connection.execute(
                f"{numbers}, first AS MATERIALIZED (SELECT * FROM tutela_tasks WHERE id = ?) "
                f"INSERT INTO tutela_tasks (id, {_COPIED}) SELECT id || (10000000 + n), {_COPIED} FROM first, numbers",
                [task_id],
            )
        if is_postgres(storage):
            connection.execute("ANALYZE")
