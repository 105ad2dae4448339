"""The instance that a node hosts: an ordinary one, with a view on where each agent belongs."""

from __future__ import annotations

import sys
from typing import Any

from tutela.agents.directory import Directory
from tutela.agents.letters import Summons
from tutela.cluster.placement import RendezvousHash, clients_in, nodes_in
from tutela.cluster.protocol import NodeConfig, versioned_names
from tutela.core.codec import CodecError
from tutela.core.errors import ConfigurationError
from tutela.core.text import summary
from tutela.instance import Instance
from tutela.process import pickling
from tutela.storage.batch import Key
from tutela.storage.database import Database
from tutela.storage.leases import LeaseSnapshot

_FULL_SWEEP_EVERY = 30
"""Sweeps. In between, only a change of nodes makes it look at every agent."""


class NodeInstance(Instance):
    _agents: NodeRegistry

    def __init__(self, charter: NodeConfig, seat: str) -> None:
        self._seat = seat
        sys.path += [entry for entry in charter.import_path if entry not in sys.path]
        definitions = load(charter.definitions)
        self.definitions = versioned_names(definitions)
        super().__init__(charter.name, agents=definitions, storage=charter.storage, **charter.options)

    def _directory_class(self) -> type[Directory]:
        return NodeRegistry


def load(code: bytes) -> Any:
    """What a client sent. A `Cluster` that its modules make while they are imported stays inert."""
    pickling.importing.append("")
    try:
        return pickling.TO_WORKER.decode(code)
    except CodecError as error:
        raise ConfigurationError(f"the program's code cannot be loaded: {summary(error.__cause__ or error)}") from None
    finally:
        pickling.importing.pop()


class NodeRegistry(Directory):
    """Any thread may ask for a home. One thread sweeps."""

    standing_down = False
    _view: tuple[LeaseSnapshot | None, dict[str, int], RendezvousHash] = None, {}, RendezvousHash(())
    _swept: dict[str, int] | None = None
    _taken_up: tuple[LeaseSnapshot | None, int] = None, 0
    _sweeps = 0
    _strays: tuple[Key, ...] = ()

    def home(self, key: Key) -> int:
        fences, seating = self._nodes()
        return fences.get(seating.node_of(key) or "", 0)

    def take_up_work(self, database: Database) -> None:
        roll, fence = database.leases.snapshot, database.leases.fence
        if not self.standing_down and not self._only_clients_left(roll, fence):
            super().take_up_work(database)
        self._taken_up = roll, fence

    def sweep(self) -> None:
        """Offer each agent that belongs elsewhere to its home. One that is busy stays until a later sweep."""
        fences, keys = self._nodes()[0], self._strays
        self._sweeps += 1
        if fences != self._swept or self._sweeps % _FULL_SWEEP_EVERY == 0:
            self._swept, keys = fences, tuple(ref._record.key for ref in self._all())
        self._strays = () if self.standing_down else tuple(filter(self._offer, keys))

    def _only_clients_left(self, roll: LeaseSnapshot, fence: int) -> bool:
        """They owned nothing, and looking for work reads much of the store."""
        before, seen = self._taken_up[0], self._view[0]
        if before is None or seen is None or fence != self._taken_up[1]:
            return False
        left = [client for client in clients_in(seen) if roll.has_ended(client) and not before.has_ended(client)]
        return roll.ended_count - before.ended_count == len(left)

    def _offer(self, key: Key) -> bool:
        ref = self.running(key)
        if ref is None or not ref._record.fence or ref._record.parent is not None:
            return False
        if (home := self.home(key)) in (0, ref._record.fence):
            return False
        if not any(type(letter) is Summons for letter in ref._cell.mailbox.copy()):
            ref._cell.enqueue(Summons(None, home))
        return True

    def _nodes(self) -> tuple[dict[str, int], RendezvousHash]:
        assert self.store is not None
        known, fences, seating = self._view
        if (roll := self.store.membership.snapshot) is not known:
            fences = nodes_in(roll)
            seating = seating if seating.node_ids == fences.keys() else RendezvousHash(fences)
            self._view = roll, fences, seating
        return fences, seating
