"""Pages of agents and runs, which may be in memory, in the store, or both. Reading one starts and wakes nothing."""

from __future__ import annotations

import heapq
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple, TypeVar

from tutela.agents.agent import RUNS_AGENT, Agent
from tutela.agents.directory import Directory
from tutela.agents.record import ASLEEP
from tutela.agents.ref import AgentRef
from tutela.core.errors import StorageError, Timeout
from tutela.core.text import brief, listing, suggestion
from tutela.storage.batch import Key, StateRow, StoredEntity
from tutela.storage.database import Database
from tutela.web.problems import Problem
from tutela.web.schemas import Page
from tutela.workflows.engine.run_state import RunState

T = TypeVar("T")

_STORE_PATIENCE = 3


class Entry(NamedTuple):
    agent: str
    id: str
    body: StateRow | None = None


def read(directory: Directory, reading: Callable[[Database], list[T]]) -> list[T]:
    """Nothing, where there is no store."""
    directory.runtime.check_open()
    if (store := directory.store) is None:
        return []
    try:
        return store.read(reading).get(timeout=_STORE_PATIENCE)
    except Timeout:
        raise StorageError(f"{store.label} did not answer within {_STORE_PATIENCE} seconds") from None


def load(directory: Directory, keys: list[Key]) -> dict[Key, StoredEntity]:
    return dict(read(directory, lambda database: [(key, database.load(key)) for key in keys])) if keys else {}


def definitions(directory: Directory) -> dict[str, Agent[Any]]:
    """The user's own, without the agent that hosts runs."""
    return {name: agent for name, agent in directory._definitions.copy().items() if agent.name != RUNS_AGENT}


def keys_in_memory(directory: Directory) -> list[Key]:
    """Some may have ended. One copy in C, so that no lock is held and no agent waits."""
    return list(directory._live.data)  # type: ignore[attr-defined]


def alive(directory: Directory) -> Iterator[tuple[str, AgentRef[Any]]]:
    """Each agent's name and ref. This is `Directory.running` written out, since it is asked of them all."""
    for (name, _), weak in directory._live.data.copy().items():  # type: ignore[attr-defined]
        if (ref := weak()) is not None and not ref._cell.is_dead:
            yield name, ref


def state_in_memory(directory: Directory, key: Key) -> Any:
    ref = directory.running(key)
    return ASLEEP if ref is None else ref._record.state


def unknown(what: str, name: str, known: Collection[str]) -> Problem:
    hint = suggestion(name, known) or f"; it knows {listing(known)}"
    return Problem(404, f"this instance knows no {what} named {brief(name)}{hint}")


def status_of(run: RunState) -> str:
    """A run changes in place on another thread, so a look can catch its set of tasks as it changes."""
    try:
        return run.status
    except (StopIteration, ValueError, RuntimeError, AttributeError):
        return "running"


def entries(
    directory: Directory,
    names: Collection[str],
    after: Key,
    limit: int,
    *,
    search: str = "",
    falling: bool = False,
    in_memory: Callable[[AgentRef[Any]], object] = lambda _: True,
    in_store: Collection[str] = (),
) -> list[Entry]:
    """Up to `limit` after a key, by name and id, that pass `in_memory` or are stored with a status `in_store`."""
    found: list[Entry] = []
    keys = keys_in_memory(directory)
    for name in sorted(name for name in names if name >= after[0]):
        start, wanted = after[1] if name == after[0] else "", limit - len(found)
        ids = [each for agent, each in keys if agent == name and search in each]
        if start:
            ids = [each for each in ids if each < start] if falling else [each for each in ids if each > start]
        bodies: dict[str, StateRow | None] = {}
        for each in _in_order(ids, falling=falling):
            if (ref := directory.running((name, each))) is not None and in_memory(ref):
                bodies[each] = None
                if len(bodies) == wanted:
                    break
        bodies.update(read(directory, _stored(name, start, wanted, in_store, search, falling)))
        found += [Entry(name, each, bodies[each]) for each in sorted(bodies, reverse=falling)[:wanted]]
        if len(found) == limit:
            break
    return found


def page_of(found: list[Entry], limit: int, describe: Callable[[list[Entry]], list[T]]) -> Page[T]:
    """`found` has one more than `limit` if there is another page."""
    last = found[limit - 1] if len(found) > limit else None
    return {"items": describe(found[:limit]), "next": None if last is None else f"{last.agent}/{last.id}"}


def key_after(cursor: str) -> Key:
    name, _, agent_id = cursor.partition("/")
    return name, agent_id


def _stored(
    name: str, start: str, wanted: int, statuses: Collection[str], search: str, falling: bool
) -> Callable[[Database], list[tuple[str, StateRow]]]:
    return lambda database: database.page(name, start, wanted, statuses, search, falling=falling)


def _in_order(ids: list[str], *, falling: bool) -> Iterator[str]:
    """A sort holds the interpreter until it is done, and a page seldom needs more than the first few."""
    head = (heapq.nlargest if falling else heapq.nsmallest)(1000, reversed(ids) if falling else ids)
    yield from head
    yield from sorted(ids, reverse=falling)[len(head) :]
