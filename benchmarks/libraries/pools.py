"""Process pools. Each yields a function that prepares a function of one parameter to be run in a worker."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, Protocol

TUTELA_WORKERS, TUTELA_TIMEOUT = 32, 30


class Remote(NamedTuple):
    submit: Callable[[Any], Any]
    """Starts a call, and returns an object with a `result()` method."""
    run: Callable[[Any], Any]


class Pool(Protocol):
    def __call__(self, function: Callable[[Any], Any], timeout: float | None = None) -> Remote:
        """Prepare a function. With a timeout there is one attempt, and running out of time raises `TimeoutError`."""


def _from_futures(submit: Callable[[Any], Any]) -> Remote:
    return Remote(submit, lambda number: submit(number).result())


@contextmanager
def tutela() -> Iterator[Pool]:
    from tutela import Instance, action

    def prepare(function: Callable[[Any], Any], timeout: float | None = None) -> Remote:
        target = action(function) if timeout is None else action(timeout=timeout, retries=0)(function)
        name = function.__code__.co_varnames[0]
        return Remote(
            lambda value: instance.submit(target, {name: value}),
            lambda value: instance.run(target, {name: value}),
        )

    with Instance("bench") as instance:
        yield prepare


@contextmanager
def tutela_with_a_model() -> Iterator[Pool]:
    """Unlike built-in types, a model makes the host and the worker import all of pydantic."""
    from pydantic import BaseModel

    from tutela import Instance, action

    class Order(BaseModel):
        number: int

    def prepare(function: Callable[[Any], Any], timeout: float | None = None) -> Remote:
        def take(order):  # type: ignore[no-untyped-def]
            return function(order.number)

        take.__annotations__["order"] = Order
        return _from_futures(lambda number: instance.submit(action(take), {"order": {"number": number}}))

    with Instance("bench") as instance:
        yield prepare


@contextmanager
def pebble(**options: Any) -> Iterator[Pool]:
    from pebble import ProcessPool

    with ProcessPool(**options) as pool:
        yield lambda function, timeout=None: _from_futures(
            lambda number: pool.schedule(function, args=[number], timeout=timeout or TUTELA_TIMEOUT)
        )


wide_pebble = partial(pebble, max_workers=TUTELA_WORKERS)


@contextmanager
def loky() -> Iterator[Pool]:
    from loky import get_reusable_executor  # type: ignore[import-untyped]

    with get_reusable_executor() as pool:
        yield lambda function, timeout=None: _from_futures(partial(pool.submit, function))


@contextmanager
def executor() -> Iterator[Pool]:
    from concurrent.futures import ProcessPoolExecutor

    with ProcessPoolExecutor() as pool:
        yield lambda function, timeout=None: _from_futures(partial(pool.submit, function))


@contextmanager
def unopened(library: Callable[[], Any]) -> Iterator[Callable[[], Any]]:
    yield library


cold_tutela, cold_tutela_with_a_model, cold_pebble, cold_loky, cold_executor = (
    partial(unopened, library) for library in (tutela, tutela_with_a_model, pebble, loky, executor)
)
