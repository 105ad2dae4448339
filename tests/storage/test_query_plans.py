"""Recovery finds pending work through an index, so it does not slow down as finished runs accumulate."""

import contextlib

import psycopg
import pytest
from psycopg import sql as postgres_sql

from tutela import Agent, Dataflow, Instance
from tutela.storage import schema
from tutela.storage.backends.sqlite import SqliteConnection
from tutela.storage.backends.urls import connect
from tutela.storage.batch import StateRow, WriteBatch
from tutela.storage.database import Database
from tutela.storage.process_identity import this_process

INDEX = "tutela_parts_with_work"
# PostgreSQL may prefer the primary key for a table of a few thousand rows, where a scan costs little.
ADD_FINISHED_STEPS = """
    WITH RECURSIVE numbers (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < 50000)
    INSERT INTO tutela_parts SELECT 'shop', 'tutela.run', 'run-' || (n / 10), 'visit', 'step-' || n, 'data' FROM numbers
"""


@pytest.fixture
def database(storage_url):
    with contextlib.closing(connect(storage_url)) as connection:
        database = Database(connection, "shop")
        database.open()
        database.leases.join(this_process("wakeup"))
        yield database


def write(database, *parts):
    batch = WriteBatch(database.leases.fence)
    batch.parts = dict.fromkeys(parts, b"data")
    batch.state_rows = {part[:2]: StateRow(1, b"state", "success") for part in parts}
    database.commit(batch)


@contextlib.contextmanager
def reads_of_parts(connection_class):
    """Record each query of the parts table, with its values."""
    recorded, execute = [], connection_class.execute

    def recording(self, statement, values=()):
        if statement.startswith("SELECT") and "tutela_parts" in statement:
            recorded.append((statement, values))
        return execute(self, statement, values)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(connection_class, "execute", recording)
        yield recorded


def plans_of(connection, url, statement, values):
    """Yield each plan that the database may choose. PostgreSQL can also plan a statement without its values."""
    if isinstance(connection, SqliteConnection):
        yield str(connection.execute(f"EXPLAIN QUERY PLAN {statement}", values))
        return
    numbered = statement.replace("?", "${}").format(*range(1, len(values) + 1))
    arguments = postgres_sql.SQL(", ").join(map(postgres_sql.Literal, values))
    with psycopg.connect(url, autocommit=True) as session:
        session.execute(f"PREPARE query AS {numbered}")
        for mode in ("force_custom_plan", "force_generic_plan"):
            session.execute(f"SET plan_cache_mode = {mode}")
            yield str(session.execute(postgres_sql.SQL("EXPLAIN EXECUTE query({})").format(arguments)).fetchall())


@pytest.mark.parametrize("statistics", ["without statistics", "with statistics"])
def test_recovery_reads_parts_only_through_the_index_of_pending_work(database, storage_url, statistics):
    connection = database.connection
    connection.execute(ADD_FINISHED_STEPS)
    if statistics == "with statistics":
        connection.execute("ANALYZE")

    with reads_of_parts(type(connection)) as queries:
        Instance("shop", storage=storage_url, agents=[Agent("cart"), Dataflow("order", {"step": lambda: 1})]).close()
        assert queries, "opening an instance no longer looks for stored work"
        database.ids_with_parts("tutela.run", schema.WORK_KINDS, unowned=True)
        database.ids_with_parts("tutela.run", ["inbox"])
        database.parts_of_kind("child")

    for statement, values in queries:
        for plan in plans_of(connection, storage_url, statement, values):
            assert INDEX in plan, f"{statement}\n{plan}"


@pytest.mark.parametrize("kind", [*schema.WORK_KINDS, "visit"])
def test_parts_are_found_whether_or_not_the_index_covers_their_kind(database, kind):
    write(database, ("cart", "b", kind, "1"), ("cart", "a", kind, "1"), ("cart", "a", kind, "2"))
    write(database, ("cart", "c", "receipt", "1"), ("till", "d", kind, "1"))
    assert database.ids_with_parts("cart", [kind]) == ["a", "b"]
    assert database.ids_with_parts("cart", [kind, "receipt"]) == ["a", "b", "c"]
    assert sorted(database.parts_of_kind(kind)) == [
        ("cart", "a", "1", b"data"),
        ("cart", "a", "2", b"data"),
        ("cart", "b", "1", b"data"),
        ("till", "d", "1", b"data"),
    ]
    assert database.ids_with_parts("cart", [kind], unowned=True) == []
    database.leases.release()
    assert database.ids_with_parts("cart", [kind], unowned=True) == ["a", "b"]
