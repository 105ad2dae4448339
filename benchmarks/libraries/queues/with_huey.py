"""Huey on SQLite with two worker processes.

It is told to sync. It also waits longer than its default five seconds for the write lock, so that on a loaded machine
one worker cannot make the other fail to store a result.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from benchmarks.libraries.queues import broker


def _define() -> tuple[Any, Any]:
    from huey import SqliteHuey

    huey = SqliteHuey(filename="huey.db", fsync=True, timeout=60)
    return huey, huey.task()(broker.stamp)


def __getattr__(name: str) -> Any:
    """Give Huey's consumer its `huey`. Making that on import would create a file."""
    if name != "huey":
        raise AttributeError(name)
    return _define()[0]


@contextmanager
def on_sqlite() -> Iterator[broker.Broker]:
    huey, stamp = _define()

    def enqueue_each(given: Sequence[int]) -> list[Any]:
        return [stamp(number) for number in given]

    def wait(results: list[Any]) -> None:
        broker.poll_until(lambda: huey.storage.has_data_for_key(results[-1].id))
        broker.poll_until(lambda: huey.result_count() == len(results))

    yield broker.Broker(
        enqueue_each,
        enqueue_each,
        lambda: broker.consumer_process("huey.bin.huey_consumer", f"{__name__}.huey", "-w", "2", "-k", "process", "-q"),
        wait,
        lambda result: result.get(),
    )
