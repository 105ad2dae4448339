"""PgBouncer in transaction mode gives each transaction another session, which other clients use too."""

import contextlib

import psycopg
import pytest

from tests import pgbouncer
from tests.postgres import database_of
from tests.storage.counting import add, add_when_possible
from tests.waiting import WAIT_LIMIT
from tutela import Human, Instance, Workflow

SESSION = """SELECT pg_backend_pid(), array(SELECT name || '=' || setting FROM pg_settings ORDER BY 1),
    (SELECT count(*) FROM pg_prepared_statements), (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory')"""

approval = Workflow("approval", initial="ask", nodes={"ask": Human("Go?")}, transitions={("ask", "*"): "done"})


@pytest.fixture
def pooler(postgres):
    if pgbouncer.program() is None:
        pytest.skip(pgbouncer.MISSING)
    started = pgbouncer.PgBouncer(postgres)
    yield started
    started.remove()


def sessions_of(url):
    """Describe both of the pool's sessions, by holding a transaction in each."""
    with psycopg.connect(url) as first, psycopg.connect(url) as second:
        return sorted(each.execute(SESSION).fetchone() for each in (first, second))


def test_everything_works_and_the_sessions_are_left_as_they_were(pooler, postgres_url):
    url = pooler.url(database_of(postgres_url))
    before = sessions_of(url)
    with Instance("shop", storage=url, agents=[approval]) as shop:
        assert [add(shop) for _ in range(20)] == list(range(1, 21))
        assert shop.start(approval, {}, id="r").wait(timeout=WAIT_LIMIT).status == "suspended"
        assert sessions_of(url) == before
    with Instance("shop", storage=url, agents=[approval]) as shop:
        assert add(shop) == 21
        run = shop.start(approval, {}, id="r")
        run.respond(run.wait(timeout=WAIT_LIMIT).requests[0].id, "approved")
        run.result(timeout=WAIT_LIMIT)
    assert sessions_of(url) == before


def test_settings_that_other_clients_leave_and_a_restart_of_the_pooler_do_no_harm(pooler, postgres_url):
    url = pooler.url(database_of(postgres_url))
    with Instance("shop", storage=url) as shop:
        assert add(shop) == 1
        with contextlib.ExitStack() as stack:
            for _ in range(2):
                stack.enter_context(psycopg.connect(url)).execute("SET search_path = ''; SET extra_float_digits = -9")
        assert [add(shop), add(shop)] == [2, 3]
        pooler.kill()
        pooler.start()
        assert add_when_possible(shop) == 4
