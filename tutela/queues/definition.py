"""`Queue` and `Rate`: the definitions that users write."""

from __future__ import annotations

import dataclasses
import inspect
import math
import weakref
from collections.abc import Callable
from datetime import timedelta, tzinfo
from typing import Any, ParamSpec, TypeVar, Unpack, overload

from tutela.core import checks
from tutela.core.checks import Duration
from tutela.core.errors import ConfigurationError, InvalidInputError
from tutela.exec import options as settings
from tutela.exec.action import Action, action
from tutela.exec.options import CallOptions, Options
from tutela.process.pickling import PickledByName, defining_module
from tutela.schedules.specs import Cron
from tutela.supervision.backoff import Backoff

P = ParamSpec("P")
R = TypeVar("R")

MAX_NAME_BYTES = 200
"""A queue's name shares an index entry with the instance's name and a key, and PostgreSQL limits the size of that."""
DEFAULT_OPTIONS: Options = {"timeout": 300.0, "retries": 10, "backoff": Backoff(1, cap=3600, jitter=0.5)}

DEFINED: weakref.WeakValueDictionary[tuple[str, str], Action[..., Any]] = weakref.WeakValueDictionary()
"""The latest action of each queue and name. It gives a result its type in a process that does not work the queue."""


@dataclasses.dataclass(frozen=True, init=False)
class Rate:
    """A bound on how many attempts start in any window of time, across all processes.

    Args:
        count: The most starts in a window, 1 or more. Retries count.
        per: The length of the window, in seconds or as a `timedelta`.

    Raises:
        ConfigurationError: `count` or `per` is zero, or is otherwise not valid.
    """

    count: int
    per: float

    def __init__(self, count: int, per: Duration = 1) -> None:
        window = checks.seconds("a rate's per", per)
        if not 0 < window < math.inf:
            raise checks.bad_option("a rate's per", "more than zero seconds, and finite", per)
        vars(self).update(count=checks.whole_number("a rate's count", count, minimum=1), per=window)


@dataclasses.dataclass
class QueueSpec:
    """What a consumer knows about a queue. `Queue` is the public object that holds it."""

    name: str
    concurrency: float
    rate: Rate | None
    key_concurrency: float
    key_rate: Rate | None
    keep: float
    keep_failed: float
    options: Options
    actions: dict[str, Action[..., Any]] = dataclasses.field(default_factory=dict)
    jobs: dict[str, Cron] = dataclasses.field(default_factory=dict)
    """The schedule of each action that has one."""

    @property
    def window(self) -> float:
        """The seconds for which a start bears on a rate, or 0 if the queue has no rate."""
        return max((rate.per for rate in (self.rate, self.key_rate) if rate is not None), default=0)


