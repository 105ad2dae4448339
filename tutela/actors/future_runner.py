"""Steps that wait on futures without holding a thread, written as generators."""

from __future__ import annotations

import contextlib
from collections.abc import Generator
from typing import Any, TypeAlias

from tutela.actors.future import Future
from tutela.core.log import log

FutureGenerator: TypeAlias = Generator[Future[Any], Any, Any]


def run_generator(steps: FutureGenerator) -> Future[Any]:
    """Resume `steps` with the value of each future it yields, on the thread that settles it. They must not block."""
    done: Future[Any] = Future()

    def resume(awaited: Future[Any] | None) -> None:
        try:
            while True:
                value, error = (None, None) if awaited is None else awaited.outcome
                awaited = steps.send(value) if error is None else steps.throw(error)
                if not awaited.done():
                    awaited.add_done_callback(resume)
                    return
        except StopIteration as stop:
            done.try_set(stop.value)
        except Exception as failure:
            log.exception("a supervision step failed")
            done.try_set(None, failure)

    resume(None)
    return done


def all_of(futures: list[Future[Any]]) -> FutureGenerator:
    """Wait for each to be done, whatever its outcome."""
    for future in futures:
        if not future.done():
            with contextlib.suppress(Exception):
                yield future
