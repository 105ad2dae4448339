"""The handles of a task and of a queue. They hold no state of their own, so any thread may use them."""

from __future__ import annotations

import contextlib
import dataclasses
import enum
from collections.abc import Generator
from datetime import UTC, datetime
from typing import Any, Generic, Literal, overload

from typing_extensions import TypeVar

from tutela.actors.future import Future
from tutela.core import checks
from tutela.core.checks import Duration
from tutela.core.errors import DeadlineError, StorageError, TaskCancelledError, Timeout, TutelaError, error_from_dict
from tutela.core.text import summary
from tutela.exec.action import Action
from tutela.exec.stream_reader import IN_STORE, Source, Stream
from tutela.exec.streams import Progress, read_progress
from tutela.queues import payloads
from tutela.queues.access import HostService, TaskService
from tutela.queues.definition import DEFINED
from tutela.queues.records import CANCELLED, ENDED, EXPIRED, QUEUED, SUCCESS, UNKNOWN, TaskRow, read_errors

R = TypeVar("R", covariant=True, default=Any)
T = TypeVar("T")

_FIRST_TIME, _LAST_TIME = (datetime(year, 1, 2, tzinfo=UTC).timestamp() for year in (1, 9999))


class TaskStatus(enum.StrEnum):
    """Where a queued task stands. Each member is a string, equal to its name in lower case.

    Attributes:
        QUEUED: It waits for its time, its turn or its next attempt.
        RUNNING: A process has claimed it.
        SUCCESS: It has ended with a result.
        FAILURE: It has ended with an error.
        CANCELLED: `QueuedTask.cancel` ended it.
        EXPIRED: It did not start within its `expires`.
    """

    QUEUED = "queued"
    RUNNING = "running"
    SUCCESS = "success"
    FAILURE = "failure"
    CANCELLED = "cancelled"
    EXPIRED = "expired"


@dataclasses.dataclass(frozen=True)
class TaskSnapshot:
    """A queued task at one moment. Its times are in UTC, by the instance's clock.

    Attributes:
        id: The task's id.
        queue: The name of its queue.
        action: The name of its action.
        status: Where it stands.
        params: What it was enqueued with, as plain data. It is None if the record cannot be read.
        result: What its action returned, or None unless it has succeeded.
        attempts: How many attempts have begun, snoozes included.
        errors: The error of each attempt that did not succeed, oldest first. The latest 100 are kept.
        progress: What its action last reported, or None.
        priority: Its priority.
        key: Its key, or None.
        unique: Its `unique` text, or None.
        unknown_action: Whether it waits for a process that has its action, because one that lacks it came across it.
        created_at: When it was enqueued.
        run_at: When it is or was due. During a backoff or a snooze, that is the end of the wait.
        started_at: When it was first claimed, or None.
        finished_at: When it ended, or None.
    """

    id: str
    queue: str
    action: str
    status: TaskStatus
    params: dict[str, Any] | None
    result: Any
    attempts: int
    errors: list[TutelaError]
    progress: Progress | None
    priority: int
    key: str | None
    unique: str | None
    unknown_action: bool
    created_at: datetime
    run_at: datetime
    started_at: datetime | None
    finished_at: datetime | None


