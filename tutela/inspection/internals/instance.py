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
        self._instance = instance
        self._runtime = instance._runtime

    @property
    def name(self) -> str:
        return self._instance.name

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
        return self._instance._status()

    def is_healthy(self) -> bool:
        """Return True if the instance is open and its store, if it has one, is reachable."""
        store = self._instance._store
        store_is_down = store is not None and (store.lost or store.poll_failed)
        return not (self.is_closing or self.is_closed or store_is_down)

    def turn_count(self) -> int:
        return self._instance._agents.turns

    def attempt_count(self) -> int:
        return self._instance._engine.attempts_metric

    def workflows(self) -> dict[str, BaseWorkflow]:
        """Return a copy of the registered workflows, by name."""
        return self._instance._runs.known.copy()

    def call_later(self, seconds: float, callback: Callable[[], object]) -> None:
        """Schedule a callback in real time, even if the instance has a manual clock."""
        self._runtime.real_clock.call_later(seconds, callback)

    def wait_for_work(self, timeout: float) -> bool:
        """Block until no turn or task is left, including those that they start. Return False on timeout."""
        return self._instance._wait_for_work(timeout)

    def pool_tree(self) -> TreeNode:
        """Return the tree of this process's workers."""
        return self._instance._pool.node()

    def remote_trees(self) -> list[TreeNode]:
        """Block to fetch the tree of each cluster node. An ordinary instance has none."""
        return self._instance._remote_trees()

    def top_level_cells(self) -> Sequence[Cell]:
        return self._instance._root.child_set.members()

    def find_cell(self, path: str) -> Cell | None:
        return self._instance._root.child_set.find(path)
