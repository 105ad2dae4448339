"""One task that this process has claimed, as the launcher of attempts sees it.

The store's writer makes it, and the consumer's actor launches it. After that its call's threads report through `save`
and `on_end`, which only queue an update.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from tutela.actors.future import Future
from tutela.core.codec import PLAIN
from tutela.core.errors import InvalidOutputError, StorageError, TaskCancelledError, TutelaError, WorkerCrashedError
from tutela.core.text import summary
from tutela.durable.attempts import NO_ATTEMPTS, Attempts, Postponed
from tutela.exec.action import Action
from tutela.exec.call import TOP, Call, Effects, Wait
from tutela.exec.context import CallInputs
from tutela.exec.failures import as_error
from tutela.exec.options import Options, checked, read_options
from tutela.exec.pipeline import perform
from tutela.exec.result import Result
from tutela.exec.streams import Item, opening
from tutela.queues import payloads
from tutela.queues.records import CANCELLED, FAILURE, QUEUED, RUNNING, SUCCESS, Candidate, NewTask, Update, read_errors
from tutela.queues.requests import Enqueue
from tutela.queues.sql import tasks
from tutela.storage.schema import TASKS
from tutela.storage.store import Store
from tutela.storage.streams import StoredStream

KEPT_ERRORS = 100
"""How many of its latest errors a task keeps."""

_NO_OPTIONS: Options = {}


class Report(NamedTuple):
    """Something that happened to a claimed task, and that the consumer must store."""

    task: ClaimedTask
    update: Update
    saved: Future[None] | None = None
    """Settled once the update is on disk, or will never be."""
    error: TutelaError | None = None
    """The error that the task failed with."""
    follow_ups: tuple[NewTask, ...] = ()
    """The tasks that its action enqueued with its result."""


class ClaimedTask:
    """See `StoredTask` in `durable/attempts.py`."""

    __slots__ = (
        *("id", "name", "row", "action", "options", "earlier", "counted", "fence", "call", "is_cancelled", "is_spare"),
        *("claimed_at", "has_started", "_record", "_errors", "_unreadable", "_store", "_report", "_stream"),
    )

    def __init__(
        self, row: Candidate, action: Action[..., Any], store: Store, report: Callable[[Report], None]
    ) -> None:
        self.id, self.name, self.row, self.action = row.id, action.name, row, action
        self.fence = store.membership.fence
        self.claimed_at = time.monotonic()
        self.call: Call | None = None
        self.counted = self.is_cancelled = False
        self.is_spare = False
        """Whether it was claimed beyond the free workers, because the tasks before it were quick."""
        self.has_started = False
        """Whether the consumer has seen its action begin. This is kept only for a queue with a rate."""
        self.options, self._errors = _NO_OPTIONS, list[dict[str, Any]]()
        self._unreadable: Exception | None = None
        self._store, self._report = store, report
        self._stream: StoredStream | None = None
        try:
            if row.errors is not None:
                self._errors = read_errors(row.errors)
            if row.options is not None:
                self.options = checked(read_options(PLAIN.decode(row.options)))
        except Exception as error:
            self.options, self._unreadable = _NO_OPTIONS, error
        self.earlier = self._record = (
            Attempts(row.attempts, row.uncharged, bool(row.in_flight)) if row.attempts else NO_ATTEMPTS
        )

    @property
    def is_readable(self) -> bool:
        return self._unreadable is None

    def count_with_claim(self) -> None:
        """Note that the commit which claims the task counts its next attempt."""
        self.counted, self._record = True, self.earlier.begin()

    def effects(self, call: Call) -> Effects[Any]:
        row, call.sink, self.call = self.row, self, call
        if (data := row.payload) is None:
            yield Wait(reading := self._store.read(lambda database: tasks.read(database, [row.id], payload=True)))
            if reading.error is not None:
                raise _StoreUnavailable
            data = next((each.payload for each in reading.get()), None)
        try:
            if self._unreadable is not None:
                raise self._unreadable
            payload = payloads.read_payload(data or b"", self.action)
        except Exception as error:
            raise StorageError(
                f"task {row.id} cannot be read, and is kept: {summary(error)}", {"task_id": row.id}
            ) from error
        if payload.traceparent is not None:
            call.scope = TOP.within(payload.traceparent, payload.tracestate)
        limit, engine = math.inf, call.engine
        if row.started_at is not None:  # A deadline counts from the first start, through every backoff.
            deadline = self.action._spec.settings(engine.defaults, self.options).deadline
            limit = time.monotonic() + row.started_at + deadline - engine.runtime.clock.time()
        inputs = CallInputs(payload.context, key=row.id)
        return (yield from perform(call, self.action, payload.params, inputs, self.options, limit, direct=True))

    def take(self, item: Item) -> Item:
        """Store what the task's action has streamed or reported."""
        if self._stream is None:
            assert self.call is not None
            clock = self.call.engine.runtime.real_clock
            with opening:
                self._stream = self._stream or StoredStream(self._store, clock, (TASKS, self.id), self.fence)
        return self._stream.take(item)

    def save(self, attempts: Attempts) -> Future[None]:
        self._record, saved = attempts, Future[None]()
        self._report(Report(self, Update(self.id, RUNNING, *_columns(attempts)), saved))
        return saved

    def on_end(self, call: Call, value: Any, error: BaseException | None) -> None:
        if error is None:
            try:
                self._succeed(call, value)
                return
            except Exception as unstorable:
                error = as_error(f"storing the result of action {self.name!r}", unstorable)
                error.details["attempts"] = self._record.begun
        record = self._record
        if isinstance(error, Postponed):
            record = error.attempts
            is_snooze = record.uncharged > self._record.uncharged
            self._end(QUEUED, record, None if is_snooze else record.error, record.retry_at)
        elif isinstance(error, _StoreUnavailable):
            self.release()
        elif not isinstance(error, TaskCancelledError) or call.cancelled is None:
            failure = as_error(f"task {self.id}", error)
            # An error of an attempt has its number. One that has none came before the attempt, as bad params do.
            begun = max(self.earlier.begun, failure.details.get("attempts", 0))
            self._end(FAILURE, Attempts(begun, min(record.uncharged, begun)), failure.to_dict(), error=failure)
        elif self.is_cancelled:
            self._end(CANCELLED, record.end(), error.to_dict() if record.begun > self.earlier.begun else None)
        else:
            self._interrupted(call, error)

    def release(self) -> None:
        """Put the task back as it was, because it will not be launched."""
        self._end(QUEUED, self.earlier, None)

    def waits_for_worker(self) -> bool:
        effect = None if self.call is None else self.call.effect
        return effect is not None and effect.where()[0] == "queued" and not effect.has_begun()

    def is_in_action(self) -> bool:
        """Return True if its action is known to have begun."""
        call = self.call
        return call is not None and (call.inline or ((effect := call.effect) is not None and effect.has_begun()))

    def has_used_attempt(self, update: Update) -> bool:
        return update.attempts > self.earlier.begun

    def _succeed(self, call: Call, value: Any) -> None:
        follow_ups: tuple[NewTask, ...] = ()
        if type(value) is Result:
            for directive in value.directives:
                if not isinstance(directive, Enqueue):
                    raise InvalidOutputError(
                        f"action {self.name!r} returned a {type(directive).__name__}, but a queued task has no agent "
                        "to carry that out; only Enqueue works here"
                    )
                follow_ups += (directive.__tutela_task__(call.scope)[1],)
            value = value.value
        result, errors = payloads.write_result(self.action, value), self._errors_with(None)
        update = Update(self.id, SUCCESS, self._record.begun, self._record.uncharged, 0, None, errors, result)
        self._report(Report(self, update, None, None, follow_ups))

    def _interrupted(self, call: Call, error: TaskCancelledError) -> None:
        """End a launch that Tutela itself cut off, as at a close. The task is not to blame, so it is queued again."""
        record = self._record
        if record.error is not None and record.retry_at is None:  # It may run at most once, and that was the once.
            self._end(FAILURE, record, record.error, error=error)
            return
        has_begun = record.begun > self.earlier.begun
        if has_begun and record.in_flight and error.details.get("compensated") is not False:
            retries = self.action._spec.settings(call.engine.defaults, self.options).retries
            is_forgiven = record.uncharged > self.earlier.uncharged
            record = (record.forgive() if retries and not is_forgiven else record).end()
        self._end(QUEUED, record, error.to_dict() if has_begun else None)

    def _end(
        self,
        status: str,
        record: Attempts,
        latest: dict[str, Any] | None,
        run_at: float | None = None,
        error: TutelaError | None = None,
    ) -> None:
        update = Update(self.id, status, *_columns(record), run_at, self._errors_with(latest))
        self._report(Report(self, update, None, error))

    def _errors_with(self, latest: dict[str, Any] | None) -> bytes | None:
        """Return the errors to store, one for each attempt, or None if they have not changed."""
        if latest is None and not self.earlier.in_flight:
            return None
        errors, lost = list(self._errors), self.earlier.begun
        if self.earlier.in_flight and lost not in map(_attempt_of, [*errors[-1:], latest or {}]):
            message = f"action {self.name!r} was cut off when its instance ended"
            errors.append(WorkerCrashedError(message, {"action": self.name, "attempts": lost}).to_dict())
        return PLAIN.encode([*errors, *([] if latest is None else [latest])][-KEPT_ERRORS:])


class _StoreUnavailable(Exception):
    """A task's payload could not be fetched, which says nothing about the task."""


def _columns(record: Attempts) -> tuple[int, int, int]:
    return record.begun, record.uncharged, int(record.in_flight)


def _attempt_of(error: dict[str, Any]) -> object:
    return error.get("details", {}).get("attempts")
