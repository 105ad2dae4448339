"""Attempts of the steps whose code is a closure of the function, and so runs where the function does.

The host's pipeline counts the attempts and decides on retries, as for any step. Each attempt is a task of the real
loop, where it may do I/O. Everything here runs on that loop's thread.
"""

from __future__ import annotations

import asyncio
import contextvars
import inspect
import math
import time
import types
from collections import deque
from collections.abc import Awaitable, Callable, Generator
from typing import Any, NamedTuple

from tutela.core.errors import ActionTimeoutError, TaskCancelledError, TutelaError
from tutela.core.typed_values import to_stored
from tutela.exec.context import Context
from tutela.exec.failures import as_error
from tutela.exec.messages import decode_request
from tutela.exec.streams import Item, Writer
from tutela.workflows.functions.link import Link
from tutela.workflows.functions.messages import Order, StepKey


class InPlaceCode(NamedTuple):
    function: Callable[[Context], Any]
    store: Callable[[Any], Any]
    """Converts the function's result to plain data."""
    variables: contextvars.Context


class _Scope(NamedTuple):
    writer: Writer
    writer_attempt: int


def stored_as(hint: Any, name: str) -> Callable[[Any], Any]:
    """Return the `store` of a step whose result has that annotation."""
    return lambda value: to_stored(value, hint, f"the result of step {name!r}")


class InPlaceAttempts:
    """`wake` is called when an attempt has a result."""

    def __init__(self, link: Link, wake: Callable[[], None]) -> None:
        self.code: dict[StepKey, InPlaceCode] = {}
        self._link = link
        self._wake = wake
        self._running: dict[int, asyncio.Task[None]] = {}
        self._real = asyncio.get_running_loop()
        self._items: deque[list[Any]] = deque()
        self._results: list[list[Any]] = []

    def obey(self, order: Order) -> None:
        """Begin or stop an attempt."""
        if order.request is None:
            if (task := self._running.pop(order.number, None)) is not None:
                task.cancel()
        elif (code := self.code.get((order.name, order.occurrence))) is None:
            error = TaskCancelledError(f"step {order.name!r} was cancelled with the coroutine that awaited it")
            self._results.append([order.number, None, self._link.pack_error(error)])
        else:
            variables = code.variables.copy()
            attempt = self._attempt(order, order.request, code)
            self._running[order.number] = variables.run(self._real.create_task, attempt)

    def take_news(self) -> tuple[list[list[Any]], list[list[Any]]]:
        """Return the items that have been streamed, and the results that have come."""
        results, self._results = self._results, []
        return [self._items.popleft() for _ in range(len(self._items))], results

    def write(self, attempt: int, item: Item) -> None:
        """Keep what an attempt has streamed for the next batch. Any thread may call this."""
        self._items.append([attempt, *item])
        self._real.call_soon_threadsafe(self._wake)

    def stop_all(self) -> None:
        self.code.clear()
        while self._running:
            self._running.popitem()[1].cancel()

    async def _attempt(self, order: Order, request: bytes, code: InPlaceCode) -> None:
        limit = asyncio.timeout(None if order.timeout == math.inf else order.timeout)
        value = packed = None
        try:
            context = decode_request(memoryview(request))[2]
            assert context is not None
            context.ends_at, context.scope = time.monotonic() + order.timeout, _Scope(self, order.number)
            async with limit:
                value = code.store(await self._holding(_call(code.function, context).__await__()))
        except BaseException as raised:
            error: TutelaError = as_error(f"step {order.name!r}", raised)
            if limit.expired():
                message = f"step {order.name!r} did not finish within {order.timeout:g} seconds, and was cancelled"
                error = ActionTimeoutError(message, {"timeout": order.timeout})
            packed = self._link.pack_error(error)
        if self._running.pop(order.number, None) is not None:
            self._results.append([order.number, value, packed])
            self._wake()

    @types.coroutine
    def _holding(self, steps: Generator[Any, Any, Any]) -> Generator[Any, Any, Any]:
        """Await a coroutine, and hold the link whenever its code runs, so that it is killed if it blocks the loop."""
        resume: Callable[[Any], Any] = steps.send
        given: Any = None
        while True:
            self._link.hold()
            try:
                awaited = resume(given)
            except StopIteration as stop:
                return stop.value
            finally:
                self._link.release()
            try:
                resume, given = steps.send, (yield awaited)
            except BaseException as raised:
                resume, given = steps.throw, raised


async def _call(function: Callable[[Context], Any], context: Context) -> Any:
    value: Awaitable[Any] | Any = function(context)
    return await value if inspect.isawaitable(value) else value
