"""Responses that are server-sent events. Only the event loop's thread touches `_open`."""

from __future__ import annotations

import asyncio
import json
import time
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, TypeAlias

from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from tutela.core.patterns import Pattern
from tutela.inspection.view import View
from tutela.web.problems import Problem

MAX_STREAMS = 64
_POLL_EVERY = 0.05
"""A stream polls its buffer, so that a publisher never pays for waking the event loop."""
_KEEP_ALIVE_EVERY = 15.0

Write: TypeAlias = Callable[[str], Awaitable[None]]
"""Sends whole events to the client."""
Producer: TypeAlias = Callable[[Write], Coroutine[Any, Any, None]]


class Streams:
    """The open event streams of one app."""

    def __init__(self, view: View) -> None:
        self._view = view
        self._open = 0
        self._ending = False

    def end_all(self) -> None:
        """End every stream, because a closing server would otherwise wait for them. Any thread may call."""
        self._ending = True

    async def serve(self, produce: Producer, receive: Receive, send: Send) -> None:
        """Stream what a producer writes until it ends, the client leaves, or the server or instance closes."""
        if self._open >= MAX_STREAMS:
            raise Problem(429, f"{MAX_STREAMS} event streams are open already")
        has_started = asyncio.Event()

        async def write(text: str) -> None:
            await has_started.wait()
            await send({"type": "http.response.body", "body": text.encode(), "more_body": True})

        self._open += 1
        tasks = gone, producing = asyncio.create_task(_disconnection(receive)), asyncio.create_task(produce(write))
        try:
            await asyncio.sleep(0)  # The producer subscribes before the client is told that it is listening.
            headers = [(b"content-type", b"text/event-stream"), (b"x-accel-buffering", b"no")]
            await send({"type": "http.response.start", "status": 200, "headers": headers})
            has_started.set()
            keep_alive_at = 0.0
            while not (gone.done() or producing.done() or self._ending or self._view.closed):
                if time.monotonic() >= keep_alive_at:
                    keep_alive_at = time.monotonic() + _KEEP_ALIVE_EVERY
                    await write(": listening\n\n")
                await asyncio.wait(tasks, timeout=_POLL_EVERY, return_when=asyncio.FIRST_COMPLETED)
            if not producing.cancel():
                producing.result()
            await send({"type": "http.response.body", "body": b"", "more_body": False})
        finally:
            self._open -= 1
            gone.cancel()
            producing.cancel()

    async def follow_bus(self, pattern: Pattern, write: Write) -> None:
        """Write the events that match a pattern."""
        buffer = self._view.events(pattern)
        try:
            while True:
                if buffer.has_events():
                    await write(await asyncio.to_thread(lambda: _frames(buffer.take())))
                else:
                    await asyncio.sleep(_POLL_EVERY)
        finally:
            buffer.close()


class EventStream(Response):
    """The response that streams what a producer writes."""

    media_type = "text/event-stream"

    def __init__(self, streams: Streams, produce: Producer) -> None:
        super().__init__()
        self._streams = streams
        self._produce = produce

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await self._streams.serve(self._produce, receive, send)


def _frames(events: list[dict[str, Any]]) -> str:
    return "".join(f"data: {json.dumps(event)}\n\n" for event in events)


async def _disconnection(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass
