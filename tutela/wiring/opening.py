"""Opens an instance without blocking the caller's event loop."""

from __future__ import annotations

from collections.abc import Callable, Generator
from typing import Any, Generic, Protocol, TypeVar

from tutela.actors.background import in_thread
from tutela.actors.future import Future


class _Openable(Protocol):
    def close(self) -> None: ...
    async def __aenter__(self) -> Any: ...
    async def __aexit__(self, *_: object) -> None: ...


T = TypeVar("T", bound=_Openable)


class Opening(Generic[T]):
    """An instance that is yet to be opened. Use it in `async with`, or `await` it."""

    def __init__(self, build: Callable[[], T], adopt_loop: Callable[[T], object]) -> None:
        self._build = build
        self._adopt_loop = adopt_loop

    def __await__(self) -> Generator[Any, None, T]:
        built = in_thread("open", self._build)
        try:
            instance = yield from built.__await__()
        except BaseException:  # After a cancel nobody gets the instance, so it must not stay open.
            built.add_done_callback(_close_unclaimed)
            raise
        self._adopt_loop(instance)
        return instance

    async def __aenter__(self) -> T:
        self._instance = await self
        await self._instance.__aenter__()
        return self._instance

    async def __aexit__(self, *details: object) -> None:
        await self._instance.__aexit__(*details)


def _close_unclaimed(built: Future[T]) -> None:
    if built.error is None:
        in_thread("close", built.get().close)
