"""A store that is slow, locked or silent. The limits of seconds are lowered."""

import contextlib
import sqlite3

import psycopg
import pytest

from tests.waiting import WAIT_LIMIT
from tutela import Agent, Context, Instance, Signal, StorageError
from tutela.storage import store
from tutela.storage.backends import postgres as driver
from tutela.storage.backends import sqlite

tally = Agent("tally")


@tally.on("add", timeout=0)
def count(ctx: Context):
    return {"count": ctx.state.get("count", 0) + 1}


def add(ref):
    return ref.ask(Signal("add"), timeout=WAIT_LIMIT)["count"]


def test_sqlites_write_lock(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite, "BUSY_TIMEOUT", 0.2)
    with Instance("shop", storage=tmp_path / "db") as shop:
        ref = shop.agent(tally)
        assert add(ref) == 1
        with contextlib.closing(sqlite3.connect(tmp_path / "db")) as other:
            other.execute("BEGIN IMMEDIATE")
            with pytest.raises(StorageError, match="locked"):
                add(ref)
        assert add(ref) == 2


def test_one_postgresql_statement(postgres_url, monkeypatch):
    monkeypatch.setattr(driver, "STATEMENT_TIMEOUT", 1)
    with Instance("shop", storage=postgres_url) as shop:
        ref = shop.agent(tally)
        assert add(ref) == 1
        with psycopg.connect(postgres_url) as other:
            other.execute("SELECT FROM tutela_agents FOR UPDATE")
            with pytest.raises(StorageError, match="statement timeout"):
                add(ref)
        assert add(ref) == 2


def test_a_store_that_does_not_answer(postgres_url, monkeypatch):
    with Instance("shop", storage=postgres_url) as shop:
        ref = shop.agent(tally)
        assert add(ref) == 1
        with psycopg.connect(postgres_url) as other:
            other.execute("SELECT FROM tutela_agents FOR UPDATE")
            monkeypatch.setattr(store, "_SILENCE_LIMIT", 0.2)
            with pytest.raises(StorageError) as caught:
                add(ref)
            monkeypatch.undo()
        assert "statement timeout" not in caught.value.message
        assert add(ref) == 2
