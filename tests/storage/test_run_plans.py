"""Recovery, listing and retention reach runs through their indexes, so ended runs do not slow them down."""

import contextlib

import pytest

from benchmarks.cases import history
from tests.storage.test_query_plans import plans_of
from tutela import Instance
from tutela.storage.backends.urls import connect


@contextlib.contextmanager
def recorded_reads(connection_class, table):
    """Record each query of a table, with its values."""
    recorded, execute = {}, connection_class.execute

    def recording(self, statement, values=(), **options):
        if statement.startswith("SELECT") and table in statement:
            recorded[statement] = values
        return execute(self, statement, values, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(connection_class, "execute", recording)
        yield recorded


def test_runs_are_read_through_their_indexes(storage_url, clock):
    history.fill(storage_url, 10_000)
    with contextlib.closing(connect(storage_url)) as connection:
        with (
            recorded_reads(type(connection), "agent = 'tutela.run'") as queries,
            Instance("bench", storage=storage_url, agents=[history.gated], keep_runs=10**9, clock=clock) as shop,
        ):
            assert [run.id for run in shop.runs("success", limit=2)] == ["run-10000", "run-9999"]
            assert len(shop.runs(limit=2)) == len(shop.runs(workflow="order", limit=2)) == 2
            assert [run.id for run in shop.runs("suspended")] == ["waiting"]
            clock.advance(0)
        assert len(queries) >= 6
        for statement, values in queries.items():
            for plan in plans_of(connection, storage_url, statement, values):
                assert "tutela_runs_by_" in plan, f"{statement}\n{plan}"
                assert "Seq Scan on tutela_agents" not in plan, f"{statement}\n{plan}"
                assert "TEMP B-TREE" not in plan, f"{statement}\n{plan}"
