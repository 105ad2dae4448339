"""The workflows that one instance knows, in its registry of definitions. Any thread may call."""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping
from typing import cast

from tutela.agents.catalog import WORKFLOW
from tutela.core.errors import ConfigurationError
from tutela.core.text import brief, listing
from tutela.durable.definitions import Definitions
from tutela.storage.batch import Key
from tutela.workflows.definitions.base import BaseWorkflow


class WorkflowCatalog:
    def __init__(self, definitions: Definitions, *, has_store: bool) -> None:
        self.by_name = cast("Mapping[str, BaseWorkflow]", definitions.of_kind(WORKFLOW))
        self._definitions = definitions
        self._has_store = has_store
        self._blocked: dict[str, dict[Key, Callable[[], None]]] = {}
        """For each workflow's name, the functions that wake the runs which are blocked for want of it."""
        self._lock = threading.Lock()

    def register(self, workflow: BaseWorkflow) -> None:
        """Make this the definition that the stored runs of its name go on with, and wake those that are blocked."""
        if self.by_name.get(workflow.name) is workflow:
            return
        with self._lock:
            self._definitions.replace(WORKFLOW, workflow.name, workflow)
            blocked = self._blocked.pop(workflow.name, {})
        for wake in blocked.values():
            wake()

    def wake_when_registered(self, name: str, run: Key, wake: Callable[[], None]) -> None:
        """Call `wake` when the next definition of that name is registered, which may fit a blocked run."""
        with self._lock:
            self._blocked.setdefault(name, {})[run] = wake

    def as_signal_data(self, dataflow: object) -> object:
        """Return what a `run.replace` signal carries. A stored signal can hold only the definition's name."""
        return self.replacement(dataflow).name if self._has_store else dataflow

    def replacement(self, given: object) -> BaseWorkflow:
        """Return the definition that a `run.replace` signal names. With a store, it must be a registered one."""
        name = given.name if isinstance(given, BaseWorkflow) else given
        known = self.by_name.get(name) if isinstance(name, str) else None
        if isinstance(given, BaseWorkflow) and (not self._has_store or given is known):
            return given
        if known is None or isinstance(given, BaseWorkflow):
            raise ConfigurationError(
                f"this instance knows no such dataflow as {brief(name)}; pass it in Instance(agents=[...]). "
                f"It knows {listing(self.by_name)}"
            )
        return known
