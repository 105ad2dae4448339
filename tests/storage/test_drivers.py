"""Tutela copes with the defaults and quirks of the databases, their drivers and the operating system."""

import contextlib
import os
import random
import resource
import string
import subprocess
import sys
import warnings
from urllib.parse import quote

import psycopg
import pytest
from psycopg.conninfo import conninfo_to_dict

from tests.waiting import is_running, until
from tutela import Agent, Instance, Signal, StorageError
from tutela.exec.pool import memory
from tutela.storage import process_identity
from tutela.storage.backends import sqlite
from tutela.storage.backends.base import Rejected
from tutela.storage.backends.urls import connect
from tutela.storage.batch import Claim


@contextlib.contextmanager
def no_descriptors():
    before = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (0, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, before)


def test_sqlite_opens_without_a_warning(tmp_path):
    with warnings.catch_warnings(action="error"):
        connect(tmp_path / "store.db").close()


def test_a_value_that_the_driver_cannot_pass_on_is_rejected(storage_url):
    with contextlib.closing(connect(storage_url)) as connection:
        for value in ("\ud800", 2**70):
            with pytest.raises(Rejected):
                connection.execute("SELECT CAST(? AS BIGINT)", [value])


@pytest.mark.capped
def test_the_write_ahead_log_shrinks_after_a_large_commit(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite, "KEPT_LOG", 2**20)
    agent = Agent("a")
    agent.on("fill", timeout=0)(lambda size: {"filling": bytes(size)})
    with Instance("shop", storage=tmp_path / "store.db") as shop:
        for name, size in (("large", 6 * 2**20), ("small", 1)):
            shop.agent(agent, name).ask(Signal("fill", {"size": size}))
        assert (tmp_path / "store.db-wal").stat().st_size <= 2**20


@pytest.mark.parametrize(
    ("setting", "default", "used"),
    [
        ("synchronous_commit", "off", "on"),
        ("synchronous_commit", "remote_apply", "remote_apply"),
        ("default_transaction_isolation", "serializable", "read committed"),
        ("client_encoding", "SQL_ASCII", "UTF8"),
        ("extra_float_digits", "0", "3"),
        ("lock_timeout", "1ms", "0"),
    ],
)
def test_a_servers_defaults_do_not_weaken_the_session(postgres_url, setting, default, used):
    with psycopg.connect(postgres_url, autocommit=True) as admin:
        admin.execute(f"ALTER DATABASE {conninfo_to_dict(postgres_url)['dbname']} SET {setting} = '{default}'")
    with contextlib.closing(connect(postgres_url)) as connection:
        show = f"SHOW {setting.removeprefix('default_')}"
        assert connection.execute(show) == [(used,)]
        with connection.transaction():
            assert connection.execute(show) == connection.execute(show) == [(used,)]


def test_a_process_that_cannot_be_inspected_is_not_taken_for_dead():
    me = process_identity.this_process("wakeup")
    with no_descriptors():
        assert not me.is_known_dead()
        assert memory.held(os.getpid(), exact_above=0) == 0


def test_a_zombie_and_a_pid_that_was_used_again_are_dead():
    me = process_identity.this_process("wakeup")
    assert me._replace(started=me.started - 1).is_known_dead()
    with subprocess.Popen([sys.executable, "-Sc", "input()"], stdin=subprocess.PIPE) as process:
        other = me._replace(pid=process.pid, started=process_identity._start_time(process.pid))
        assert not other.is_known_dead()
        process.kill()
        until(lambda: not is_running(process.pid))
        assert other.is_known_dead()
    assert other.is_known_dead()


def test_a_key_that_postgres_cannot_index_fails_no_other_claim(postgres_url):
    text = "".join(random.Random(0).choices(string.ascii_letters, k=3000))  # Random text cannot be compressed.
    keys = [("a", "first"), (text[:1000], text[1000:2000]), ("a", "last")]
    with Instance(text[2000:], storage=postgres_url) as shop:
        store = shop._services.store
        # The claims are queued from inside the writer, so that it serves all three together.
        first, bad, last = store.read(lambda _: [store.claim(Claim(key, bool, bool)) for key in keys]).get()
        assert first.get() == last.get() == store.membership.fence
        with pytest.raises(StorageError, match="index row size"):
            bad.get()


@pytest.mark.parametrize("conforming", ["on", "off"])
def test_any_value_comes_back_from_postgres_as_it_was_sent(postgres_url, conforming):
    options = f"-cstandard_conforming_strings={conforming} -cbytea_output=escape -cextra_float_digits=-3"
    pick = random.Random(0)
    awkward = ["'", "\\", "\\'", "?", "$1", "%s", "--", ";", "é", "\n", "\\134", '"', "text " * 9]
    texts = ["".join(pick.choices(awkward, k=count)) for count in range(60)]
    blobs = [pick.randbytes(size) for size in (1, 40, 90, 200, 2**20)] + [bytes([byte]) for byte in range(256)]
    others = [None, True, 0, -1, 2**63 - 1, 0.1 + 0.2, -1e-300, float("inf")]
    values = [*texts, *map(str.encode, texts), *blobs, *others]
    with contextlib.closing(connect(f"{postgres_url}&options={quote(options)}")) as connection:
        [row] = connection.execute(f"SELECT {', '.join('?' * len(values))}", values)
        assert [(type(each), each) for each in row] == [(type(each), each) for each in values]
        assert connection.execute("SELECT 1 -?", [-1]) == [(2,)]
        with pytest.raises(Rejected):
            connection.execute("SELECT ?", ["cut\0short"])
