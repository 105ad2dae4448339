"""Tutela with its default options, worked by `tutela work`."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from benchmarks.libraries.queues import broker
from tutela import Instance, Queue, QueuedTask

numbers = Queue("numbers")


@numbers.action
def stamp(number: int) -> list[float]:
    return broker.stamp(number)


@contextmanager
def on_store(storage: str = "bench.db") -> Iterator[broker.Broker]:
    with Instance("bench", storage=storage) as instance:

        def wait(tasks: list[QueuedTask]) -> None:
            tasks[-1].result()
            broker.poll_until(lambda: not any(instance.tasks(numbers, each, 1) for each in ("queued", "running")))

        yield broker.Broker(
            lambda given: [instance.enqueue(stamp, {"number": number}) for number in given],
            lambda given: instance.enqueue_many(stamp.bind(number) for number in given),
            lambda: broker.consumer_process("tutela", "work", __name__, "--storage", storage, "--instance", "bench"),
            wait,
            QueuedTask.result,
        )


@contextmanager
def on_postgres() -> Iterator[broker.Broker]:
    from benchmarks.libraries.clusters import postgres  # Workers import this module, and need none of that.

    with postgres() as storage, on_store(storage) as opened:
        yield opened
