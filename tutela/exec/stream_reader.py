"""Reading a stream. A reader polls, so the writer never knows of it, and a slow one holds nothing up."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import AsyncGenerator, Callable, Generator, Iterator
from typing import Any, NamedTuple

from tutela.actors.future import Future
from tutela.core import checks
from tutela.core.codec import PLAIN
from tutela.exec.streams import Page

IN_MEMORY = 0.002, 0.05
IN_STORE = 0.05, 0.2
"""The shortest and the longest pause between two polls, in seconds. It grows while nothing comes."""


@dataclasses.dataclass(frozen=True, slots=True)
class StreamEntry:
    """One item that an action gave to `Context.stream`.

    Attributes:
        data: The item, as plain data.
        step: The name of the step that wrote it, in a run or a chain. Otherwise None.
        attempt: The number of the attempt that wrote it. When it changes for a step, the earlier attempt has failed.
        number: Its place in the stream, counted from 1. A gap shows that the stream outgrew its limit.
    """

    data: Any
    step: str | None
    attempt: int
    number: int


class Source(NamedTuple):
    """How to read the stream of one task or run."""

    read: Callable[[int], Future[Page]]
    """Reads some of the entries that follow the one with that number."""
    watch: Callable[[], Future[Any]]
    """Returns a future that is done once every entry can be read. The reader settles it to give the wait up."""
    pauses: tuple[float, float]
    check: Callable[[Any], object] = lambda _: None
    """Gets the value of that future after the last entry, and raises if the work is gone and has not ended."""


class Stream:
    """The entries of a task or a run, from its `stream` method. Iterate with `for` or `async for`.

    Each iteration begins again, and ends once the work has ended and every entry has been given. It ends in the same
    way whether the work succeeded or failed, so ask for the result afterwards. Leaving early does not affect the work.
    """

    __slots__ = ("_source", "_after")

    def __init__(self, source: Source, after: int) -> None:
        self._source = source
        self._after = checks.whole_number("after", after, minimum=0)

    def __iter__(self) -> Generator[StreamEntry, None, None]:
        with contextlib.closing(self._steps()) as steps:
            for step in steps:
                if isinstance(step, StreamEntry):
                    yield step
                else:
                    step[0].wait(step[1])

    async def __aiter__(self) -> AsyncGenerator[StreamEntry, None]:
        with contextlib.closing(self._steps()) as steps:
            for step in steps:
                if isinstance(step, StreamEntry):
                    yield step
                else:
                    await _wait(*step)

    def __tutela_page__(self) -> list[StreamEntry]:
        """Block to read the first of the entries that are there now, without waiting for more."""
        return list(_entries_of(self._source.read(self._after).get()))

    def _steps(self) -> Generator[StreamEntry | tuple[Future[Any], float | None], None, None]:
        """Yield each entry, and between them each future to wait for, with the longest wait."""
        read, watch, (shortest, longest), check = self._source
        after, pause, ended = self._after, shortest, watch()
        try:
            while True:
                had_ended = ended.done()  # This is read first, so that the page which follows misses nothing.
                yield (reading := read(after)), None
                if (page := reading.get()).items:
                    yield from _entries_of(page)
                    after, pause = page.first + len(page.items) - 1, shortest
                elif had_ended:
                    check(ended.get())
                    return
                else:
                    yield ended, pause
                    pause = min(pause * 1.5, longest)
        finally:
            ended.try_set(None)


def _entries_of(page: Page) -> Iterator[StreamEntry]:
    for number, item in enumerate(page.items, page.first):
        yield StreamEntry(PLAIN.decode(item.data), item.step, item.attempt, number)


async def _wait(future: Future[Any], limit: float | None) -> None:
    """Wait for a future, without raising its error. One that is done still gives other coroutines a turn."""
    import asyncio

    if future.done():
        await asyncio.sleep(0)
        return
    with contextlib.suppress(Exception):
        async with asyncio.timeout(limit):
            await future
