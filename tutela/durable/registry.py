"""The entities that are live in one instance, by name and id.

Any thread may look one up, and the lock makes find-or-start a single step. The methods that deliver stored signals run
in the store's writer.
"""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable, Collection, Iterable
from typing import Protocol, cast

from tutela.actors import lifecycle
from tutela.actors.cell import Cell
from tutela.actors.future import Future, finished
from tutela.core.checks import identifier
from tutela.core.errors import ActorDeadError
from tutela.core.log import Throttle, log
from tutela.core.signal import Signal
from tutela.durable import serialization
from tutela.durable.definitions import Definition
from tutela.durable.entity import Entity
from tutela.durable.messages import StoredSignal
from tutela.durable.ownership import Event
from tutela.durable.parts import INBOX
from tutela.durable.probation import Probation
from tutela.exec.engine import Engine
from tutela.storage.batch import Key, StoredEntity
from tutela.storage.database import Database
from tutela.storage.store import Store
from tutela.supervision.children import ChildSet
from tutela.supervision.specs import Child
from tutela.supervision.supervisor import child_set_of


class Catalog(Protocol):
    """The definitions behind the names in the store."""

    def stored(self, name: str) -> Definition:
        """Return the definition of a stored name. Raises ConfigurationError if this process has none."""

    def all(self) -> Iterable[Definition]:
        """Return the definitions whose stored work this instance resumes."""

    def can_serve(self, key: Key, stored: StoredEntity, signal: Signal | None) -> bool:
        """Return True if this process's code can read an entity's record, and has a route that takes the signal."""

    def can_run(self, engine: Engine, key: Key, task: bytes) -> bool:
        """Return True if this process has the code that one of an entity's stored tasks runs."""


class Placement:
    """Says in which process an entity belongs. By default any process will do; a cluster overrides it."""

    def home(self, key: Key) -> int:
        """Return the lease of the process where an entity belongs, or 0 for no preference."""
        return 0

    def should_recover(self, database: Database) -> bool:
        """Return whether to search the store for unowned work, now that this process has joined or another has left."""
        return True

    def recovered(self, database: Database) -> None:
        """Note that such a search has been completed, or was not needed."""


