"""Turning what is stored about a task into Django's `TaskResult`."""

from __future__ import annotations

from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any, NamedTuple

from django.conf import settings
from django.utils import timezone

from tutela.django import framework, tasks
from tutela.queues import payloads
from tutela.queues.records import CANCELLED, EXPIRED, QUEUED, RUNNING, SUCCESS, read_errors

_STATUSES = {QUEUED: "READY", RUNNING: "RUNNING", SUCCESS: "SUCCESSFUL"}
_ENDED_UNRUN = {
    CANCELLED: {"type": "TaskCancelledError", "message": "the task was cancelled"},
    EXPIRED: {"type": "DeadlineError", "message": "the task expired before it started"},
}


class Call(NamedTuple):
    """The params of the one action that runs every Django task. Their names are part of the stored format."""

    task: str
    args: list[Any]
    kwargs: dict[str, Any]
    backend: str
    queue: str
    priority: int
    run_after: float | None
    enqueued_at: float


class Row(NamedTuple):
    """The columns of `tutela_tasks` that change as a task runs. The defaults describe a new task."""

    status: str = QUEUED
    attempts: int = 0
    run_at: float = 0
    started_at: float | None = None
    finished_at: float | None = None
    errors: bytes | None = None
    result: bytes | None = None


def call_of(params: Mapping[str, Any]) -> Call:
    """Read stored params. Those that a later version added are ignored."""
    return Call(*(params[name] for name in Call._fields))


def task_of(call: Call) -> Any:
    """Import the task of a call, and give it the settings that it was enqueued with."""
    return tasks.find(call.task).using(
        priority=call.priority, queue_name=call.queue, run_after=moment(call.run_after), backend=call.backend
    )


def describe(task: Any, task_id: str, call: Call, row: Row, instance: str) -> Any:
    """Return the `TaskResult` of a task."""
    errors = read_errors(row.errors)
    if row.status in _ENDED_UNRUN and [each["type"] for each in errors[-1:]] != [_ENDED_UNRUN[row.status]["type"]]:
        errors.append(_ENDED_UNRUN[row.status])
    # Only the first start is stored. A later one is known from its error, or else from when it was due.
    starts = [row.started_at, *(each.get("details", {}).get("attempted_at") for each in errors)]
    starts += [row.run_at] if row.attempts > 1 and row.status in (RUNNING, SUCCESS) else []
    result = framework.base.TaskResult(
        task=task,
        id=task_id,
        status=framework.base.TaskResultStatus(_STATUSES.get(row.status, "FAILED")),
        enqueued_at=moment(call.enqueued_at),
        started_at=moment(row.started_at),
        finished_at=moment(row.finished_at),
        last_attempted_at=moment(max(filter(None, starts), default=None)),
        args=call.args,
        kwargs=call.kwargs,
        backend=call.backend,
        errors=[task_error(each) for each in errors],
        worker_ids=[instance] * row.attempts,
    )
    if row.status == SUCCESS:
        update(result, _return_value=payloads.read_result(row.result, None))
    return result


def task_error(error: Mapping[str, Any]) -> Any:
    """Convert a stored error. One that the task did not raise, such as a timeout, has Tutela's own class."""
    details = error.get("details", {})
    path = details.get("exception_class_path") or f"tutela.{error['type']}"
    traceback = details.get("traceback") or f"{path}: {error['message']}\n"
    return framework.base.TaskError(exception_class_path=path, traceback=traceback)


def update(result: Any, **fields: object) -> None:
    """Set fields of a `TaskResult`. It is frozen, and Django's own backends set them in this way."""
    for name, value in fields.items():
        object.__setattr__(result, name, value)


def moment(timestamp: float | None) -> datetime | None:
    """Convert a stored time to what `timezone.now` would have given."""
    if timestamp is None:
        return None
    aware = datetime.fromtimestamp(timestamp, UTC)
    return aware if settings.USE_TZ else timezone.make_naive(aware, timezone.get_default_timezone())


def timestamp_of(when: datetime | None) -> float | None:
    """Convert a time for storing. Django allows a naive one only without `USE_TZ`, where it is in `TIME_ZONE`."""
    if when is not None and when.utcoffset() is None:
        when = when.replace(tzinfo=timezone.get_default_timezone())
    return None if when is None else when.timestamp()
