"""The stream and the progress of a run or a queued task, as JSON data."""

from __future__ import annotations

from typing import Any

from tutela.core.jsonable import jsonable
from tutela.exec.stream_reader import Stream, StreamEntry
from tutela.inspection.schemas import Entry, Page
from tutela.queues.handles import QueuedTask
from tutela.workflows.run import Run


def describe_entry(entry: StreamEntry) -> Entry:
    return Entry(data=jsonable(entry.data), step=entry.step, attempt=entry.attempt, number=entry.number)


def page(stream: Stream) -> Page[Entry]:
    """List the first entries that a stream has now, without waiting for more."""
    items = [describe_entry(entry) for entry in stream.__tutela_page__()]
    return {"items": items, "next": str(items[-1]["number"]) if items else None}


async def status_and_progress(work: Run[Any] | QueuedTask[Any]) -> tuple[str, dict[str | None, dict[str, Any]]]:
    """Return the status, and the progress of each step that has any. A task's is under None."""
    if isinstance(work, Run):
        run = await work.snapshot(block=False)
        return run.status.value, {name: jsonable(step.progress) for name, step in run.steps.items() if step.progress}
    task = await work.snapshot(block=False)
    return task.status.value, {None: jsonable(task.progress)} if task.progress else {}