class Registry:
    def __init__(
        self,
        engine: Engine,
        group: ChildSet,
        store: Store | None,
        catalog: Catalog,
        placement: Placement,
        child_for: Callable[[Entity], Child],
    ) -> None:
        """`group` is the parent in the tree of every top-level entity. `child_for` says how to start one's actor."""
        self.engine = engine
        self.runtime = engine.runtime
        self.store = store
        self.catalog = catalog
        self.placement = placement
        self.find_heir: Callable[[Key, str], Future[int]] = lambda key, name: finished(0)
        """`Offers.find_heir`, if there is a store."""
        self.turns = 0
        """How many signals have had a turn, for the dashboard and the metrics."""
        self.probation = Probation(self.runtime)
        self._group = group
        self._child_for = child_for
        self.live: weakref.WeakValueDictionary[Key, Entity] = weakref.WeakValueDictionary()
        """It is weak, because a hibernated entity leaves the tree and then lives only while its ref is held."""
        self._lock = threading.RLock()
        self._log_throttle = Throttle()
        lifecycle.on_terminated(cast("Cell", group.owner), self, self._terminate_hibernated)

    def running(self, key: Key) -> Entity | None:
        """Return the entity with that key, if it has an actor here."""
        entity = self.live.get(key)
        return entity if entity is not None and entity.cell.ref.is_alive() else None

    def all(self) -> list[Entity]:
        """Return every entity that has an actor here, hibernated ones included."""
        with self._lock:
            entities = [weak() for weak in self.live.valuerefs()]
        return [entity for entity in entities if entity is not None and entity.cell.ref.is_alive()]

    def in_tree(self) -> Iterable[Cell]:
        """Return the cells below the group, which leaves out the hibernated entities."""
        return self._group.descendants()

    def find_or_start(
        self, definition: Definition, entity_id: str, initial_state: object = None, *, has_new_id: bool = False
    ) -> Entity:
        """Return a top-level entity, without waiting for the store.

        `has_new_id` says that this process just made the id up, which saves claiming the entity.
        """
        if (entity := self.running((definition.name, identifier("an agent's id", entity_id)))) is not None:
            return entity
        entity = Entity(definition, entity_id, self.store, initial_state)
        if has_new_id and self.store is not None and (fence := self.store.membership.fence):
            entity.ownership.apply(Event.CREATED, fence)
        return self._start(entity, None, entity_id)

    def find_or_start_child(
        self, parent: Entity, tag: str, definition: Definition, initial_state: object = None, *, stored: bool = True
    ) -> Entity:
        """Return an entity that `parent` supervises. It is stored if its parent is, unless `stored` is False."""
        child_id = identifier("an agent's id", parent.child_id(tag))
        if (child := self.running((definition.name, child_id))) is None:
            child = Entity(definition, child_id, parent.store if stored else None, initial_state)
            child = self._start(child, parent, tag)
        child.parent, child.tag = parent, tag
        return child

    def find_or_start_stored(self, key: Key) -> Entity:
        """Return the entity for a key that was read from the store."""
        return self.running(key) or self.find_or_start(self.catalog.stored(key[0]), key[1])

    def belongs_here(self, key: Key) -> bool | None:
        """Return whether the placement policy puts an entity in this process, or None if it has no preference."""
        home = self.placement.home(key)
        return home == self.store.membership.fence if home and self.store is not None else None

    def detach(self, cell: Cell) -> None:
        """Take an entity's cell out of the tree, so that it lives only while its ref is held."""
        with self.runtime.lock:
            self._group.forget(cell)

    def attach(self, cell: Cell) -> None:
        """Put a detached cell back in the tree."""
        if cell.parent is self._group and cell.name not in self._group.children:
            self._group.take_back(cell)

    def deliver(self, key: Key, message: StoredSignal) -> None:
        """Put a stored signal in its entity's mailbox, unless it is there already.

        Only the store's writer calls this. There a signal is either read from the store or handed over at its commit,
        so the signals reach the mailbox in the order in which they were stored.
        """
        try:
            entity = self.find_or_start_stored(key)
        except ActorDeadError:  # The instance is closing, and the store keeps the signal for the next start.
            return
        if message.may_overtake and entity.ownership.is_owned:
            self.deliver_stored(key)
        elif entity.inbox.add(message.name):
            entity.cell.enqueue(message)

    def deliver_from(self, database: Database, key: Key, names: Collection[str] = ()) -> None:
        """Deliver the stored signals with these names, or all if none is named. Only the store's writer calls this."""
        if (entity := self.running(key)) is not None:
            rows = database.parts(key, INBOX, names)
            for message in serialization.read_inbox({name: rows[name] for name in rows if name not in entity.inbox}):
                self.deliver(key, message)

    def deliver_stored(self, key: Key) -> Future[None]:
        """Ask the store's writer to deliver all of an entity's stored signals."""
        assert self.store is not None
        return self.store.read(lambda database: self.deliver_from(database, key))

    def mark_erased(self, keys: list[Key]) -> None:
        """Keep a turn that is still running from writing these entities back. Only the store's writer calls this."""
        for key in keys:
            if (entity := self.running(key)) is not None:
                entity.erased = True

    def log_failure(self, message: str) -> None:
        """Log a failure that is being retried, but not at every try."""
        if self._log_throttle.allows(message):
            log.error("%s", message)

    def _start(self, entity: Entity, parent: Entity | None, name: str) -> Entity:
        with self._lock:
            if (known := self.running(entity.key)) is not None:
                return known
            siblings = self._group if parent is None else child_set_of(parent.cell)
            siblings.start(self._child_for(entity), f"{entity.definition.name}/{name}")
            self.live[entity.key] = entity
            return entity

    def _terminate_hibernated(self) -> None:
        for entity in self.all():
            lifecycle.terminate(entity.cell)
