"""The policy for how an instance takes part among the processes on its store."""

from __future__ import annotations

from typing import TYPE_CHECKING

from tutela.core.tree import TreeNode
from tutela.supervision.specs import Child

if TYPE_CHECKING:  # These are imported at first use, so that a program of only actors and actions starts sooner.
    from tutela.durable.behavior import Behavior
    from tutela.durable.entity import Entity
    from tutela.durable.registry import Placement, Registry
    from tutela.storage.store import Store


class Role:
    """The default role is a peer, which serves any entity that it is first to need. A cluster has two others."""

    node_id = ""
    """What the process's lease says of it. A cluster finds its nodes and its clients by this."""
    serves_entities = True
    """Whether the process resumes stored work, and reads the mail of the other processes."""

    def placement(self, store: Store) -> Placement | None:
        """Return the policy for where entities belong, or None if any process will do."""
        return None

    def proxy_for(self, registry: Registry, entity: Entity, behavior: Behavior) -> Child | None:
        """Return an actor that stands for an entity which is served elsewhere, or None to serve it here."""
        return None

    def remote_trees(self) -> list[TreeNode]:
        """Block to fetch the trees of the processes that do this instance's work for it."""
        return []

    def others_are_quiet(self) -> bool:
        """Block to find out whether those processes have nothing left to do."""
        return True
