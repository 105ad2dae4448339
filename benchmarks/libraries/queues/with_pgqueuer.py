"""PgQueuer with its default options, on asyncpg and uvloop.

It runs tasks on the consumer's own event loop and stores no result, so the answers are collected in memory.
"""

from __future__ import annotations

import asyncio
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

from benchmarks.libraries.clusters import postgres
from benchmarks.libraries.queues import broker


@contextmanager
def on_postgres() -> Iterator[broker.Broker]:
    import asyncpg
    import uvloop
    from pgqueuer import AsyncpgDriver, Job, Queries, QueueManager
    from pgqueuer.types import QueueExecutionMode

    with postgres() as url, asyncio.Runner(loop_factory=uvloop.new_event_loop) as runner:
        connection = runner.run(asyncpg.connect(url))
        queries, answers = Queries(AsyncpgDriver(connection)), {}
        runner.run(queries.install())

        async def enqueue_each(given: Sequence[int]) -> list[Any]:
            return [(await queries.enqueue("stamp", b"%d" % number))[0] for number in given]

        async def enqueue_many(given: Sequence[int]) -> list[Any]:
            return await queries.enqueue(["stamp"] * len(given), [b"%d" % number for number in given], [0] * len(given))

        async def drain() -> None:
            manager = QueueManager(queries)

            @manager.entrypoint("stamp")
            async def stamp(job: Job) -> None:
                answers[job.id] = broker.stamp(int(job.payload))

            await manager.run(mode=QueueExecutionMode.drain)

        yield broker.Broker(
            lambda given: runner.run(enqueue_each(given)),
            lambda given: runner.run(enqueue_many(given)),
            nullcontext,
            lambda _: runner.run(drain()),
            answers.__getitem__,
        )
        runner.run(connection.close())
