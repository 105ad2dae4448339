"""A store that cannot be opened, or that fails later, gives a clear error and loses nothing."""

import sqlite3
import subprocess
import sys
import traceback
from pathlib import Path

import pytest

from tests.schedules.recorder import do, heard, jobs, recorder
from tests.waiting import Heard, until
from tutela import ConfigurationError, CronCancel, Emit, Every, Instance, Schedule, SetState, Signal, StorageError
from tutela.core.codec import PLAIN
from tutela.durable.serialization import write_answer
from tutela.storage import schema

SECRET = "hunter2"


def test_a_turn_that_the_store_fails_leaves_the_earlier_state_and_jobs(reopen, sql, clock):
    shop = reopen()
    ref, published = shop.agent(recorder(), state={"n": 1}), Heard(shop, "news")
    do(ref, Every(10, "old", job_id="replaced"), Every(10, "cancelled"))
    sql("ALTER TABLE tutela_parts RENAME TO away")  # The commit now fails after it has written the state.
    with pytest.raises(StorageError):
        do(ref, SetState({"n": 2}), Every(1, "new", job_id="replaced"), CronCancel("cancelled"), Emit("news"))
    sql("ALTER TABLE away RENAME TO tutela_parts")
    assert (ref.state(), jobs(ref), published.so_far()) == ({"n": 1}, ["cancelled", "replaced"], [])
    clock.advance(10)
    assert sorted(heard(ref)) == ["cancelled", "old"]
    ref = reopen().agent(recorder())
    assert (ref.state()["n"], jobs(ref)) == (1, ["cancelled", "replaced"])


def test_a_durable_timer_that_comes_due_during_an_outage_fires_after_it(reopen, sql, clock):
    ref = reopen().agent(recorder())
    do(ref, Schedule(10, "timer", durable=True))
    sql("ALTER TABLE tutela_parts RENAME TO away")
    clock.advance(10)
    assert heard(ref) == []
    sql("ALTER TABLE away RENAME TO tutela_parts")
    assert until(lambda: heard(ref)) == ["timer"]


def test_postgresql_goes_down_and_comes_back(postgres, postgres_url):
    with Instance("shop", storage=postgres_url) as shop:
        ref = shop.agent(recorder())
        ref.ask(Signal("before"))
        postgres.stop()
        try:
            with pytest.raises(StorageError, match="cannot be reached"):
                ref.ask(Signal("during"))
            with pytest.raises(StorageError, match="cannot be reached"):
                Instance("late", storage=postgres_url)
        finally:
            postgres.start()
        ref.ask(Signal("after"))
        assert heard(ref) == ["before", "after"]


FILL_THE_DISK = """
import resource, sys, pytest
from tests.schedules.recorder import do, recorder
from tutela import Instance, SetState, StorageError

with Instance("shop", storage=sys.argv[1]) as shop:
    ref, limits = shop.agent(recorder(), state={"text": "small"}), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, limits[1]))
    with pytest.raises(StorageError):
        do(ref, SetState({"text": "x" * 1_000_000}))
    resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    do(ref, SetState({"recovered": True}))
"""


def test_a_file_that_cannot_grow(tmp_path):
    subprocess.run([sys.executable, "-c", FILL_THE_DISK, tmp_path / "a.db"], cwd=Path(__file__).parents[2], check=True)
    with Instance("shop", storage=tmp_path / "a.db") as shop:
        assert shop.agent(recorder()).state() == {"text": "small", "recovered": True}


def test_a_newer_format_is_refused_unchanged(reopen, sql):
    reopen().agent(recorder(), state={"kept": 1})
    reopen.close()
    sql("UPDATE tutela_format SET version = version + 100")
    with pytest.raises(StorageError, match="upgrade Tutela"):
        reopen()
    sql("UPDATE tutela_format SET version = version - 100")
    assert reopen().agent(recorder()).state() == {"kept": 1}


