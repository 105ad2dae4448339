"""What `enqueue` and `enqueue_many` do, in a host or in a worker. Any thread may call."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from tutela.actors.future import Future, finished
from tutela.core import checks
from tutela.core.text import suggestion
from tutela.exec import options as settings
from tutela.exec.action import Action
from tutela.exec.call import CallScope
from tutela.exec.targets import Params, Target
from tutela.queues.access import TaskService
from tutela.queues.handles import QueuedTask
from tutela.queues.records import NewTask
from tutela.queues.requests import Enqueue, Placement, placement, prepare

_PLACEMENT = frozenset(Placement._fields)
_OPTIONS = (*Placement._fields, "connection", "block", *settings.CallOptions.__annotations__)


def enqueue(
    service: TaskService,
    scope: CallScope,
    target: Target,
    params: Params,
    given: Mapping[str, Any],
    connection: object,
    block: bool,
) -> Any:
    """Enqueue one task."""
    prepared = prepare(target, params, *_split(given), scope)
    return _store(service, [prepared], connection, block, lambda handles: handles[0])


def enqueue_many(
    service: TaskService,
    scope: CallScope,
    targets: Iterable[Target | Enqueue],
    given: Mapping[str, Any],
    connection: object,
    block: bool,
) -> Any:
    """Enqueue several tasks, all or none. The options of an `Enqueue` override the shared ones."""
    shared, options = _split(given)
    prepared = []
    for target in checks.several("instructions", targets):
        if isinstance(target, Enqueue):
            where, instruction = (
                placement(**{**_only_placement(given, target.placement), **target.placement}),
                target.instruction,
            )
            prepared.append(prepare(instruction, None, where, {**options, **instruction.options}, scope))
        else:
            prepared.append(prepare(target, None, shared, options, scope))
    return _store(service, prepared, connection, block, lambda handles: handles)


def _only_placement(given: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
    """Return the shared options of placement, without a time if the task has one of its own."""
    replaced = {"delay", "at"} if "delay" in own or "at" in own else ()
    return {name: value for name, value in given.items() if name in _PLACEMENT and name not in replaced}


def _split(given: Mapping[str, Any]) -> tuple[Placement, settings.Options]:
    if not given:
        return Placement(), {}
    own = {name: value for name, value in given.items() if name not in _PLACEMENT}
    for name in own:
        if name not in _OPTIONS and suggestion(name, _OPTIONS):  # Otherwise `checked` says where params belong.
            checks.known_options([name], _OPTIONS)
    return placement(**{name: given[name] for name in given.keys() & _PLACEMENT}), settings.checked(own)


def _store(
    service: TaskService,
    prepared: Sequence[tuple[Action[..., Any], NewTask]],
    connection: object,
    block: bool,
    shape: Callable[[list[QueuedTask[Any]]], Any],
) -> Any:
    tasks = [task for _, task in prepared]

    def handles(ids: list[str]) -> Any:
        return shape([QueuedTask(service, task_id, action) for task_id, (action, _) in zip(ids, prepared, strict=True)])

    if connection is None:
        stored: Future[list[str]] = service.insert(tasks, block)
        return handles(stored.get()) if block else stored.map(handles)
    from tutela.queues import connections  # This imports sqlite3, which a worker may not otherwise need.

    if not connections.is_async(connection):
        ids = connections.insert(connection, service.address().get(), tasks)
        service.expect_commit()
        return handles(ids) if block else finished(handles(ids))

    async def insert() -> Any:
        ids = await connections.insert_async(connection, await service.address(), tasks)
        service.expect_commit()
        return handles(ids)

    return insert()
