"""Finding the stored work that no process is doing, when this process starts and whenever another one leaves.

Everything here runs in the store's writer.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Collection, Iterable
from typing import TypeAlias

from tutela.core.errors import ActorDeadError
from tutela.durable import serialization
from tutela.durable.definitions import Definition
from tutela.durable.messages import Command, WakeOwner
from tutela.durable.parts import BACKGROUND_WORK, CHILD, INBOX
from tutela.durable.registry import Registry
from tutela.storage.batch import Key
from tutela.storage.database import Database

StatusesToResume: TypeAlias = Callable[[Definition], Collection[str]]
"""Gives the stored statuses with which an entity starts with the instance, even if it has no stored work."""


class Recovery:
    """Resumes unowned work. It listens to the store's membership, to hear when a process has left."""

    def __init__(self, registry: Registry, statuses_to_resume: StatusesToResume) -> None:
        self._registry = registry
        self._statuses_to_resume = statuses_to_resume

    def resume_work(self, database: Database) -> None:
        """Start each entity of a known name that has stored work.

        The entities load in the background, each in the process that claims it first.
        """
        placement = self._registry.placement
        if placement.should_recover(database):
            self._start_entities(database)
        placement.recovered(database)

    def _start_entities(self, database: Database) -> None:
        registry = self._registry
        with contextlib.suppress(ActorDeadError):  # This instance is closing too.
            for key, message in _entities_with_work(database, registry.catalog.all(), self._statuses_to_resume).items():
                if not registry.runtime.closing and registry.belongs_here(key) is not False:
                    entity = registry.find_or_start_stored(key)
                    entity.cell.enqueue(message)
                    if type(message) is WakeOwner and entity.ownership.fence == database.leases.fence:
                        # These signals must be queued now, before their senders go on in another process.
                        registry.deliver_from(database, key)

    def others_left(self, database: Database) -> None:
        """Take over the work of the processes that left."""
        self.resume_work(database)

    def rejoined(self) -> None:
        """Make every entity notice that the lease under which it was claimed has ended."""
        for entity in self._registry.all():
            if entity.ownership.is_owned:
                entity.cell.enqueue(Command.CHECK_LEASE)

    def read_mail(self, database: Database) -> None:
        """Do nothing: the forwarder reads the mail."""


def _entities_with_work(
    database: Database, definitions: Iterable[Definition], statuses_to_resume: StatusesToResume
) -> dict[Key, Command | WakeOwner]:
    """Return the entities whose work nobody may be doing, with the message that starts each.

    Children are left out, because their parents start them.
    """
    found: dict[Key, Command | WakeOwner] = {}
    for definition in definitions:
        name = definition.name
        ids = database.ids_with_parts(name, BACKGROUND_WORK, unowned=True)
        if statuses := statuses_to_resume(definition):
            ids += database.ids(name, statuses, unowned=True)
        found |= {(name, each): Command.LOAD for each in ids}
        # Owned entities count too, because a sender may have died before it could wake the owner.
        found |= {(name, each): WakeOwner() for each in database.ids_with_parts(name, [INBOX])}
    for name, entity_id, tag, encoded in database.parts_of_kind(CHILD):
        if (child := serialization.read_child_key((name, entity_id), tag, encoded)) is not None:
            found.pop(child, None)
    return found
