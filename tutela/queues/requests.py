"""Checking what is enqueued, and `Enqueue`, the directive. Nothing here uses the store, so it runs in workers too."""

from __future__ import annotations

import math
from collections.abc import Iterable
from datetime import datetime
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

from tutela.core import checks
from tutela.core.checks import Duration
from tutela.core.errors import ConfigurationError
from tutela.core.storable import encode_for_store
from tutela.core.text import brief
from tutela.exec import options as settings
from tutela.exec.action import Action
from tutela.exec.call import CallScope
from tutela.exec.options import CallOptions, Options
from tutela.exec.result import Directive
from tutela.exec.targets import Instruction, Params, Target, as_mapping
from tutela.queues import payloads
from tutela.queues.access import QueueAccess
from tutela.queues.records import NewTask, new_task_id

if TYPE_CHECKING:
    from tutela.durable.transaction import Transaction

MAX_PRIORITY = 2**31 - 1


class Placement(NamedTuple):
    """When a task is due and where it stands in its queue, checked. The fields are those of `NewTask`."""

    delay: float = 0.0
    at: float | None = None
    priority: int = 0
    key: str = ""
    unique: str | None = None
    debounce: float | None = None
    expires: float | None = None


def placement(
    delay: Duration | None = None,
    at: datetime | None = None,
    priority: int = 0,
    key: str | None = None,
    unique: str | None = None,
    debounce: Duration | None = None,
    expires: Duration | None = None,
) -> Placement:
    """Check the options of an enqueue that are not those of the action."""
    if delay is not None and at is not None:
        raise ConfigurationError("give either delay or at, and not both", {"option": "at"})
    if at is not None and (not isinstance(at, datetime) or at.utcoffset() is None):
        raise checks.bad_option("at", "a datetime with a time zone, and not a naive one", at)
    if isinstance(priority, bool) or not isinstance(priority, int) or abs(priority) > MAX_PRIORITY:
        raise checks.bad_option("priority", f"a whole number between -{MAX_PRIORITY:,} and {MAX_PRIORITY:,}", priority)
    if debounce is not None and unique is None:
        raise ConfigurationError("debounce needs unique, which says what counts as a repeat", {"option": "debounce"})
    limit = math.inf if expires is None else checks.seconds("expires", expires)
    return Placement(
        0.0 if delay is None else _finite("delay", delay),
        None if at is None else at.timestamp(),
        int(priority),
        "" if key is None else checks.identifier("key", key),
        None if unique is None else checks.identifier("unique", unique),
        None if debounce is None else _finite("debounce", debounce),
        None if limit == math.inf else limit,
    )


def prepare(
    target: Target, params: Params, where: Placement, options: Options, scope: CallScope
) -> tuple[Action[..., Any], NewTask]:
    """Validate a call, and return its action and the task to store. The caller's params and options win."""
    given, context = as_mapping("params", params), dict[str, Any]()
    while isinstance(target, Instruction):
        given, context = {**target.params, **given}, {**target.context, **context}
        options, target = {**target.options, **options}, target.action
    if not isinstance(target, Action) or target._spec.queue is None:
        shown = getattr(target, "name", None) or getattr(target, "__name__", None) or target
        raise ConfigurationError(
            f"only an action of a queue can be enqueued, and {brief(shown)} is not one; define it with @queue.action"
        )
    stored_options = None
    if options:
        what = f"the options of action {target.name!r}"
        stored_options = encode_for_store(what, settings.write_options(options), "options", ConfigurationError)
    payload = payloads.write_payload(target, given, context, scope)
    return target, NewTask(new_task_id(), target._spec.queue, target.name, payload, stored_options, *where)


class Enqueue(Directive):
    """A directive that enqueues a task with its turn or step: the task exists if and only if that commits.

    A queue's own action may return it too, and `enqueue_many` takes it, for tasks that differ in their options.

    Args:
        instruction: An action of a queue, or an `Instruction` of one, such as `bind` gives.
        params: The action's parameters.
        delay: How long to wait before the task is due. `enqueue` says more about this and the next six.
        at: When the task is due.
        priority: Higher goes first.
        key: What the queue's limits for a key count the task under.
        unique: Text that only one unfinished task of the queue may have.
        debounce: With `unique`, how long a repeat puts the waiting task off.
        expires: How long the task may wait to start.
        **options: The options of `action`, for this task.

    Raises:
        ConfigurationError: An option is wrong.
    """

    def __init__(
        self,
        instruction: Target,
        params: Params = None,
        *,
        delay: Duration | None = None,
        at: datetime | None = None,
        priority: int = 0,
        key: str | None = None,
        unique: str | None = None,
        debounce: Duration | None = None,
        expires: Duration | None = None,
        **options: Unpack[CallOptions],
    ) -> None:
        self.instruction = Instruction(instruction, params, **options)
        given: Iterable[tuple[str, Any]] = zip(
            Placement._fields, (delay, at, priority, key, unique, debounce, expires), strict=True
        )
        self.placement = {name: value for name, value in given if value is not None and (value or name != "priority")}
        placement(**self.placement)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Enqueue) and vars(self) == vars(other)

    def __repr__(self) -> str:
        return f"Enqueue({self.instruction.name})"

    def __tutela_task__(self, scope: CallScope) -> tuple[Action[..., Any], NewTask]:
        """Validate the call, and return its action and a new task."""
        return prepare(self.instruction, None, placement(**self.placement), {}, scope)

    def __tutela_stage__(self, transaction: Transaction, scope: CallScope) -> None:
        """Add the task to a turn's transaction."""
        task = self.__tutela_task__(scope)[1]
        transaction.registry.runtime.service(QueueAccess).service().stage(transaction, task)


def _finite(option: str, value: object) -> float:
    if (seconds := checks.seconds(option, value)) == math.inf:
        raise checks.bad_option(option, "a finite duration", value)
    return seconds