class Queue(PickledByName):
    """Stored tasks that wait their turn. An instance works the queues in its `queues=`.

    Every limit holds across all the processes that work the queue. The limits for a key apply to the tasks that were
    enqueued with that `key`.

    Args:
        name: The name under which its tasks are stored.
        concurrency: The most tasks that run at once.
        rate: A bound on how often tasks start.
        key_concurrency: The most tasks of one key that run at once.
        key_rate: A bound on how often the tasks of one key start.
        keep: How long a task is kept after it has succeeded or been cancelled.
        keep_failed: How long a task is kept after it has failed or expired.
        **options: Defaults for its actions, as for `action`. Unless given, they are `timeout=300`, `retries=10` and a
            backoff with jitter that grows from 1 second to 1 hour.

    Attributes:
        name: The queue's name.

    Raises:
        ConfigurationError: An argument is not valid.
    """

    def __init__(
        self,
        name: str,
        *,
        concurrency: int | None = None,
        rate: Rate | None = None,
        key_concurrency: int | None = None,
        key_rate: Rate | None = None,
        keep: Duration = timedelta(days=7),
        keep_failed: Duration = timedelta(days=30),
        **options: Unpack[CallOptions],
    ) -> None:
        self.name = checks.path_segment("a queue's name", name)
        if len(name.encode()) > MAX_NAME_BYTES:
            raise checks.bad_option("a queue's name", f"at most {MAX_NAME_BYTES} bytes", name)
        own = ("concurrency", "rate", "key_concurrency", "key_rate", "keep", "keep_failed")
        checks.known_options(options, (*own, *CallOptions.__annotations__))
        self._module = defining_module()
        self._spec = QueueSpec(
            name,
            _limit("concurrency", concurrency),
            _rate("rate", rate),
            _limit("key_concurrency", key_concurrency),
            _rate("key_rate", key_rate),
            checks.seconds("keep", keep),
            checks.seconds("keep_failed", keep_failed),
            {**DEFAULT_OPTIONS, **settings.checked(options)},
        )

    @overload
    def action(self, function: Callable[P, R], /) -> Action[P, R]: ...
    @overload
    def action(
        self,
        /,
        *,
        name: str | None = None,
        description: str | None = None,
        cron: str | None = None,
        timezone: str | tzinfo | None = None,
        **options: Unpack[CallOptions],
    ) -> Callable[[Callable[P, R]], Action[P, R]]: ...
    def action(
        self,
        function: Any = None,
        /,
        *,
        name: str | None = None,
        description: str | None = None,
        cron: str | None = None,
        timezone: str | tzinfo | None = None,
        **options: Any,
    ) -> Any:
        """Make a function an action of this queue. Use this as a decorator, bare or with options.

        Args:
            function: What `action` takes.
            name: The name under which its tasks are stored. The default is the function's name.
            description: What the action does. The default is the function's docstring.
            cron: A cron expression. The action is then enqueued once a tick, however many processes work the queue. A
                tick is skipped while the last one's task is unfinished.
            timezone: The zone of `cron`, UTC by default.
            **options: The options of `action`, which override the queue's.

        Returns:
            The `Action`, or a decorator if no function was given.

        Raises:
            ConfigurationError: An option is wrong, the queue has another action of that name, or an action with `cron`
                has a required parameter.
        """
        checked = settings.checked(options)
        if cron is None and timezone is not None:
            raise ConfigurationError("timezone is the zone of cron, which was not given", {"option": "timezone"})
        job = None if cron is None else Cron(cron, "tutela.queue.tick", timezone=timezone or "UTC")

        def define(function: Callable[P, R]) -> Action[P, R]:
            own = function._spec.options if isinstance(function, Action) else {}
            merged: dict[str, Any] = {**self._spec.options, **own, **checked}
            return self._register(action(name=name, description=description, **merged)(function), job)

        return define if function is None else define(function)

    def __repr__(self) -> str:
        return f"<Queue {self.name!r}>"

    def _register(self, defined: Action[P, R], job: Cron | None) -> Action[P, R]:
        spec, name = self._spec, defined.name
        if (other := spec.actions.get(name)) is not None and not _is_redefinition(other, defined):
            raise ConfigurationError(
                f"queue {self.name!r} already has an action named {name!r}; give this one another with name="
            )
        if job is not None:
            try:
                defined._spec.signature.bind({}, strict=True)
            except InvalidInputError as error:
                raise ConfigurationError(f"an action with cron gets no params, but {error.message}") from None
            spec.jobs[name] = Cron(job.expression, job.signal, job_id=name, timezone=job.timezone)
        defined._spec.queue = self.name
        spec.actions[name] = DEFINED[self.name, name] = defined
        return defined


def _is_redefinition(old: Action[..., Any], new: Action[..., Any]) -> bool:
    """Return True if one `def` at the top of a module ran twice, as after a reload or in a notebook."""
    module, name = new.__tutela_address__()
    before, now = (getattr(inspect.unwrap(each._spec.function), "__code__", None) for each in (old, new))
    if before and now and before.co_filename == now.co_filename and before.co_firstlineno != now.co_firstlineno:
        return False
    return old.__tutela_address__() == (module, name) and name.isidentifier()


def _limit(option: str, value: object) -> float:
    return math.inf if value is None or value == math.inf else checks.whole_number(option, value, minimum=1)


def _rate(option: str, value: object) -> Rate | None:
    if value is not None and not isinstance(value, Rate):
        raise checks.bad_option(option, "a Rate, such as Rate(5, per=1)", value)
    return value
