"""Three Ray nodes on this machine, confined to loopback, bare or with Tutela and PostgreSQL."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any, NamedTuple

from benchmarks.cases.counter import counter
from tests.cluster.machines import Machines
from tests.postgres import Postgres
from tutela.cluster import Cluster

NODES = 3


class Site(NamedTuple):
    cluster: Cluster
    storage: str


@contextmanager
def postgres() -> Iterator[str]:
    server = Postgres(syncs=True)
    try:
        yield server.new_database()
    finally:
        server.remove()


@contextmanager
def tutela() -> Iterator[Site]:
    with (
        closing(Machines(NODES)) as machines,
        postgres() as storage,
        Cluster("bench", agents=[counter], storage=storage, address=machines.address) as cluster,
    ):
        yield Site(cluster, storage)


@contextmanager
def bare_ray() -> Iterator[Any]:
    with closing(Machines(NODES)) as machines:
        import ray

        ray.init(machines.address)
        yield ray
