"""Serves the stream and the progress of a run or a queued task as server-sent events."""

from __future__ import annotations

import asyncio
import contextlib
import json
import re
from typing import Any

from fastapi import Request

from tutela.core.errors import TutelaError
from tutela.core.jsonable import jsonable
from tutela.inspection import streams
from tutela.queues.handles import QueuedTask
from tutela.web.problems import Problem
from tutela.web.stream import Write
from tutela.workflows.run import Run

_PROGRESS_EVERY = 0.5


def resume_after(request: Request, after: int) -> int:
    """Return the number of the last entry that the client has. A browser that reconnects says so in a header."""
    if not (given := request.headers.get("last-event-id")):
        return after
    if not re.fullmatch("[0-9]{1,18}", given):
        raise Problem(400, "Last-Event-ID must be the number of an entry")
    return int(given)


async def follow(work: Run[Any] | QueuedTask[Any], after: int, write: Write) -> None:
    """Write each entry and each change of progress, and then `end`, or `error` if the work cannot be followed."""
    shown: dict[str | None, dict[str, Any]] = {}

    async def show_progress() -> str:
        status, latest = await streams.status_and_progress(work)
        for step, progress in latest.items():
            if shown.get(step) != progress:
                await write(_event("event: progress", {"step": step, **progress}))
                shown[step] = progress
        return status

    async def poll_progress() -> None:
        while True:
            with contextlib.suppress(TutelaError):  # The reader of the entries meets the same error, and reports it.
                await show_progress()
            await asyncio.sleep(_PROGRESS_EVERY)

    polling = asyncio.create_task(poll_progress())
    try:
        stream = await asyncio.to_thread(work.stream, after=after)  # Starting a run's actor may block.
        async with contextlib.aclosing(stream.__aiter__()) as entries:
            async for entry in entries:
                await write(_event(f"id: {entry.number}", streams.describe_entry(entry)))
        polling.cancel()
        await write(_event("event: end", {"status": await show_progress()}))
    except TutelaError as error:
        await write(_event("event: error", jsonable(error)))
    finally:
        polling.cancel()


def _event(field: str, data: object) -> str:
    return f"{field}\ndata: {json.dumps(data)}\n\n"
