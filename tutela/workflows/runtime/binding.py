"""Which definition a run goes on under. Everything here runs in the run's turn."""

from __future__ import annotations

from tutela.workflows.definitions.base import BaseWorkflow
from tutela.workflows.engine.node import WorkflowNode
from tutela.workflows.engine.run_state import RunState
from tutela.workflows.runtime.catalog import WorkflowCatalog


class DefinitionBinding:
    __slots__ = ("strategy", "current", "_catalog", "_last_tried")

    def __init__(self, catalog: WorkflowCatalog, strategy: BaseWorkflow | None) -> None:
        self.strategy = strategy
        """The workflow of an agent that has one as its strategy. None for a run that `Instance.start` began."""
        self.current: WorkflowNode | None = None if strategy is None else strategy._node
        """The definition that the run has been going on with in this process."""
        self._catalog = catalog
        self._last_tried: WorkflowNode | None = None

    def find(self, name: str, version: int) -> WorkflowNode | None:
        """Return the definition that the run has been going on with, or else the instance's closest one."""
        if self.current is not None and self.current.name == name:
            return self.current
        known = self._catalog.closest(name, version) or self.strategy
        return None if known is None else known._node

    def try_next(self, run: RunState) -> WorkflowNode | None:
        """Return the definition to fit the run to, and remember that it has been tried."""
        self._last_tried = self.find(run.workflow_name, run.version)
        return self._last_tried

    def has_untried(self, run: RunState) -> bool:
        """Return True if another definition has been registered since the last try, which may unblock the run."""
        return self.find(run.workflow_name, run.version) is not self._last_tried

    def latest(self, run: RunState) -> WorkflowNode | None:
        """Return the latest definition of the run's name and version, if there is one."""
        known = self._catalog.by_version.get((run.workflow_name, run.version))
        return None if known is None else known._node

    def rebind(self, run: RunState) -> WorkflowNode | None:
        """Go on with the latest definition of the run's name and version. Return it, or None if there is none."""
        self.current = self.latest(run) or self.current
        found = self.try_next(run)
        return found if found is not None and found.version == run.version else None

    def replacement(self, given: object) -> WorkflowNode:
        """Return the definition that a `run.replace` signal names."""
        return self._catalog.replacement(given)._node
