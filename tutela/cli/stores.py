"""Which store and instance a command means, and reading its runs. Reading takes no lease and writes nothing."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from typing import Annotated, Any

import typer

from tutela.agents.agent import RUNS_AGENT
from tutela.core.checks import identifier
from tutela.core.errors import ConfigurationError, StorageError
from tutela.core.text import listing, shorten, suggestion, summary
from tutela.instance import Instance
from tutela.storage import schema
from tutela.storage.backends.base import Connection
from tutela.storage.backends.urls import connect
from tutela.storage.database import Database
from tutela.workflows.definitions.base import BaseWorkflow
from tutela.workflows.engine.recovery import attach, read_stored
from tutela.workflows.snapshot import RunSnapshot, describe

Storage = Annotated[
    str | None,
    typer.Option(
        "--storage", metavar="URL", envvar="TUTELA_STORAGE", help="A SQLite file, or a sqlite:/// or postgresql:// URL."
    ),
]
InstanceName = Annotated[
    str | None,
    typer.Option("--instance", metavar="NAME", help="The instance's name. Needed only if the store holds several."),
]
ClusterAddress = Annotated[
    str | None,
    typer.Option(
        "--cluster", metavar="ADDRESS", help="Run on a Ray cluster: host:port, auto or local. It needs PostgreSQL."
    ),
]

_WITHOUT_STORE = "tutela.run"
"""Not "default", which the app may open for itself."""


def instance_name(storage: str | None, given: str | None) -> str:
    """For a command that may begin a new store, or a new instance in one."""
    if given is not None or storage is None:
        return _WITHOUT_STORE if given is None else given
    with _connected(storage, create=True) as (connection, names):
        return _only_one(connection, names)


def open_instance(name: str, definitions: list[Any], storage: str | None, cluster: str | None) -> Instance:
    if cluster is None:
        return Instance(name, agents=definitions, storage=storage)
    if storage is None:
        raise ConfigurationError("--cluster needs --storage, with a postgresql:// URL that every node can reach")
    from tutela.cluster import Cluster  # not at the top: every command would start more slowly

    return Cluster(name, agents=definitions, storage=storage, address=cluster)


class StoredRuns:
    def __init__(self, connection: Connection, instance: str, *, empty: bool) -> None:
        self.instance = instance
        self._database = Database(connection, instance)
        self._empty = empty
        self.flows: Mapping[str, BaseWorkflow] | None = None

    def ids(self, *statuses: str) -> list[str]:
        return [] if self._empty else self._database.ids(RUNS_AGENT, statuses)

    def find(self, run_id: str) -> RunSnapshot | None:
        """As it was last committed; or blocked, if `flows` is known and has no definition that fits it."""
        key = RUNS_AGENT, identifier("a run's id", run_id)
        if self._empty or (stored := self._database.load(key)).row is None:
            return None
        try:
            if self.flows is not None:
                attach(run := read_stored(run_id, stored), self.flows.get(run.flow_name))
                if run.blocked is not None:
                    return describe(run)
            return describe(read_stored(run_id, stored))
        except Exception as error:
            raise StorageError(f"the record of run {run_id!r} cannot be read: {summary(error)}") from error

    def get(self, run_id: str) -> RunSnapshot:
        if (snapshot := self.find(run_id)) is None:
            hint = suggestion(run_id, self.ids()[:10_000])
            raise ConfigurationError(f"instance {self.instance!r} has no run {shorten(run_id)!r}{hint}")
        return snapshot


@contextlib.contextmanager
def stored_runs(storage: str | None, given: str | None) -> Iterator[StoredRuns]:
    if storage is None:
        raise ConfigurationError("name the store with --storage URL, or in the variable TUTELA_STORAGE")
    with _connected(storage, create=False) as (connection, names):
        if given is not None and given not in names:
            hint = suggestion(given, names) or f"; it holds {listing(names)}"
            raise ConfigurationError(f"{connection.label} holds no instance {given!r}{hint}")
        yield StoredRuns(connection, given or _only_one(connection, names), empty=not names)


@contextlib.contextmanager
def _connected(storage: str, *, create: bool) -> Iterator[tuple[Connection, list[str]]]:
    """With the names of its instances. A store that cannot be opened at all is the user's to put right."""
    with contextlib.ExitStack() as stack:
        try:
            connection = stack.enter_context(contextlib.closing(connect(storage, create=create)))
            listed = "SELECT instance FROM tutela_fences"
            names = sorted(name for (name,) in connection.execute(listed)) if schema.version_of(connection) else []
        except StorageError as error:
            raise ConfigurationError(error.message) from None
        yield connection, names


def _only_one(connection: Connection, names: list[str]) -> str:
    if len(names) > 1:
        raise ConfigurationError(f"{connection.label} holds the instances {listing(names)}; pick one with --instance")
    return names[0] if names else "default"
