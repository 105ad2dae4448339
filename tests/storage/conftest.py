import contextlib
import sqlite3

import psycopg
import pytest

from tutela import Instance
from tutela.testing import ManualClock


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
