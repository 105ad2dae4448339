"""Ray, confined to loopback. Nothing here imports Ray before it is confined, or before a cold start's timing begins."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from benchmarks.libraries.pools import Pool, Remote
from tests.cluster.loopback import confine


class Adder:
    def add_one(self, number: int) -> int:
        return number + 1


@contextmanager
def _one_node() -> Iterator[Any]:
    confine()
    import ray

    with ray.init(address="local", include_dashboard=False):
        yield ray


@contextmanager
def actor() -> Iterator[Callable[[int], int]]:
    with _one_node() as ray:
        adder = ray.remote(Adder).remote()
        yield lambda number: ray.get(adder.add_one.remote(number))


@contextmanager
def tasks() -> Iterator[Pool]:
    def prepare(function: Callable[[int], Any], timeout: float | None = None) -> Remote:
        task = ray.remote(function)
        return Remote(lambda number: task.remote(number).future(), lambda number: ray.get(task.remote(number)))

    with _one_node() as ray:
        yield prepare


@contextmanager
def cold_tasks() -> Iterator[Callable[[], Any]]:
    confine()
    yield tasks
