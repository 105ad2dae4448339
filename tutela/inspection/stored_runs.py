"""Reads runs straight from a store. It takes no lease and writes nothing, so the program may be running."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator

from tutela.core.checks import identifier
from tutela.core.errors import ConfigurationError, StorageError
from tutela.core.text import shorten, suggestion, summary
from tutela.inspection.internals.definitions import node_of
from tutela.inspection.internals.entities import RUNS
from tutela.storage import schema
from tutela.storage.backends.base import Connection
from tutela.storage.backends.urls import connect
from tutela.storage.database import Database
from tutela.workflows.definitions.base import BaseWorkflow
from tutela.workflows.engine.recovery import attach
from tutela.workflows.engine.serialization import read_stored
from tutela.workflows.runtime.catalog import WorkflowCatalog
from tutela.workflows.snapshot import RunSnapshot, describe

_MAX_IDS_TO_COMPARE = 10_000


class StoredRuns:
    """The runs of one instance in a store."""

    def __init__(self, connection: Connection, instance: str, *, empty: bool) -> None:
        self.instance = instance
        self.workflows: WorkflowCatalog | None = None
        """The definitions to check runs against. While this is None, no run is reported as blocked."""
        self._database = Database(connection, instance)
        self._empty = empty

    def check_against(self, workflows: Iterable[BaseWorkflow]) -> None:
        """From now on, report a run as blocked if none of these definitions fits it."""
        self.workflows = WorkflowCatalog.of(workflows)

    def ids(self, *statuses: str) -> list[str]:
        """Return the ids of the runs with one of the statuses, or of all runs if none is given."""
        return [] if self._empty else self._database.ids(RUNS, statuses)

    def find(self, run_id: str) -> RunSnapshot | None:
        """Return the run as it was last committed, or as blocked if no definition in `workflows` fits it."""
        key = RUNS, identifier("a run's id", run_id)
        if self._empty or (stored := self._database.load(key)).row is None:
            return None
        try:
            if self.workflows is not None:
                run = read_stored(run_id, stored)
                attach(run, node_of(self.workflows.closest(run.workflow_name, run.version)))
                if run.blocked is not None:
                    return describe(run)
            return describe(read_stored(run_id, stored))
        except Exception as error:
            raise StorageError(f"the record of run {run_id!r} cannot be read: {summary(error)}") from error

    def get(self, run_id: str) -> RunSnapshot:
        """Like `find`, but raise ConfigurationError, suggesting a similar id, if there is no such run."""
        if (snapshot := self.find(run_id)) is None:
            hint = suggestion(run_id, self.ids()[:_MAX_IDS_TO_COMPARE])
            raise ConfigurationError(f"instance {self.instance!r} has no run {shorten(run_id)!r}{hint}")
        return snapshot


class StoreReader:
    """An open store: its `label` for messages, and the names of the `instances` that it holds."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self.label = connection.label
        rows = connection.execute("SELECT instance FROM tutela_fences") if schema.version_of(connection) else []
        self.instances: list[str] = sorted(name for (name,) in rows)

    def runs_of(self, instance: str) -> StoredRuns:
        return StoredRuns(self._connection, instance, empty=not self.instances)


@contextlib.contextmanager
def read_store(storage: str, *, create: bool) -> Iterator[StoreReader]:
    """Connect to a store. Failure to open it is a ConfigurationError, because only the user can put that right."""
    with contextlib.ExitStack() as stack:
        try:
            reader = StoreReader(stack.enter_context(contextlib.closing(connect(storage, create=create))))
        except StorageError as error:
            raise ConfigurationError(error.message) from None
        yield reader
