"""What keeps a run in memory. Runs' turns call this, on any thread."""

from __future__ import annotations

from collections import OrderedDict

from tutela.durable.entity import Entity
from tutela.durable.registry import Registry

KEPT_RUNS = 1000
"""How many finished runs an instance with no storage remembers, beside those whose handles are held."""


class FinishedRuns:
    def __init__(self, registry: Registry) -> None:
        self._registry = registry
        self._recent: OrderedDict[str, Entity] = OrderedDict()

    def retire(self, run: Entity) -> None:
        """Take a run out of the tree. It then stays in memory only while it is recent or its handle is held."""
        self._registry.detach(run.cell)
        if run.store is None and run.state.workflow_name:
            with self._registry.runtime.lock:
                self._recent[run.id] = run
                if len(self._recent) > KEPT_RUNS:
                    self._recent.popitem(last=False)

    def revive(self, run: Entity) -> None:
        """Put a run that has work back in the tree, if it had left."""
        if run.cell.actor is not None:
            self._registry.attach(run.cell)
