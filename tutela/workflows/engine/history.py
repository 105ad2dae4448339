"""Descriptions of single steps. The engine makes them because a run keeps the history of inputs that it has dropped."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

from tutela.core.errors import TutelaError, error_from_dict
from tutela.exec.streams import Progress, read_progress
from tutela.workflows.engine.step_run import StepRun
from tutela.workflows.status import StepStatus

_LATEST = datetime(9999, 1, 1, tzinfo=UTC).timestamp()


@dataclasses.dataclass(slots=True)
class StepSnapshot:
    """One step of a run, or one undo, as it stood when the snapshot was taken.

    Attributes:
        name: The step's name. That of a nested step includes the steps around it, as in `review.syntax`.
        status: Where the step stands.
        action: The name of what it runs or waits for, such as an action, a workflow, an agent or a type of signal.
        outcome: `"ok"`, `"error"`, or the outcome that the step gave. None until there is one.
        input: What the step was given.
        output: What the step produced.
        error: Why the step, or its undo, failed. During a backoff, the error of the last attempt.
        started_at: When it started, in UTC.
        finished_at: When it finished, in UTC.
        waiting_for: A signal's type, a request's id, or the names of the steps that must settle first.
        id: A number that is unique within the run, or 0 if the step has not been reached.
        sources: The ids of the steps, or of the input, that it came from.
        order: A number that sorts steps by when they finished, or 0 if it has not.
        answered_by: Who answered its approval request, if `respond` was given `by`.
        answered_at: When its approval request was answered, in UTC.
        attempts: How many attempts it has begun. In the history's entry for an undo, those of the undo.
        retry_at: During a backoff of the step or its undo, when the next attempt is due, in UTC.
        progress: What its action last gave to `Context.progress`, or None.
    """

    name: str
    status: StepStatus
    action: str = ""
    outcome: str | None = None
    input: Any = None
    output: Any = None
    error: TutelaError | None = None
    started_at: datetime | None = None
    finished_at: datetime | None = None
    waiting_for: tuple[str, ...] = ()
    id: int = 0
    sources: tuple[int, ...] = ()
    order: int = dataclasses.field(default=0, repr=False)
    answered_by: str | None = None
    answered_at: datetime | None = None
    attempts: int = 0
    retry_at: datetime | None = None
    progress: Progress | None = None


def describe_step(step: StepRun) -> StepSnapshot:
    """Describe a step. The result shares the step's input and output, so copy them before a user sees it."""
    entry = StepSnapshot(
        step.path,
        StepStatus(step.status),
        step.action,
        step.outcome,
        step.input,
        step.output,
        step.error,
        as_datetime(step.started),
        as_datetime(step.finished),
        (),
        step.id,
        tuple(step.sources or ()),
        step.finish_seq,
        step.answered_by,
        None if step.answer is None else as_datetime(step.finished),
        0 if step.attempts is None else step.attempts.begun,
    )
    if step.progress is not None:
        entry.progress = read_progress(step.progress)
    under_way = step.attempts if not step.is_finished else step.undo_attempts if step.undo_status is None else None
    if under_way is not None and under_way.retry_at is not None and under_way.error is not None:
        entry.error, entry.retry_at = error_from_dict(under_way.error), as_datetime(min(under_way.retry_at, _LATEST))
    return entry


def history_of(root: StepRun) -> Iterator[StepSnapshot]:
    """Yield an entry for each step below `root` that started and finished, and one for each finished undo."""
    for step in root.walk():
        if step is not root and step.finish_seq and step.started is not None:
            entry = describe_step(step)
            if not step.reused:  # Otherwise an earlier try has the entry.
                yield entry
            if step.undo_status is not None and (not step.reused or step.undo_attempts is not None or step.undo_error):
                yield dataclasses.replace(
                    entry,
                    status=StepStatus(step.undo_status),
                    action=step.undo_action,
                    output=None,
                    error=step.undo_error,
                    started_at=None,
                    finished_at=as_datetime(step.undo_finished),
                    order=step.undo_seq,
                    attempts=0 if step.undo_attempts is None else step.undo_attempts.begun,
                )


def as_datetime(timestamp: float | None) -> datetime | None:
    return None if timestamp is None else datetime.fromtimestamp(timestamp, UTC)
