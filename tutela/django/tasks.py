"""Django's `Task` with Tutela's options, and the way from a task to its stored name and back."""

from __future__ import annotations

import dataclasses
import inspect
import pkgutil
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from tutela.core.checks import Duration
from tutela.core.errors import InvalidInputError, TutelaError
from tutela.core.text import summary
from tutela.django import framework
from tutela.exec import options as settings
from tutela.supervision.backoff import Backoff


@dataclasses.dataclass(frozen=True, kw_only=True)
class Task(framework.base.Task):  # type: ignore[misc]
    """What `@task` makes. The fields are options of `action`, and None leaves one to the queue."""

    timeout: Duration | None = None
    deadline: Duration | None = None
    retries: int | None = None
    backoff: Duration | Backoff | None = None
    retry_if: Callable[[TutelaError], object] | None = None
    grace: Duration | None = None
    memory_limit: float | None = None


def options_of(task: Any) -> settings.Options:
    """Return a task's options, checked. A task that was defined for another backend has none."""
    options = settings.checked({name: getattr(task, name, None) for name in settings.CallOptions.__annotations__})
    settings.check_storable(options, f"task {task.module_path!r}")
    return options


def stored_name(task: Any) -> str:
    """Return the name by which a worker finds a task, or raise `InvalidTask` if no worker could."""
    function = task.func
    name = f"{function.__module__}:{function.__qualname__}"
    if function.__module__ == "__main__":
        raise framework.InvalidTask(f"task {task.name!r} is defined in a script; move it to a module that has a name")
    find(name)
    return name


def find(name: str) -> Any:
    """Import a task by its stored name. The name comes from the store, so nothing but a task is accepted."""
    try:
        found = pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise framework.InvalidTask(f"task {name!r} cannot be imported: {summary(error)}") from error
    # Django 6 and the backport each have a class `Task`, and a project may have tasks of both.
    if not any(each.__module__ in ("django.tasks.base", "django_tasks.base") for each in type(found).__mro__):
        raise framework.InvalidTask(f"{name!r} is not a task; put @task directly on the function's definition")
    return found


def check_arguments(task: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> None:
    """Refuse arguments that the function could never be called with."""
    context = [None] if task.takes_context else []
    try:  # A decorator may supply arguments, so this checks the outermost function.
        inspect.signature(task.func, follow_wrapped=False).bind(*context, *args, **kwargs)
    except TypeError as error:
        raise InvalidInputError(f"task {task.module_path!r} cannot take these arguments: {error}") from None
