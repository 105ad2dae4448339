"""Libraries of async actors. Each yields a context manager for the running loop, which gives one actor's `add_one`."""

from __future__ import annotations

from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager, contextmanager
from functools import partial
from typing import Any, TypeAlias

AddOne: TypeAlias = Callable[[int], Awaitable[int]]
AsyncActor: TypeAlias = Callable[[], AbstractAsyncContextManager[AddOne]]


class AsyncAdder:
    async def on_receive(self, number: int) -> int:
        return number + 1


@contextmanager
def tutela() -> Iterator[AsyncActor]:
    from tutela import Actor, Instance

    @asynccontextmanager
    async def start() -> AsyncIterator[AddOne]:
        async with Instance("bench") as instance:
            ref: Any = await instance.spawn(type("Adder", (AsyncAdder, Actor), {}), block=False)
            yield partial(ref.ask, block=False)

    yield start


@contextmanager
def xoscar() -> Iterator[AsyncActor]:
    import xoscar

    async def add_one(_: object, number: int) -> int:
        return number + 1

    @asynccontextmanager
    async def start() -> AsyncIterator[AddOne]:
        # With no further processes, the actor runs on the caller's loop, as Tutela's does.
        async with await xoscar.create_actor_pool("127.0.0.1", n_process=0) as pool:
            adder = type("Adder", (xoscar.Actor,), {"add_one": add_one})
            ref = await xoscar.create_actor(adder, address=pool.external_address)
            yield ref.add_one

    yield start