def test_a_new_migration_runs_once_and_a_failing_one_changes_nothing(reopen, sql, monkeypatch):
    reopen().agent(recorder(), state={"kept": 1})
    released, addition = schema.MIGRATIONS, "CREATE TABLE tutela_more (n INTEGER)"
    monkeypatch.setattr(schema, "MIGRATIONS", [*released, [addition, "not SQL"]])
    with pytest.raises(StorageError):
        reopen()
    monkeypatch.setattr(schema, "MIGRATIONS", [*released, [addition]])
    for _ in range(2):
        assert reopen().agent(recorder()).state() == {"kept": 1}
    assert sql("SELECT version FROM tutela_format") == [(len(released) + 1,)]


@pytest.mark.parametrize("kind", ["text", "another program's", "cut short"])
def test_a_foreign_or_broken_file_is_refused_unchanged(tmp_path, kind):
    path = tmp_path / "a.db"
    if kind == "text":
        path.write_text("name,total\n" * 100)
    elif kind == "cut short":
        Instance("shop", storage=path).close()
        path.write_bytes(path.read_bytes()[:5000])
    else:
        sqlite3.connect(path).execute("CREATE TABLE orders (id)").connection.close()
    before = path.read_bytes()
    with pytest.raises(StorageError, match=r"a\.db"):
        Instance("shop", storage=path)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])


@pytest.mark.parametrize("form", ["a b é.db", "sqlite:///a b é.db", "sqlite:///{}/a b é.db", "{}/a b é.db"])
def test_the_ways_to_name_a_file(tmp_path, monkeypatch, form):
    monkeypatch.chdir(tmp_path)
    with Instance("shop", storage=form.format(tmp_path)) as shop:
        shop.agent(recorder(), state={"kept": 1})
    with Instance("shop", storage=tmp_path / "a b é.db") as shop:
        assert shop.agent(recorder()).state() == {"kept": 1}


@pytest.mark.parametrize(
    ("storage", "error", "words"),
    [
        (5, ConfigurationError, "type int"),
        ("", ConfigurationError, "names no file"),
        ("sqlite:///:memory:", ConfigurationError, "names no file"),
        ("sqlite://a.db", ConfigurationError, "three slashes"),
        ("missing/a.db", StorageError, "folder does not exist"),
        (".", StorageError, "it is a folder"),
        (f"mysql://me:{SECRET}@localhost/shop", ConfigurationError, "'mysql'"),
        (f"me:{SECRET}@localhost/shop", ConfigurationError, "without a scheme"),
        (f"dbname=shop password={SECRET}", ConfigurationError, "without a scheme"),
        (f"postgresql://me:{SECRET}%zz@/shop?host=HERE", ConfigurationError, "not of the form"),
        (f"postgresql://me:{SECRET}@/shop?host=HERE&port=abc", ConfigurationError, "not of the form"),
        (f"postgresql://me:{SECRET}@/shop?host=HERE", StorageError, "cannot be reached"),
        (f"postgresql:///shop?host=HERE&password={SECRET}", StorageError, "cannot be reached"),
    ],
)
def test_a_bad_url_names_the_cause_and_shows_no_password(tmp_path, monkeypatch, caplog, storage, error, words):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(error, match=words) as refusal:  # HERE becomes an empty folder, with no server's socket.
        Instance("shop", storage=storage.replace("HERE", str(tmp_path)) if isinstance(storage, str) else storage)
    assert SECRET not in "".join(traceback.format_exception(refusal.value)) + str(refusal.value.to_dict()) + caplog.text
    assert list(tmp_path.iterdir()) == []
    Instance("shop").close()


def test_an_answer_that_cannot_be_mailed_says_that_the_request_took_effect():
    error = PLAIN.decode(write_answer(1, "name", object(), None).data)["error"]
    assert "was carried out" in error["message"]
    assert error["details"] == {"applied": True}
