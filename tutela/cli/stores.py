"""The `--storage`, `--instance` and `--cluster` options, and the store and instance that they select."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Annotated, Any

import typer

from tutela.core.errors import ConfigurationError
from tutela.core.text import listing, suggestion
from tutela.inspection.stored_runs import StoredRuns, StoreReader, read_store
from tutela.instance import Instance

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
"""The instance's name when there is no store. It is not "default", because the app may open that one itself."""


def instance_name(storage: str | None, given: str | None) -> str:
    """Choose the instance's name for a command that may create the store, or a new instance in it."""
    if given is not None or storage is None:
        return _WITHOUT_STORE if given is None else given
    with read_store(storage, create=True) as store:
        return _only_instance(store)


def open_instance(name: str, definitions: list[Any], storage: str | None, cluster: str | None) -> Instance:
    """Open an Instance, or a Cluster if `--cluster` was given."""
    if cluster is None:
        return Instance(name, agents=definitions, storage=storage)
    if storage is None:
        raise ConfigurationError("--cluster needs --storage, with a postgresql:// URL that every node can reach")
    from tutela.cluster import Cluster  # Imported here, or every command would start more slowly.

    return Cluster(name, agents=definitions, storage=storage, address=cluster)


@contextlib.contextmanager
def stored_runs(storage: str | None, given: str | None) -> Iterator[StoredRuns]:
    """Open an existing store for reading, and yield the runs of the given instance or of its only one."""
    if storage is None:
        raise ConfigurationError("name the store with --storage URL, or in the variable TUTELA_STORAGE")
    with read_store(storage, create=False) as store:
        if given is not None and given not in store.instances:
            hint = suggestion(given, store.instances) or f"; it holds {listing(store.instances)}"
            raise ConfigurationError(f"{store.label} holds no instance {given!r}{hint}")
        yield store.runs_of(given or _only_instance(store))


def _only_instance(store: StoreReader) -> str:
    names = store.instances
    if len(names) > 1:
        raise ConfigurationError(f"{store.label} holds the instances {listing(names)}; pick one with --instance")
    return names[0] if names else "default"
