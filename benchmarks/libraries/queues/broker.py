"""What the cases need from a durable queue."""

from __future__ import annotations

import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple

WAIT_LIMIT = 60.0


class Broker(NamedTuple):
    """A durable queue whose task is `stamp`."""

    enqueue_each: Callable[[Sequence[int]], list[Any]]
    """Stores tasks one after another, each in a commit of its own, and returns their handles."""
    enqueue_many: Callable[[Sequence[int]], list[Any]]
    working: Callable[[], AbstractContextManager[object]]
    """Has the queue worked during a block."""
    wait: Callable[[list[Any]], object]
    """Blocks until the ends of these tasks, which are all the unfinished ones, are stored."""
    answer: Callable[[Any], Sequence[float]]


def stamp(number: int) -> list[float]:
    """Return the number plus one, and the time at which the task started, by a clock that all processes share."""
    return [number + 1, time.monotonic()]


def poll_until(condition: Callable[[], object]) -> None:
    """Block until a condition holds. A task that was lost must fail the case, and not hang it."""
    give_up = time.monotonic() + WAIT_LIMIT
    while not condition():
        if time.monotonic() > give_up:
            raise TimeoutError(f"some tasks had not ended after {WAIT_LIMIT:g} seconds")
        time.sleep(0.01)


@contextmanager
def consumer_process(*arguments: str) -> Iterator[None]:
    """Run a library's own consumer command during a block."""
    with subprocess.Popen([sys.executable, "-m", *arguments]) as process:
        try:
            yield
        finally:
            process.terminate()
