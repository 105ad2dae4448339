"""The backend that the `TASKS` setting names."""

from __future__ import annotations

import os
import re
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from django.core import checks as system_checks

from tutela.core import checks
from tutela.core.errors import ConfigurationError, StorageError
from tutela.core.text import brief, listing, suggestion, summary
from tutela.django import databases, framework, results, running, tasks
from tutela.django.stores import ProjectStore, Store, store_of
from tutela.exec.action import Action
from tutela.exec.call import TOP
from tutela.queues import payloads, requests
from tutela.queues.definition import Queue

_TASK_ID = re.compile(r"[0-9a-z]{1,64}")


class Backend(framework.BaseTaskBackend):  # type: ignore[misc]
    """The backend of Django's tasks, as in `TASKS = {"default": {"BACKEND": "tutela.django.Backend"}}`.

    It supports deferring, priorities, async tasks and results. `manage.py tutela_work` runs the tasks.

    Args:
        alias: Its key in `TASKS`.
        params: Its value there. `OPTIONS` may have `storage`, a store other than the default database; `instance`, the
            name under which tasks are stored; and `queues`, the arguments of `Queue` for each queue's name.

    Attributes:
        instance: The name under which its tasks are stored: "django", or "django-ALIAS" unless the alias is "default".
        task_class: What `@task` makes. It also takes `timeout`, `deadline`, `retries`, `backoff`, `retry_if`, `grace`
            and `memory_limit`, which are as for `action`.
        supports_defer: True.
        supports_priority: True.
        supports_async_task: True.
        supports_get_result: True.

    Raises:
        ConfigurationError: An option is not valid.
    """

    task_class = tasks.Task
    supports_defer = supports_priority = supports_async_task = supports_get_result = True

    def __init__(self, alias: str, params: Mapping[str, Any]) -> None:
        super().__init__(alias, params)
        checks.known_options(self.options, ("storage", "instance", "queues"))
        default = "django" if alias == "default" else f"django-{alias}"
        self.instance = checks.path_segment("the option instance", self.options.get("instance", default))
        self._storage = self.options.get("storage")
        if not isinstance(self._storage, str | os.PathLike | None):
            raise ConfigurationError(f"storage must be a path or a URL, got a {type(self._storage).__name__}")
        self._queue_options = self.options.get("queues", {})
        if not isinstance(self._queue_options, Mapping) or not all(
            isinstance(each, Mapping) for each in self._queue_options.values()
        ):
            raise checks.bad_option("queues", 'a dict such as {"default": {"concurrency": 4}}', self._queue_options)
        self._defined: dict[str, tuple[Queue, Action[..., Any]]] = {}
        for name in self._queue_options:
            self._define(name)

    def validate_task(self, task: Any) -> None:
        """Check a task, and its options for Tutela. Django calls this where the task is defined.

        Args:
            task: The task.

        Raises:
            ConfigurationError: An option for Tutela is not valid.
        """
        super().validate_task(task)
        tasks.options_of(task)

    def enqueue(self, task: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
        """Store a task. Inside `atomic()`, it exists only if that commits. `Task.enqueue` calls this.

        Args:
            task: The task.
            args: Its positional arguments, which must have a form in JSON.
            kwargs: Its keyword arguments, likewise.

        Returns:
            Its `TaskResult`.

        Raises:
            InvalidInputError: The function cannot take the arguments, or they are too large to store.
        """
        super().validate_task(task)
        tasks.check_arguments(task, args, kwargs)
        call = results.Call(
            task=tasks.stored_name(task),
            args=framework.normalize_json(args),
            kwargs=framework.normalize_json(kwargs),
            backend=self.alias,
            queue=task.queue_name,
            priority=int(task.priority),
            run_after=results.timestamp_of(task.run_after),
            enqueued_at=time.time(),
        )
        where = requests.Placement(at=call.run_after, priority=call.priority)
        _, new = requests.prepare(self._define(call.queue)[1], call._asdict(), where, tasks.options_of(task), TOP)
        self._store().insert(new)
        result = results.describe(task, new.id, call, results.Row(), self.instance)
        framework.signals.task_enqueued.send(type(self), task_result=result)
        return result

    def get_result(self, result_id: str) -> Any:
        """Read a task, whichever process enqueued it. Django's `TaskResultDoesNotExist` says that there is none.

        Args:
            result_id: The `id` of its `TaskResult`.

        Returns:
            Its `TaskResult`.

        Raises:
            StorageError: Its record cannot be read.
        """
        is_id = isinstance(result_id, str) and _TASK_ID.fullmatch(result_id)
        if (found := self._store().read(result_id) if is_id else None) is None or found[0] != running.ACTION:
            raise framework.TaskResultDoesNotExist(f"there is no task {brief(result_id)}")
        try:
            call = results.call_of(payloads.read_payload(bytes(found[1]), None).params)
        except Exception as error:
            raise StorageError(f"task {result_id} cannot be read, and is kept: {summary(error)}") from error
        return results.describe(results.task_of(call), result_id, call, found[2], self.instance)

    def check(self, **kwargs: Any) -> Iterator[Any]:
        """Find mistakes in the settings, for `manage.py check`.

        Args:
            **kwargs: What Django passes to every check.

        Yields:
            A message for each.
        """
        if not isinstance(self._store(), ProjectStore):
            return
        try:
            connection = databases.default_connection()
        except ConfigurationError as error:
            yield system_checks.Error(error.message, id="tutela.E001")
            return
        mode = str(connection.settings_dict["OPTIONS"].get("transaction_mode")).upper()
        if (
            connection.vendor == "sqlite"
            and not connection.is_in_memory_db()
            and mode not in ("IMMEDIATE", "EXCLUSIVE")
        ):
            yield system_checks.Warning(
                'While a worker writes, an atomic() block that reads and then writes fails with "database is locked".',
                hint='Set DATABASES["default"]["OPTIONS"] = {"transaction_mode": "IMMEDIATE"}, so that it waits.',
                id="tutela.W001",
            )

    def __tutela_work__(self, names: Sequence[str]) -> tuple[Any, list[Queue]]:
        """Return the `storage` and `queues` of an instance that works these queues, or all if none is named."""
        if not (chosen := names or sorted(self.queues)):
            raise ConfigurationError("QUEUES is empty, which allows any name; choose the queues to work with --queue")
        return self._store().url(), [self._define(name)[0] for name in chosen]

    def _store(self) -> Store:
        return store_of(self.instance, self._storage)

    def _define(self, name: str) -> tuple[Queue, Action[..., Any]]:
        """Return Tutela's queue for one of Django's, and its action."""
        if name not in self._defined:
            if self.queues and name not in self.queues:
                hint = suggestion(name, self.queues) or f"; it has {listing(sorted(self.queues))}"
                raise ConfigurationError(f"there is no queue {name!r} in QUEUES of backend {self.alias!r}{hint}")
            queue = Queue(name, **self._queue_options.get(name, {}))
            self._defined[name] = queue, queue.action(name=running.ACTION)(running.run_task)
        return self._defined[name]
