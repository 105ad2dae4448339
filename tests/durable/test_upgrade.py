"""The upgrade from format 1, on both databases: beside processes of the old release, and through a crash."""

import contextlib
import os
import signal
import sqlite3
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.durable import make_fixture
from tests.durable.test_formats import check_that_the_work_goes_on
from tests.workflows.test_listing import quick, start, stuck
from tutela import Agent, Instance, StorageError
from tutela.inspection.stored_runs import read_store
from tutela.storage import schema
from tutela.storage.backends.urls import connect
from tutela.storage.process_identity import ProcessIdentity, this_process
from tutela.testing import ManualClock

ROOT = Path(__file__).parents[2]
RELEASE_OF_FORMAT_1 = "641fc83"
TABLES = {"format": 1, "fences": 2, "agents": 7, "parts": 6}
"""The tables of format 1 that hold lasting records, with the number of columns that each had."""


def copy_as_format_1(source, url):
    old = sqlite3.connect(f"file:{source}?immutable=1", uri=True)
    with contextlib.closing(old), contextlib.closing(connect(url)) as new, new.transaction():
        for statement in ["CREATE TABLE tutela_format (version INTEGER NOT NULL)", *schema.MIGRATIONS[0]]:
            new.execute(statement.format(**new.dialect))
        for table, width in TABLES.items():
            for row in old.execute(f"SELECT * FROM tutela_{table}"):
                new.execute(f"INSERT INTO tutela_{table} VALUES ({', '.join('?' * width)})", row[:width])
        new.execute("UPDATE tutela_format SET version = 1")


@pytest.fixture
def old_store(storage_url):
    copy_as_format_1(Path(__file__).with_name("format-1.db"), storage_url)
    return storage_url


def contents(sql):
    return [sorted(sql(f"SELECT * FROM tutela_{table}")) for table in TABLES]


def add_lease(url, holder, seconds):
    with contextlib.closing(connect(url)) as connection:
        values = [holder.encode(), time.time() + seconds]
        connection.execute("INSERT INTO tutela_leases VALUES ('other', 1, ?, ?, 0)", values)


def test_work_of_every_kind_goes_on(old_store):
    check_that_the_work_goes_on(old_store, ManualClock(make_fixture.START))


def test_reading_does_not_upgrade(old_store, sql):
    before = contents(sql)
    with read_store(old_store, create=False) as store:
        runs = store.runs_of("bank")
        assert runs.ids() == runs.ids("suspended") == ["loan-1"]
        assert runs.get("loan-1").status == "suspended"
    assert contents(sql) == before


def test_old_runs_are_listed_and_pruned_by_their_own_times(storage_url, tmp_path, clock, sql):
    with Instance("shop", storage=tmp_path / "source.db", clock=clock) as shop:
        for workflow, run_id in ((quick, "c"), (stuck, "b"), (quick, "a"), (quick, "damaged")):
            start(shop, workflow, run_id, fail=workflow is stuck)
            clock.advance(100)
    copy_as_format_1(tmp_path / "source.db", storage_url)
    sql("UPDATE tutela_agents SET state = (SELECT data FROM tutela_parts WHERE kind = 'names' LIMIT 1) WHERE id > 'c'")
    with Instance("shop", storage=storage_url, clock=clock) as shop:
        assert [run.id for run in shop.runs(limit=9)] == ["damaged", "a", "b", "c"]
        assert [run.id for run in shop.runs(workflow=quick, limit=9)] == ["a", "c"]
    with Instance("shop", storage=storage_url, clock=clock, keep_runs=250) as shop:
        clock.advance(0)
        assert [run.id for run in shop.runs()] == ["a", "b", "damaged"]


@pytest.mark.parametrize("holder", [this_process("old"), ProcessIdentity("far", "elsewhere", 7, 0, "")])
def test_a_live_process_of_the_old_release_stops_the_upgrade(old_store, sql, holder):
    add_lease(old_store, holder, 60)
    before = contents(sql)
    with pytest.raises(StorageError, match=rf"process {holder.pid} .* 'other' .* older Tutela. Stop every"):
        Instance("bank", storage=old_store)
    assert contents(sql) == before


def test_the_lease_of_a_process_that_died_elsewhere_is_waited_out(old_store, sql):
    add_lease(old_store, ProcessIdentity("far", "elsewhere", 7, 0, ""), 0.3)
    Instance("bank", storage=old_store).close()
    assert sql("SELECT version FROM tutela_format") == [(len(schema.MIGRATIONS),)]
    with pytest.raises(StorageError):  # Had it only been paused, it could not take a lease again.
        add_lease(old_store, this_process("old"), 8)


CRASH = """
import os, sys
from tutela.storage import schema
from tutela.storage.backends.urls import connect
from tutela.storage.database import Database

for position in range(len(schema.MIGRATIONS[1]) + 1):
    if os.fork() == 0:
        schema.MIGRATIONS[1].insert(position, lambda _: os.kill(os.getpid(), 9))
        Database(connect(sys.argv[1]), "bank").open()
        os._exit(0)
    assert os.wait()[1] == 9
"""


@pytest.mark.system
def test_a_crash_at_any_step_of_the_upgrade_harms_nothing(old_store, sql):
    before = contents(sql)
    subprocess.run([sys.executable, "-c", CRASH, old_store], check=True, timeout=120)
    assert contents(sql) == before
    check_that_the_work_goes_on(old_store, ManualClock(make_fixture.START))


OLD_PROGRAM = """
import sys, tutela
from tutela.storage.schema import MIGRATIONS
assert len(MIGRATIONS) == 1
counter = tutela.Agent("counter")
counter.on("add", timeout=0)(lambda n: {"n": n})
with tutela.Instance("shop", storage=sys.argv[1]) as shop:
    for line in sys.stdin:
        try:
            print(shop.agent(counter).ask(tutela.Signal("add", {"n": int(line)}), timeout=20)["n"], flush=True)
        except tutela.StorageError:
            print("refused", flush=True)
"""


@pytest.mark.system
def test_a_real_process_of_the_old_release(storage_url, tmp_path, sql):
    archive = subprocess.run(["git", "archive", RELEASE_OF_FORMAT_1, "tutela"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip("this checkout lacks the old release; the tests with a lease row cover the same rules")
    subprocess.run(["tar", "-x", "-C", tmp_path], input=archive.stdout, check=True)
    command = [sys.executable, "-c", OLD_PROGRAM, storage_url]
    with subprocess.Popen(command, cwd=tmp_path, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as old:

        def write(number):
            print(number, file=old.stdin, flush=True)
            return old.stdout.readline().strip()

        try:
            assert write(1) == "1"
            with pytest.raises(StorageError, match=f"process {old.pid} .* older Tutela"):
                Instance("shop", storage=storage_url)
            assert write(2) == "2"
            old.send_signal(signal.SIGSTOP)
            os.waitpid(old.pid, os.WUNTRACED)
            sql("UPDATE tutela_leases SET expires = 0")
            with Instance("shop", storage=storage_url) as shop:
                old.send_signal(signal.SIGCONT)
                assert (write(3), write(4)) == ("refused", "refused")
                assert shop.agent(Agent("counter")).state() == {"n": 2}
        finally:
            old.kill()
