"""The workflows that one instance knows, by name and version. Any thread may call."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Mapping
from typing import cast

from tutela.agents.catalog import WORKFLOW
from tutela.core.errors import ConfigurationError
from tutela.core.text import brief, listing
from tutela.durable.definitions import Definitions
from tutela.storage.batch import Key
from tutela.workflows.definitions.base import BaseWorkflow
from tutela.workflows.engine.node import WorkflowNode

_MAX_DIVERGED = 100_000


class WorkflowCatalog:
    def __init__(self, definitions: Definitions, *, has_store: bool) -> None:
        self.by_name = cast("Mapping[str, BaseWorkflow]", definitions.of_kind(WORKFLOW))
        """The highest version of each workflow."""
        self.by_version: dict[tuple[str, int], BaseWorkflow] = {}
        self._definitions = definitions
        self._has_store = has_store
        self._blocked: dict[str, dict[Key, Callable[[], None]]] = {}
        """For each workflow's name, the functions that wake the runs which are blocked for want of it."""
        self._diverged: dict[str, WorkflowNode] = {}
        """By a run's nonce, the definition that a replay has found not to fit it."""
        self._lock = threading.Lock()

    @classmethod
    def of(cls, workflows: Iterable[BaseWorkflow]) -> WorkflowCatalog:
        """Return a catalog of these workflows that belongs to no instance."""
        catalog = cls(Definitions(), has_store=True)
        for workflow in workflows:
            catalog.register(workflow)
        return catalog

    def add(self, workflow: BaseWorkflow) -> None:
        """Register a workflow that the instance was given. A different one of its name and version is refused."""
        if self.by_version.get((workflow.name, workflow.version), workflow) is not workflow:
            raise ConfigurationError(
                f"this instance was given two different workflows named {workflow.name!r} with version "
                f"{workflow.version}; give the newer one a higher `version`"
            )
        self.register(workflow)

    def register(self, workflow: BaseWorkflow) -> None:
        """Make this the definition for the stored runs of its name and version, and wake those that are blocked."""
        name = workflow.name
        if self.by_version.get((name, workflow.version)) is workflow:
            return
        with self._lock:
            self.by_version[name, workflow.version] = workflow
            if workflow.version >= self.by_name.get(name, workflow).version:
                self._definitions.replace(WORKFLOW, name, workflow)
            blocked = self._blocked.pop(name, {})
        for wake in blocked.values():
            wake()

    def closest(self, name: str, version: int) -> BaseWorkflow | None:
        """Return that version of a workflow, or else its highest, or None if no workflow has the name."""
        return self.by_version.get((name, version)) or self.by_name.get(name)

    def wake_when_registered(self, name: str, run: Key, wake: Callable[[], None]) -> None:
        """Call `wake` when the next definition of that name is registered, which may fit a blocked run."""
        with self._lock:
            self._blocked.setdefault(name, {})[run] = wake

    def note_diverged(self, nonce: str, workflow: WorkflowNode) -> None:
        """Remember that a replay has blocked a run, so that this process does not offer to take it again."""
        with self._lock:
            self._diverged[nonce] = workflow
            if len(self._diverged) > _MAX_DIVERGED:
                del self._diverged[next(iter(self._diverged))]

    def has_diverged(self, nonce: str, workflow: WorkflowNode) -> bool:
        return self._diverged.get(nonce) is workflow

    def as_signal_data(self, dataflow: object) -> object:
        """Return what a `run.replace` signal carries. A stored signal can hold only a name and a version."""
        if not self._has_store:
            return dataflow
        known = self.replacement(dataflow)
        return {"name": known.name, "version": known.version}

    def replacement(self, given: object) -> BaseWorkflow:
        """Return the definition that a `run.replace` signal names. With a store, it must be a registered one."""
        name, known = given, None
        match given:
            case BaseWorkflow():
                name = given.name
                is_known = not self._has_store or self.by_version.get((given.name, given.version)) is given
                known = given if is_known else None
            case {"name": str(name), "version": int(version)}:
                known = self.by_version.get((name, version))
            case str():
                known = self.by_name.get(given)
        if known is None:
            raise ConfigurationError(
                f"this instance knows no such dataflow as {brief(name)}; pass it in Instance(agents=[...]). "
                f"It knows {listing(self.by_name)}"
            )
        return known
