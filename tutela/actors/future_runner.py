"""Runs the generators that stop and restart actors, which wait on futures without holding a thread.

`exec/call.py` also drives generators, but for a different job. A `Call` runs users' code, so it has an engine, an owner
and a deadline, can be cancelled, and resumes on the dispatcher. The generators here are what cancels those calls. They
must not be cancellable themselves, must work with no engine, and resume on whichever thread completed the future, so
that a tree can be stopped while every dispatcher thread is stuck.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Generator
from typing import Any, TypeAlias, TypeVar

from tutela.actors.future import Future
from tutela.core.log import log

T = TypeVar("T")
FutureGenerator: TypeAlias = Generator[Future[Any], Any, Any]


def run_generator(generator: FutureGenerator) -> Future[Any]:
    """Run a generator that yields futures, and return a future of its result.

    The generator is resumed with each future's value or error on the thread that completes it, so it must not block.
    """
    done: Future[Any] = Future()

    def resume(awaited: Future[Any] | None) -> None:
        try:
            while True:
                value, error = (None, None) if awaited is None else awaited.outcome
                awaited = generator.send(value) if error is None else generator.throw(error)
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
    """Wait until every future is done, ignoring their errors."""
    for future in futures:
        if not future.done():
            with contextlib.suppress(Exception):
                yield future


def follow(first: Future[Any], then: Callable[[Any], Future[T]]) -> Future[T]:
    """Return a future of what `then` starts, given the value of `first`. An error of either becomes its error.

    `then` runs on the thread that completes `first`, so it must not block.
    """
    result: Future[T] = Future(first._cell)

    def proceed(_: object) -> None:
        try:
            second = then(first.get())
        except Exception as error:
            result.try_set(None, error)
        else:
            result._cell = second._cell
            second.add_done_callback(lambda _: result.try_set(*second.outcome))

    first.add_done_callback(proceed)
    return result
