"""The role of a cluster's node. It runs an ordinary instance, with a policy for where each entity belongs."""

from __future__ import annotations

import sys
from typing import Any

from tutela.cluster.placement import RendezvousHash, clients_in, nodes_in
from tutela.cluster.protocol import NodeConfig, versioned_names
from tutela.core.codec import CodecError
from tutela.core.errors import ConfigurationError
from tutela.core.text import summary
from tutela.durable.messages import WakeOwner
from tutela.durable.registry import Placement, Registry
from tutela.instance import Instance
from tutela.process import pickling
from tutela.queues.definition import Queue
from tutela.storage.batch import Key
from tutela.storage.database import Database
from tutela.storage.leases import LeaseSnapshot
from tutela.storage.store import Store
from tutela.wiring.role import Role

_FULL_SWEEP_EVERY = 30
"""How many sweeps pass between two that check every entity. A change of nodes also causes such a sweep."""


class NodePlacement(Placement):
    """Puts each entity on the node that its key hashes to. Any thread may call `home`, and one thread sweeps."""

    def __init__(self, store: Store) -> None:
        self.takes_over = True
        """False once the whole cluster is about to close, when taking over other nodes' work would be wasted."""
        self._membership = store.membership
        self._view: tuple[LeaseSnapshot | None, dict[str, int], RendezvousHash] = None, {}, RendezvousHash(())
        self._last_recovery: tuple[LeaseSnapshot | None, int] = None, 0
        self._swept_nodes: dict[str, int] | None = None
        self._sweeps = 0
        self._misplaced: tuple[Key, ...] = ()

    def home(self, key: Key) -> int:
        fences, hashing = self._nodes()
        return fences.get(hashing.node_of(key) or "", 0)

    def should_recover(self, database: Database) -> bool:
        return self.takes_over and not self._only_clients_left(database.leases.snapshot, database.leases.fence)

    def recovered(self, database: Database) -> None:
        self._last_recovery = database.leases.snapshot, database.leases.fence

    def sweep(self, registry: Registry) -> None:
        """Offer each entity that belongs elsewhere to its home. One that is busy stays until a later sweep."""
        fences, keys = self._nodes()[0], self._misplaced
        self._sweeps += 1
        if fences != self._swept_nodes or self._sweeps % _FULL_SWEEP_EVERY == 0:
            self._swept_nodes, keys = fences, tuple(entity.key for entity in registry.all())
        self._misplaced = tuple(key for key in keys if self.takes_over and self._offer(registry, key))

    def _only_clients_left(self, leases: LeaseSnapshot, fence: int) -> bool:
        """Return True if only clients have left since the last recovery. They owned nothing, so there is no work."""
        (before, fence_then), seen = self._last_recovery, self._view[0]
        if before is None or seen is None or fence != fence_then:
            return False
        left = [client for client in clients_in(seen) if leases.has_ended(client) and not before.has_ended(client)]
        return leases.ended_count - before.ended_count == len(left)

    def _offer(self, registry: Registry, key: Key) -> bool:
        """Ask an entity to move, if this node owns it and is not its home. Return whether that is so."""
        entity = registry.running(key)
        if entity is None or not entity.ownership.is_owned or entity.parent is not None:
            return False
        if (home := self.home(key)) in (0, entity.ownership.fence):
            return False
        if not any(type(message) is WakeOwner for message in entity.cell.mailbox.copy()):
            entity.cell.enqueue(WakeOwner(read_inbox=False, wanted_by=home))
        return True

    def _nodes(self) -> tuple[dict[str, int], RendezvousHash]:
        """Return each live node's lease by node id, and the hashing over them. Both are cached for one snapshot."""
        known, fences, hashing = self._view
        if (leases := self._membership.snapshot) is not known:
            fences = nodes_in(leases)
            hashing = hashing if hashing.node_ids == fences.keys() else RendezvousHash(fences)
            self._view = leases, fences, hashing
        return fences, hashing


class _NodeRole(Role):
    policy: NodePlacement

    def __init__(self, node_id: str) -> None:
        self.node_id = node_id

    def placement(self, store: Store) -> NodePlacement:
        self.policy = NodePlacement(store)
        return self.policy


class NodeServices:
    """Opens a node's instance, and holds the parts of it that the node's sessions use."""

    def __init__(self, config: NodeConfig, node_id: str) -> None:
        sys.path += [entry for entry in config.import_path if entry not in sys.path]
        sys.argv[:] = config.argv or sys.argv
        given, role = load(config.definitions), _NodeRole(node_id)
        queues = [each for each in given if isinstance(each, Queue)]
        definitions = [each for each in given if not isinstance(each, Queue)]
        self.definition_names = versioned_names(definitions, queues)
        self.instance = Instance(
            config.name, agents=definitions, queues=queues, storage=config.storage, _role=role, **config.options
        )
        services = self.instance._services
        assert services.store is not None
        self.membership = services.store.membership
        self.runtime, self.engine, self.entities = services.runtime, services.engine, services.entities
        self.wait_for_work = services.wait_for_work
        self.placement = role.policy


def load(code: bytes) -> Any:
    """Unpickle the code that a client sent. A `Cluster` that its modules build while they are imported stays inert."""
    pickling.importing.append("")
    try:
        return pickling.TO_WORKER.decode(code)
    except CodecError as error:
        raise ConfigurationError(f"the program's code cannot be loaded: {summary(error.__cause__ or error)}") from None
    finally:
        pickling.importing.pop()
