import contextlib
import itertools
import sqlite3
import sys

import psycopg
import pytest

from tests.limits import cap
from tests.postgres import MISSING, Postgres, control_program
from tutela import Instance
from tutela.testing import ManualClock

_numbers = itertools.count(1)


def pytest_addoption(parser):
    parser.addoption(
        "--switch-interval", type=float, help="seconds between thread switches; a tiny one brings out races"
    )


def pytest_configure(config):
    if interval := config.getoption("--switch-interval"):
        sys.setswitchinterval(interval)


def pytest_collection_modifyitems(items):
    for item in items:
        cap.apply_to(item)


@pytest.fixture
def memory_cap():
    with cap.on_memory():
        yield


@pytest.fixture
def instance():
    with Instance(f"test-{next(_numbers)}", default_backoff=0) as opened:
        yield opened
        opened.close(2)


@pytest.fixture(scope="session")
def postgres():
    if control_program() is None:
        pytest.skip(MISSING)
    server = Postgres()
    yield server
    server.remove()


@pytest.fixture
def postgres_url(postgres):
    return postgres.new_database()


@pytest.fixture(params=["sqlite", "postgres"])
def storage_url(request, tmp_path):
    if request.param == "postgres":
        return request.getfixturevalue("postgres_url")
    return f"sqlite:///{tmp_path / 'store.db'}"


@pytest.fixture
def clock():
    return ManualClock("2030-01-01T00:00:00Z")


@pytest.fixture
def reopen(storage_url, clock):
    """Closes the instance, lets `down` seconds pass, and opens another on the same store."""
    with contextlib.ExitStack() as opened:

        def reopen(*agents, down=0, **options):
            opened.close()
            clock.advance(down)
            shop = opened.enter_context(Instance("shop", storage=storage_url, agents=agents, clock=clock, **options))
            clock.advance(0)
            return shop

        reopen.close = opened.close
        yield reopen


@pytest.fixture
def sql(storage_url):
    """Runs a statement behind Tutela's back, to damage the store or to see that it is unchanged."""

    def sql(statement):
        if str(storage_url).startswith("postgres"):
            connection = psycopg.connect(storage_url, autocommit=True)
        else:
            connection = sqlite3.connect(str(storage_url).removeprefix("sqlite:///"), timeout=20, isolation_level=None)
        with contextlib.closing(connection):
            cursor = connection.execute(statement)
            return cursor.fetchall() if cursor.description else []

    return sql
