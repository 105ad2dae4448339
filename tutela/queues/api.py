"""The typed `enqueue` and `enqueue_many`, which both the `tutela` module and `Instance` offer, and the lookups.

Every instance imports this module, so the rest of the package is imported at its first use.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Coroutine, Iterable
from datetime import datetime
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias, TypeVar, Unpack, overload

from tutela.actors import current
from tutela.actors.future import Future
from tutela.core import checks
from tutela.core.checks import Duration
from tutela.exec.engine import Engine
from tutela.exec.options import CallOptions
from tutela.exec.targets import Instruction, Params
from tutela.queues.access import HostService, QueueAccess, TaskService

if TYPE_CHECKING:
    from tutela.queues.definition import Queue
    from tutela.queues.handles import QueuedTask, QueueHandle
    from tutela.queues.requests import Enqueue

R = TypeVar("R")


class AsyncConnection(Protocol):
    """A connection or session whose methods are awaited."""

    def commit(self) -> Awaitable[object]: ...


class EnqueueOptions(CallOptions, total=False):
    """The keyword options of `enqueue`, for type checkers."""

    delay: Duration | None
    at: datetime | None
    priority: int
    key: str | None
    unique: str | None
    debounce: Duration | None
    expires: Duration | None


_Many: TypeAlias = "Iterable[Instruction | Enqueue | Callable[..., Any]]"


class EnqueueMethods:
    """A base class that gives `enqueue` and `enqueue_many` to any class that has an `_engine` and a `_task_service`."""

    _engine: Engine

    def _task_service(self) -> TaskService:
        raise NotImplementedError

    @overload
    def enqueue(  # type: ignore[overload-overlap]
        self,
        target: Callable[..., Coroutine[Any, Any, R]],
        params: Params = None,
        *,
        connection: AsyncConnection,
        block: bool = True,
        **options: Unpack[EnqueueOptions],
    ) -> Awaitable[QueuedTask[R]]: ...
    @overload
    def enqueue(  # type: ignore[overload-overlap]
        self,
        target: Callable[..., R] | Instruction[R],
        params: Params = None,
        *,
        connection: AsyncConnection,
        block: bool = True,
        **options: Unpack[EnqueueOptions],
    ) -> Awaitable[QueuedTask[R]]: ...
    @overload
    def enqueue(
        self,
        target: Callable[..., Coroutine[Any, Any, R]],
        params: Params = None,
        *,
        connection: object = None,
        block: Literal[True] = True,
        **options: Unpack[EnqueueOptions],
    ) -> QueuedTask[R]: ...
    @overload
    def enqueue(
        self,
        target: Callable[..., R] | Instruction[R],
        params: Params = None,
        *,
        connection: object = None,
        block: Literal[True] = True,
        **options: Unpack[EnqueueOptions],
    ) -> QueuedTask[R]: ...
    @overload
    def enqueue(
        self,
        target: Callable[..., Coroutine[Any, Any, R]],
        params: Params = None,
        *,
        connection: object = None,
        block: Literal[False],
        **options: Unpack[EnqueueOptions],
    ) -> Future[QueuedTask[R]]: ...
    @overload
    def enqueue(
        self,
        target: Callable[..., R] | Instruction[R],
        params: Params = None,
        *,
        connection: object = None,
        block: Literal[False],
        **options: Unpack[EnqueueOptions],
    ) -> Future[QueuedTask[R]]: ...
    def enqueue(
        self,
        target: Any,
        params: Params = None,
        *,
        delay: Duration | None = None,
        at: datetime | None = None,
        priority: int = 0,
        key: str | None = None,
        unique: str | None = None,
        debounce: Duration | None = None,
        expires: Duration | None = None,
        connection: object = None,
        block: bool = True,
        **options: Any,
    ) -> Any:
        """Validate a call of a queue's action and store it as a task. Return once the task is on disk.

        Any instance on the store can enqueue, whether or not it works the queue. `tutela.enqueue` uses the instance of
        the calling action or actor, also in a worker, else that of the enclosing `with` block.

        Args:
            target: An action that `@queue.action` defined, or an `Instruction` of one, such as `bind` gives.
            params: The action's parameters, as a mapping, key-value pairs or a pydantic model.
            delay: How long to wait before the task is due.
            at: When the task is due, as a `datetime` with a zone.
            priority: Higher goes first. Within a priority, the oldest goes first.
            key: What the queue's limits for a key count the task under, such as a tenant. Keys take turns.
            unique: While a task of the queue with this text is unfinished, that one is returned and no other is made.
            debounce: With `unique`, the task waits this long. A repeat replaces its params and puts it off by this
                long again, up to ten times this in all. Once it has started, a repeat makes the next task.
            expires: A task that has not started this long after it was enqueued ends as "expired".
            connection: The caller's connection to the store's database, from `sqlite3`, psycopg or SQLAlchemy, or a
                SQLAlchemy session. The task is written in its transaction, and exists only if the caller commits that.
                With an async one, await the call.
            block: False to get a future, which can also be awaited.
            **options: The options of `action`, for this task.

        Returns:
            The task's handle.

        Raises:
            ConfigurationError: The target is not a queue's action, an option is wrong, or `connection` is to another
                database.
            InvalidInputError: The params do not meet the schema, or cannot be stored.
            StorageError: The store could not be written.
        """
        from tutela.queues import enqueueing

        given = _given(options, delay, at, priority, key, unique, debounce, expires)
        service, scope = self._task_service(), self._engine.new_call("enqueue").scope
        return enqueueing.enqueue(service, scope, target, params, given, connection, block)

    @overload
    def enqueue_many(  # type: ignore[overload-overlap]
        self, instructions: _Many, *, connection: AsyncConnection, block: bool = True, **options: Unpack[EnqueueOptions]
    ) -> Awaitable[list[QueuedTask]]: ...
    @overload
    def enqueue_many(
        self,
        instructions: _Many,
        *,
        connection: object = None,
        block: Literal[True] = True,
        **options: Unpack[EnqueueOptions],
    ) -> list[QueuedTask]: ...
    @overload
    def enqueue_many(
        self,
        instructions: _Many,
        *,
        connection: object = None,
        block: Literal[False],
        **options: Unpack[EnqueueOptions],
    ) -> Future[list[QueuedTask]]: ...
    def enqueue_many(
        self, instructions: _Many, *, connection: object = None, block: bool = True, **options: Any
    ) -> Any:
        """Enqueue several tasks in one commit. If one is refused, none is stored.

        Args:
            instructions: An `Instruction` for each task, such as `bind` gives. For a task with options of its own, give
                an `Enqueue`.
            connection: As for `enqueue`.
            block: False to get a future, which can also be awaited.
            **options: The options of `enqueue`, such as `delay` and `key`, for all the tasks.

        Returns:
            Their handles, in the same order.

        Raises:
            ConfigurationError: A target is not a queue's action, an option is wrong, or `connection` is to another
                database.
            InvalidInputError: Some params do not meet their schema, or cannot be stored.
            StorageError: The store could not be written.
        """
        from tutela.queues import enqueueing

        service, scope = self._task_service(), self._engine.new_call("enqueue").scope
        return enqueueing.enqueue_many(service, scope, instructions, options, connection, block)


class QueueMethods(EnqueueMethods):
    """The methods of `Instance` that concern queues."""

    def _host_service(self) -> HostService:
        raise NotImplementedError

    @overload
    def find_task(self, id: str, *, block: Literal[True] = True) -> QueuedTask | None: ...
    @overload
    def find_task(self, id: str, *, block: Literal[False]) -> Future[QueuedTask | None]: ...
    def find_task(self, id: str, *, block: bool = True) -> QueuedTask | Future[QueuedTask | None] | None:
        """Look a queued task up, whichever process enqueued it.

        Args:
            id: The task's id.
            block: False to get a future, which can also be awaited.

        Returns:
            Its handle, or None if there is no such task.
        """
        from tutela.queues.handles import QueuedTask

        service = self._task_service()
        reading = service.read(checks.identifier("a task's id", id), False)
        found = reading.map(lambda row: None if row is None else QueuedTask(service, id))
        return found.get() if block else found

    @overload
    def tasks(
        self,
        queue: Queue | str | None = None,
        status: str | None = None,
        limit: int = 100,
        *,
        block: Literal[True] = True,
    ) -> list[QueuedTask]: ...
    @overload
    def tasks(
        self, queue: Queue | str | None = None, status: str | None = None, limit: int = 100, *, block: Literal[False]
    ) -> Future[list[QueuedTask]]: ...
    def tasks(
        self, queue: Queue | str | None = None, status: str | None = None, limit: int = 100, *, block: bool = True
    ) -> list[QueuedTask] | Future[list[QueuedTask]]:
        """List queued tasks, the newest first.

        Args:
            queue: A queue or its name, to list only its tasks.
            status: A `TaskStatus`, to list only the tasks that have it.
            limit: The most tasks to list.
            block: False to get a future, which can also be awaited.

        Returns:
            Their handles.

        Raises:
            ConfigurationError: An argument is not valid.
        """
        from tutela.queues.handles import QueuedTask
        from tutela.queues.records import STATUSES

        service = self._host_service()
        found = service.newest(
            None if queue is None else _queue_name(queue),
            None if status is None else checks.one_of("status", str(status), STATUSES),
            checks.whole_number("limit", limit),
        ).map(lambda ids: [QueuedTask(service, task_id) for task_id in ids])
        return found.get() if block else found

    def queue(self, queue: Queue | str) -> QueueHandle:
        """Get the handle with which a queue is counted, paused and purged.

        Args:
            queue: The queue or its name. This instance need not work it.

        Returns:
            The handle.

        Raises:
            ConfigurationError: `queue` is neither of these.
        """
        from tutela.queues.handles import QueueHandle

        return QueueHandle(self._host_service(), _queue_name(queue))


def current_service(instance: str | None = None) -> TaskService:
    """Return the service of the current instance, which in a worker is that of its host."""
    runtime = current.current_runtime()
    try:
        access = runtime.service(QueueAccess)
    except KeyError:
        from tutela.queues.remote import RemoteService

        return RemoteService(runtime.service(Engine), instance)
    return access.service()


def _given(options: dict[str, Any], *placement: object) -> dict[str, Any]:
    """Add to the action's options those of the others that the caller gave."""
    if placement == (None, None, 0, None, None, None, None) and type(placement[2]) is int:
        return options
    return {
        **options,
        **dict(zip(("delay", "at", "priority", "key", "unique", "debounce", "expires"), placement, strict=True)),
    }


def _queue_name(queue: object) -> str:
    from tutela.queues.definition import Queue

    if not isinstance(queue, Queue | str):
        raise checks.bad_option("queue", "a Queue or its name", queue)
    return checks.identifier("queue", queue if isinstance(queue, str) else queue.name)


class _CurrentInstance(EnqueueMethods):
    """The object behind `tutela.enqueue`. It finds the current instance at each call."""

    @property
    def _engine(self) -> Engine:  # type: ignore[override]
        return current.current_runtime().service(Engine)

    def _task_service(self) -> TaskService:
        return current_service()


enqueue, enqueue_many = _CurrentInstance().enqueue, _CurrentInstance().enqueue_many
