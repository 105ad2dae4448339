"""An entity is anything that has a name, an id and state that outlives its actor: an agent, or a run.

Only the entity's turn changes it, except where a field says otherwise. Any thread may read `state`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from tutela.actors.cell import Cell
from tutela.core.errors import TutelaError, UnreadableRecordError
from tutela.core.text import summary
from tutela.durable import serialization
from tutela.durable.dedupe import NO_DEDUPE, SeenSignals
from tutela.durable.definitions import Definition
from tutela.durable.inbox import Inbox
from tutela.durable.ownership import Ownership, State
from tutela.durable.parts import CACHED, PartName
from tutela.storage.batch import Key, WriteBatch
from tutela.storage.store import Store

UNLOADED: Any = object()
"""The value of `Entity.state` while the state is only in the store."""


class Entity:
    __slots__ = (
        *("definition", "id", "key", "store", "cell", "ownership", "inbox", "seen", "parts", "__weakref__"),
        *("state", "state_writer", "initial_state", "recovered", "stopping", "erased", "parent", "tag", "children"),
        *("was_unreadable", "receivers", "is_behind", "on_failure"),
    )

    cell: Cell
    """The cell of its actor, which sets this when it first starts."""

    def __init__(self, definition: Definition, entity_id: str, store: Store | None, initial_state: object) -> None:
        self.definition = definition
        self.id = entity_id
        self.key: Key = definition.name, entity_id
        self.store = store
        """None for an entity that is kept only in memory."""
        self.ownership = Ownership(State.IN_MEMORY if store is None else State.UNCLAIMED)
        self.inbox = Inbox()
        self.seen = SeenSignals(definition.dedupe) if definition.dedupe else NO_DEDUPE
        self.parts: dict[PartName, bytes] = {}
        """A copy of its stored parts of the `CACHED` kinds."""
        self.state = UNLOADED
        """The last committed state. An agent's is replaced by each turn, and never changed in place."""
        self.state_writer: Any = None
        """What its behavior keeps in order to write only the changes of a large state. It is freed with the state."""
        self.initial_state = initial_state
        """The state that its creator gave, for use if the store has none. It is None once it has been used."""
        self.recovered = False
        """Whether its jobs and its stored work have been started in this process."""
        self.stopping = False
        """Whether a commit that ends its background work has been requested."""
        self.erased = False
        """Whether it has been removed from the store. The store's writer sets this."""
        self.is_behind = False
        """Whether another process may already have been answered with a state that `state` does not show yet."""
        self.was_unreadable = False
        """Whether this process's code could not read its record at the last try."""
        self.receivers: set[Key] | None = None
        """The entities that it has emitted to since it was claimed, or None if it had no earlier owner."""
        self.parent: Entity | None = None
        self.tag = ""
        """What its parent calls it."""
        self.on_failure: Callable[[TutelaError, Any], None] | None = None
        """Tells a parent that depends on it of a failure, in the failed turn's `Transaction` if there is one."""
        self.children: dict[str, Entity] = {}

    def __str__(self) -> str:
        return describe(self.key)

    def is_surely_owned(self) -> bool:
        """Return True if no other process can have taken the entity over. Any thread may ask."""
        return self.store is None or self.store.membership.holds(self.ownership.fence)

    def why_unwritable(self) -> str | bool:
        """Return the reason for which the writer must reject this entity's writes, or False."""
        return self.erased and f"{self} has been removed"

    def child_id(self, tag: str) -> str:
        """Return the id of its child with that tag."""
        return serialization.child_id(self.key, tag)

    def family_keys(self) -> list[Key]:
        """Return its own key, followed by those of all its descendants."""
        return [self.key, *(key for child in list(self.children.values()) for key in child.family_keys())]

    def cache_parts(self, stored: dict[PartName, bytes]) -> None:
        """Keep a copy of the parts that were just read from the store."""
        self.parts = {name: data for name, data in stored.items() if name[0] in CACHED}

    def cache_writes(self, batch: WriteBatch) -> None:
        """Bring the copy of its parts up to date with a batch."""
        own = self.key
        for key, data in batch.parts.items():
            if key[:2] == own and key[2] in CACHED:
                if data is None:
                    self.parts.pop(key[2:], None)
                else:
                    self.parts[key[2:]] = data

    def unload(self) -> None:
        """Free the state's memory. The next turn reads it from the store."""
        self.state, self.state_writer = UNLOADED, None
        self.seen.clear()

    def forget(self) -> None:
        """Drop everything that was read from the store, because another process may change it from now on."""
        self.unload()
        self.parts = {}
        self.inbox.reset()


def describe(key: Key) -> str:
    """Return what messages call the entity with that key."""
    return f"agent {'/'.join(key)!r}"


def unreadable(key: Key, cause: str | Exception) -> UnreadableRecordError:
    """Return the error for a stored record that this process's code cannot understand."""
    reason = cause if isinstance(cause, str) else cause.message if isinstance(cause, TutelaError) else summary(cause)
    return UnreadableRecordError(
        f"the stored record of {describe(key)} cannot be read, and was left as it is: {reason}",
        {"agent": key[0], "id": key[1]},
    )
