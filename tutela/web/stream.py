"""Streams the bus as server-sent events. Only the event loop's thread touches `_open`."""

from __future__ import annotations

import asyncio
import json
import time
from typing import Any

from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from tutela.core.patterns import Pattern
from tutela.inspection.view import View
from tutela.web.problems import Problem

MAX_STREAMS = 64
_POLL_EVERY = 0.05
"""A stream polls its buffer, so that a publisher never pays for waking the event loop."""
_KEEP_ALIVE_EVERY = 15.0


class Streams:
    """The open event streams of one app."""

    def __init__(self, view: View) -> None:
        self._view = view
        self._open = 0
        self._ending = False

    def end_all(self) -> None:
        """End every stream, because a closing server would otherwise wait for them. Any thread may call."""
        self._ending = True

    async def serve(self, pattern: Pattern, receive: Receive, send: Send) -> None:
        """Stream matching events until the client leaves, or the server or instance closes."""
        if self._open >= MAX_STREAMS:
            raise Problem(429, f"{MAX_STREAMS} event streams are open already")

        async def write(text: str, *, more: bool = True) -> None:
            await send({"type": "http.response.body", "body": text.encode(), "more_body": more})

        self._open += 1
        buffer, gone = self._view.events(pattern), asyncio.create_task(_disconnection(receive))
        try:
            headers = [(b"content-type", b"text/event-stream"), (b"x-accel-buffering", b"no")]
            await send({"type": "http.response.start", "status": 200, "headers": headers})
            keep_alive_at = 0.0
            while not (gone.done() or self._ending or self._view.closed):
                if buffer.has_events():
                    await write(await asyncio.to_thread(lambda: _frames(buffer.take())))
                    continue
                if time.monotonic() >= keep_alive_at:
                    keep_alive_at = time.monotonic() + _KEEP_ALIVE_EVERY
                    await write(": listening\n\n")
                await asyncio.sleep(_POLL_EVERY)
            await write("", more=False)
        finally:
            self._open -= 1
            buffer.close()
            gone.cancel()


class EventStream(Response):
    """The response that streams the events which match a pattern."""

    media_type = "text/event-stream"

    def __init__(self, streams: Streams, pattern: Pattern) -> None:
        super().__init__()
        self._streams = streams
        self._pattern = pattern

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await self._streams.serve(self._pattern, receive, send)


def _frames(events: list[dict[str, Any]]) -> str:
    return "".join(f"data: {json.dumps(event)}\n\n" for event in events)


async def _disconnection(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass
