"""Access to an instance's runtime, supervision tree and counters."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from tutela.actors.cell import Cell
from tutela.core.bus import Bus
from tutela.core.tree import TreeNode
from tutela.instance import Instance
from tutela.workflows.definitions.base import BaseWorkflow


class InstanceProbe:
    """Reads an instance's private state. Any thread may call, and a method blocks only if it says so."""

    def __init__(self, instance: Instance) -> None:
        self._services = instance._services
        self._runtime = self._services.runtime

    @property
    def name(self) -> str:
        return self._runtime.name

    @property
    def bus(self) -> Bus:
        return self._runtime.bus

    @property
    def is_closing(self) -> bool:
        return self._runtime.closing

    @property
    def is_closed(self) -> bool:
        return self._runtime.closed

    def check_open(self) -> None:
        """Raise if the instance has closed."""
        self._runtime.check_open()

    def status(self) -> str:
        """Return "running", "stopping" or "stopped"."""
        return self._services.status()

    def is_healthy(self) -> bool:
        """Return True if the instance is open and its store, if it has one, is reachable."""
        store = self._services.store
        store_is_down = store is not None and (store.lost or store.poll_failed)
        return not (self.is_closing or self.is_closed or store_is_down)

    def turn_count(self) -> int:
        return self._services.entities.registry.turns

    def attempt_count(self) -> int:
        return self._services.engine.attempts_metric

    def workflows(self) -> dict[str, BaseWorkflow]:
        """Return a copy of the registered workflows, by name."""
        return dict(self._services.entities.workflows.by_name)

    def workflow(self, name: str, version: int) -> BaseWorkflow | None:
        """Return that version of a workflow, if it is registered."""
        return self._services.entities.workflows.by_version.get((name, version))

    def call_later(self, seconds: float, callback: Callable[[], object]) -> None:
        """Schedule a callback in real time, even if the instance has a manual clock."""
        self._runtime.real_clock.call_later(seconds, callback)

    def wait_for_work(self, timeout: float) -> bool:
        """Block until no turn or task is left, including those that they start. Return False on timeout."""
        return self._services.wait_for_work(timeout) and self._services.config.role.others_are_quiet()

    def pool_tree(self) -> TreeNode:
        """Return the tree of this process's workers."""
        return self._services.pool.node()

    def remote_trees(self) -> list[TreeNode]:
        """Block to fetch the tree of each cluster node. An ordinary instance has none."""
        return self._services.config.role.remote_trees()

    def top_level_cells(self) -> Sequence[Cell]:
        return self._services.root.child_set.members()

    def find_cell(self, path: str) -> Cell | None:
        return self._services.root.child_set.find(path)