class QueuedTask(Generic[R]):
    """A handle on a task in a queue, from `enqueue`, `Instance.find_task` or `tasks`. `R` is the type of its result.

    `await task` gives the result, and cancelling that wait leaves the task alone. To reach the task from another
    process, pass its `id` to `find_task` there. Reading a task raises `TaskCancelledError` if it does not
    exist, because it was deleted or because the transaction that enqueued it has not committed.

    Attributes:
        id: The task's id, which is also its action's `ctx.idempotency_key`.
    """

    __slots__ = ("id", "_service", "_action")

    def __init__(self, service: TaskService, task_id: str, action: Action[..., Any] | None = None) -> None:
        self.id = task_id
        self._service = service
        self._action = action

    @property
    def status(self) -> TaskStatus:
        """Where the task stands now, or how it ended. On an event loop, await `snapshot(block=False)` instead."""
        return TaskStatus(self._existing(self._service.read(self.id, False).get()).status)

    def result(self, timeout: Duration | None = None) -> R:
        """Wait for the task to end, and return its result or raise its error.

        Args:
            timeout: The longest wait, in seconds or as a `timedelta`. None means no limit.

        Returns:
            What the action returned, as its annotated type.

        Raises:
            Timeout: The task did not end in time. It goes on.
            TaskCancelledError: The task was cancelled or deleted.
            DeadlineError: The task expired.
            TutelaError: The task failed with this error.
        """
        limit = None if timeout is None else checks.seconds("timeout", timeout)
        ended = self._service.wait(self.id)
        try:
            # The first answer may take longer than a very short timeout, although the task has long ended.
            row = ended.get() if ended.wait(limit) else self._service.read(self.id, True).get()
        finally:
            ended.try_set(None)
        if row is not None and row.status not in ENDED:
            raise Timeout(
                f"task {self.id} is still {row.status} after {limit:g} seconds; it goes on", {"task_id": self.id}
            )
        return self._outcome(row)

    def __await__(self) -> Generator[Any, None, R]:
        ended = self._service.wait(self.id)
        try:
            return self._outcome((yield from ended.__await__()))
        finally:
            ended.try_set(None)

    @overload
    def snapshot(self, *, block: Literal[True] = True) -> TaskSnapshot: ...
    @overload
    def snapshot(self, *, block: Literal[False]) -> Future[TaskSnapshot]: ...
    def snapshot(self, *, block: bool = True) -> TaskSnapshot | Future[TaskSnapshot]:
        """Describe the task as it stands now.

        Args:
            block: False to get a future, which can also be awaited.

        Returns:
            The snapshot.
        """
        return _answer(self._service.read(self.id, True).map(self._describe), block)

    def stream(self, *, after: int = 0) -> Stream:
        """Read what the action gives to `Context.stream`, from the first item until the task ends, in any process.

        Args:
            after: The `number` of the last entry that the reader already has.

        Returns:
            The entries of every attempt, for `for` or `async for`.
        """
        service = self._service
        source = Source(lambda last: service.read_stream(self.id, last), lambda: service.wait(self.id), IN_STORE)
        return Stream(source._replace(check=self._existing), after)

    @overload
    def cancel(self, *, block: Literal[True] = True) -> bool: ...
    @overload
    def cancel(self, *, block: Literal[False]) -> Future[bool]: ...
    def cancel(self, *, block: bool = True) -> bool | Future[bool]:
        """End the task, in whichever process it is. A running attempt gets one second to clean up, and is then killed.

        This returns once the task has ended. If that takes over 5 seconds, as when its process is frozen, it returns
        anyway: the request is stored, and the task starts no other attempt.

        Args:
            block: False to get a future, which can also be awaited.

        Returns:
            True if the task is cancelled, or False if it had ended or is gone.
        """
        return _answer(self._service.cancel(self.id), block)

    @overload
    def retry(self, *, block: Literal[True] = True) -> bool: ...
    @overload
    def retry(self, *, block: Literal[False]) -> Future[bool]: ...
    def retry(self, *, block: bool = True) -> bool | Future[bool]:
        """Queue a task that failed, was cancelled or expired. It gets all its retries again, and no longer expires.

        Args:
            block: False to get a future, which can also be awaited.

        Returns:
            True if it is queued again, or False if it is unfinished, has succeeded or is gone.

        Raises:
            InvalidInputError: Another task with its `unique` is unfinished.
        """
        return _answer(self._service.retry(self.id), block)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, QueuedTask) and self.id == other.id

    def __hash__(self) -> int:
        return hash(self.id)

    def __repr__(self) -> str:
        return f"<QueuedTask {self.id}>"

    def __reduce__(self) -> Any:
        raise TypeError("a task's handle works only in the process that made it; pass its id")

    def _existing(self, row: TaskRow | None) -> TaskRow:
        if row is None:
            raise TaskCancelledError(
                f"there is no task {self.id}: it was deleted, or the transaction that enqueued it has not committed",
                {"task_id": self.id},
            )
        return row

    def _action_of(self, row: TaskRow) -> Action[..., Any] | None:
        known = self._action
        return known if known is not None and known.name == row.action else DEFINED.get((row.queue, row.action))

    def _outcome(self, found: TaskRow | None) -> R:
        row, about = self._existing(found), {"task_id": self.id}
        if row.status == CANCELLED:
            raise TaskCancelledError(f"task {self.id} of action {row.action!r} was cancelled", about)
        if row.status == EXPIRED:
            raise DeadlineError(f"task {self.id} of action {row.action!r} expired before it started", about)
        try:
            if row.status == SUCCESS:
                return payloads.read_result(row.result, self._action_of(row))  # type: ignore[no-any-return]
            error = error_from_dict(read_errors(row.errors)[-1])
        except Exception as unreadable:
            raise StorageError(
                f"the outcome of task {self.id} cannot be read: {summary(unreadable)}", about
            ) from unreadable
        raise error

    def _describe(self, found: TaskRow | None) -> TaskSnapshot:
        """Describe as much of a row as can be read, since a damaged task is the one that someone will look at."""
        row, params, result, errors = self._existing(found), None, None, list[TutelaError]()
        with contextlib.suppress(Exception):
            params = payloads.read_payload(row.payload or b"", None).params
        with contextlib.suppress(Exception):
            errors = [error_from_dict(each) for each in read_errors(row.errors)]
        progress = None
        with contextlib.suppress(Exception):
            progress = None if row.progress is None else read_progress(row.progress)
        if row.status == SUCCESS:
            with contextlib.suppress(Exception):
                result = payloads.read_result(row.result, None)
                result = payloads.read_result(row.result, self._action_of(row))
        return TaskSnapshot(
            id=row.id,
            queue=row.queue,
            action=row.action,
            status=TaskStatus(row.status),
            params=params,
            result=result,
            attempts=row.attempts,
            errors=errors,
            progress=progress,
            priority=row.priority,
            key=row.key or None,
            unique=row.unique,
            unknown_action=row.stage == UNKNOWN,
            created_at=_moment(row.created_at),
            run_at=_moment(row.run_at),
            started_at=None if row.started_at is None else _moment(row.started_at),
            finished_at=None if row.finished_at is None else _moment(row.finished_at),
        )


