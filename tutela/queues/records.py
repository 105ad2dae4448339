"""The values that are written to the table of tasks and read from it. They can all travel to and from a worker."""

from __future__ import annotations

from typing import Any, NamedTuple

from tutela.core.codec import PLAIN
from tutela.core.ids import new_id, next_sequence

QUEUED, RUNNING, SUCCESS, FAILURE = "queued", "running", "success", "failure"
CANCELLED, EXPIRED = "cancelled", "expired"
ENDED_BADLY = (FAILURE, CANCELLED, EXPIRED)
ENDED = (SUCCESS, *ENDED_BADLY)
STATUSES = (QUEUED, RUNNING, *ENDED)

READY, DELAYED, UNKNOWN = "ready", "delayed", "unknown"
"""The stages of a queued task. Only a ready task is claimed. A delayed one is made ready at its `run_at`.

An unknown one was set aside by a process that lacks its action, until one that has it looks.
"""

TOLERANCE = 1e-6
"""Seconds by which something may be early and still count as due. The manual clock rings its alarms that early."""


def new_task_id() -> str:
    """Return an id that is never used again. Ids sort by age, which is the order within a priority."""
    return f"{next_sequence():016x}{new_id()[-10:]}"


def sequence_of(task_id: str) -> int:
    """Return the real time in nanoseconds at which an id was made, or 0 for an id that Tutela did not make."""
    try:
        return int(task_id[:16], 16) % 2**63
    except ValueError:
        return 0


class NewTask(NamedTuple):
    """A task to insert. Its times are relative, because a worker does not have its instance's clock."""

    id: str
    queue: str
    action: str
    payload: bytes
    """The params, the context values and the trace."""
    options: bytes | None
    delay: float
    at: float | None
    priority: int
    key: str
    """An empty string if the task has none."""
    unique: str | None
    debounce: float | None
    expires: float | None


class Candidate(NamedTuple):
    """A ready task, as a claim reads it."""

    id: str
    action: str
    key: str
    priority: int
    attempts: int
    uncharged: int
    in_flight: int
    started_at: float | None
    expires_at: float | None
    options: bytes | None
    errors: bytes | None
    size: int
    payload: bytes | None
    """None if it is large. It is then read after the claim, which keeps the claim's locks brief."""


class Update(NamedTuple):
    """What the holder of a task stores about it. The latest one for a task replaces the earlier ones."""

    id: str
    status: str
    attempts: int
    uncharged: int
    in_flight: int
    run_at: float | None = None
    """When a task that is queued again is due. None, here and below, keeps the stored value."""
    errors: bytes | None = None
    result: bytes | None = None


class TaskRow(NamedTuple):
    """A task as a handle reads it."""

    id: str
    queue: str
    action: str
    status: str
    stage: str | None
    priority: int
    key: str
    unique: str | None
    attempts: int
    created_at: float
    run_at: float
    expires_at: float | None
    started_at: float | None
    finished_at: float | None
    errors: bytes | None
    result: bytes | None
    payload: bytes | None
    progress: bytes | None = None


class StoreAddress(NamedTuple):
    """What is needed to write a task through the caller's own connection, and to check that it is the right one."""

    instance: str
    label: str
    now: float
    path: str | None
    """The file of a SQLite store, or None for PostgreSQL. The other fields are only for PostgreSQL."""
    schema: str = ""
    database: str = ""
    token: str = ""


def read_errors(data: bytes | None) -> list[dict[str, Any]]:
    """Decode a task's errors, which are in the form of `TutelaError.to_dict`."""
    return [] if data is None else [dict(each) for each in PLAIN.decode(data)]
