"""Pages of agents and runs, which may be in memory, in the store, or both. Listing starts and wakes nothing."""

from __future__ import annotations

import heapq
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple, TypeVar

from tutela.agents.ref import AgentRef
from tutela.inspection.internals.entities import Entities
from tutela.inspection.schemas import Page
from tutela.storage.batch import Key, StateRow
from tutela.storage.database import Database

T = TypeVar("T")

_FIRST_IDS = 1000


class Entry(NamedTuple):
    """An entity in a listing. `row` is None if it was found only in memory."""

    agent: str
    id: str
    row: StateRow | None = None

    @property
    def key(self) -> Key:
        return self.agent, self.id


def entries(
    entities: Entities,
    names: Collection[str],
    after: Key,
    limit: int,
    *,
    search: str = "",
    falling: bool = False,
    in_memory: Callable[[AgentRef[Any]], object] = lambda _: True,
    in_store: Collection[str] = (),
) -> list[Entry]:
    """Return up to `limit` entities that come after a key, ordered by name and id.

    An entity in memory is included if `in_memory` accepts it. A stored one is included if its status is among
    `in_store`, or if `in_store` is empty. `search` is text that the id must contain, and `falling` reverses the order
    of the ids.
    """
    found: list[Entry] = []
    keys = entities.keys_in_memory()
    for name in sorted(name for name in names if name >= after[0]):
        start, wanted = after[1] if name == after[0] else "", limit - len(found)
        ids = [each for agent, each in keys if agent == name and search in each]
        if start:
            ids = [each for each in ids if each < start] if falling else [each for each in ids if each > start]
        rows: dict[str, StateRow | None] = {}
        for each in _in_order(ids, falling=falling):
            if (ref := entities.running((name, each))) is not None and in_memory(ref):
                rows[each] = None
                if len(rows) == wanted:
                    break
        rows.update(entities.read_store(_page_query(name, start, wanted, in_store, search, falling)))
        found += [Entry(name, each, rows[each]) for each in sorted(rows, reverse=falling)[:wanted]]
        if len(found) == limit:
            break
    return found


def page_of(found: list[Entry], limit: int, describe: Callable[[list[Entry]], list[T]]) -> Page[T]:
    """Build a page from the first `limit` entries. One more entry in `found` means that another page follows."""
    last = found[limit - 1] if len(found) > limit else None
    return {"items": describe(found[:limit]), "next": None if last is None else f"{last.agent}/{last.id}"}


def key_after(cursor: str) -> Key:
    """Parse the `next` cursor of a page into the key at which that page ended."""
    name, _, agent_id = cursor.partition("/")
    return name, agent_id


def _page_query(
    name: str, start: str, wanted: int, statuses: Collection[str], search: str, falling: bool
) -> Callable[[Database], list[tuple[str, StateRow]]]:
    return lambda database: database.page(name, start, wanted, statuses, search, falling=falling)


def _in_order(ids: list[str], *, falling: bool) -> Iterator[str]:
    """Yield the ids in order, sorting them all only if the first few are not enough.

    A full sort holds the GIL until it is done.
    """
    head = (heapq.nlargest if falling else heapq.nsmallest)(_FIRST_IDS, reversed(ids) if falling else ids)
    yield from head
    yield from sorted(ids, reverse=falling)[len(head) :]