class QueueHandle:
    """A handle on a queue, from `Instance.queue`. What it does holds for every process on the store.

    With `block=False`, each method returns a future, which can also be awaited.

    Attributes:
        name: The queue's name.
    """

    def __init__(self, service: HostService, name: str) -> None:
        self.name = name
        self._service = service

    @property
    def paused(self) -> bool:
        """Whether the queue is paused."""
        return self._service.is_paused(self.name).get()

    @overload
    def counts(self, *, block: Literal[True] = True) -> dict[str, int]: ...
    @overload
    def counts(self, *, block: Literal[False]) -> Future[dict[str, int]]: ...
    def counts(self, *, block: bool = True) -> dict[str, int] | Future[dict[str, int]]:
        """Count the queue's tasks.

        Args:
            block: False to get a future.

        Returns:
            The number of tasks for each of the six statuses.
        """
        return _answer(self._service.counts(self.name), block)

    @overload
    def pause(self, *, block: Literal[True] = True) -> None: ...
    @overload
    def pause(self, *, block: Literal[False]) -> Future[None]: ...
    def pause(self, *, block: bool = True) -> Future[None] | None:
        """Have no more tasks claimed until `resume`, even after a restart. Running tasks go on, and so does enqueueing.

        Args:
            block: False to get a future.
        """
        return _answer(self._service.set_paused(self.name, True), block)

    @overload
    def resume(self, *, block: Literal[True] = True) -> None: ...
    @overload
    def resume(self, *, block: Literal[False]) -> Future[None]: ...
    def resume(self, *, block: bool = True) -> Future[None] | None:
        """End a pause.

        Args:
            block: False to get a future.
        """
        return _answer(self._service.set_paused(self.name, False), block)

    @overload
    def retry_failed(self, *, block: Literal[True] = True) -> int: ...
    @overload
    def retry_failed(self, *, block: Literal[False]) -> Future[int]: ...
    def retry_failed(self, *, block: bool = True) -> int | Future[int]:
        """Queue every failed task again, except one whose `unique` an unfinished task now has.

        Args:
            block: False to get a future.

        Returns:
            How many tasks were queued.
        """
        return _answer(self._service.retry_failed(self.name), block)

    @overload
    def purge(self, status: str = QUEUED, *, block: Literal[True] = True) -> int: ...
    @overload
    def purge(self, status: str = QUEUED, *, block: Literal[False]) -> Future[int]: ...
    def purge(self, status: str = QUEUED, *, block: bool = True) -> int | Future[int]:
        """Delete the tasks that are waiting, or those with another status. Running tasks are never deleted.

        Args:
            status: Any `TaskStatus` but "running".
            block: False to get a future.

        Returns:
            How many tasks were deleted.

        Raises:
            ConfigurationError: The status is not one of those.
        """
        return _answer(self._service.purge(self.name, checks.one_of("status", str(status), (QUEUED, *ENDED))), block)

    def __repr__(self) -> str:
        return f"<QueueHandle {self.name!r}>"


def _answer(future: Future[T], block: bool) -> T | Future[T]:
    return future.get() if block else future


def _moment(timestamp: float) -> datetime:
    return datetime.fromtimestamp(min(max(timestamp, _FIRST_TIME), _LAST_TIME), UTC)
