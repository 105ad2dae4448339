"""The streams and the progress of runs and queued tasks."""

import asyncio
import contextlib
import subprocess
import sys

import pytest

from tests.queues.conftest import storage, work  # noqa: F401
from tests.streams.actions import count, counting, crashes_once, data, jobs
from tests.waiting import WAIT_LIMIT, until
from tests.workflows.parts import line
from tutela import Context, Instance, Progress, StorageError, TaskCancelledError
from tutela.exec import streams
from tutela.storage import streams as stored
from tutela.storage.database import Database

WHOLE_RUN = [(0, "first", 1), (1, "first", 1), (2, "first", 1), ("try 1", "second", 1), ("try 2", "second", 2)]


def labelled(entries):
    return [(each.data, each.step, each.attempt) for each in entries]


def test_a_run_is_read_while_it_runs(work, tmp_path):  # noqa: F811
    run = work(agents=[counting]).start(counting, {"gate": str(tmp_path / "gate")})
    reader = iter(run.stream())
    assert [next(reader).data for _ in range(3)] == [0, 1, 2]
    assert run.snapshot().steps["first"].progress == Progress(3, 3, "counting")
    (tmp_path / "gate").touch()
    assert labelled(reader) == [("last", "first", 1), *WHOLE_RUN[3:]]
    assert [each.number for each in run.stream(after=2)] == [3, 4, 5, 6]
    assert run.snapshot().to_dict()["steps"]["first"]["progress"] == {"done": 3, "total": 3, "message": "counting"}


def test_a_queued_task_is_read_while_it_runs(work, tmp_path):  # noqa: F811
    shop = work(jobs)
    task = shop.enqueue(count, {"gate": str(tmp_path / "gate")})
    reader = iter(task.stream())
    assert [next(reader).data for _ in range(3)] == [0, 1, 2]
    assert task.snapshot().progress == Progress(3, 3, "counting")
    (tmp_path / "gate").touch()
    assert data(reader) == ["last"]

    async def read():
        return labelled([entry async for entry in shop.enqueue(crashes_once).stream()])

    assert asyncio.run(read()) == [("try 1", None, 1), ("try 2", None, 2)]


@pytest.mark.system
@pytest.mark.parametrize("is_killed", [False, True])
def test_another_process_reads_them_live_and_through_a_kill(storage_url, tmp_path, is_killed):
    command = [sys.executable, "-m", "tests.streams.peer", storage_url, str(tmp_path / "gate")]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as peer, contextlib.ExitStack() as stack:
        stack.callback(peer.kill)
        run_id, task_id = peer.stdout.readline().split()
        shop = stack.enter_context(Instance("shop", storage=storage_url))
        run, task = shop.find_run(run_id), shop.find_task(task_id)
        readers = iter(run.stream()), iter(task.stream())
        assert [[next(reader).data for _ in range(3)] for reader in readers] == [[0, 1, 2]] * 2
        assert run.snapshot().steps["first"].progress == task.snapshot().progress == Progress(3, 3, "counting")
        if is_killed:
            shop.close()
            peer.kill()
            peer.wait()
            shop = stack.enter_context(Instance("shop", storage=storage_url, agents=[counting], queues=[jobs]))
            readers = shop.find_run(run_id).stream(after=3), shop.find_task(task_id).stream(after=3)
        (tmp_path / "gate").touch()
        rest = [(0, 2), (1, 2), (2, 2), ("last", 2)] if is_killed else [("last", 1)]
        seen = [[(each.data, each.attempt) for each in reader] for reader in readers]
        assert seen == [[*rest, ("try 1", 1), ("try 2", 2)], rest]


def test_they_outlast_a_restart_and_go_with_their_run_or_task(reopen, sql):
    shop = reopen(counting, queues=[jobs])
    runs, tasks = [shop.start(counting, id=name) for name in "ab"], [shop.enqueue(count, delay=0) for _ in "ab"]
    [each.result(WAIT_LIMIT) for each in (*runs, *tasks)]
    shop = reopen(counting, queues=[jobs])
    run, task = shop.find_run("a"), shop.find_task(tasks[0].id)
    assert labelled(run.stream()) == WHOLE_RUN and data(task.stream()) == [0, 1, 2]
    assert run.snapshot().steps["first"].progress == task.snapshot().progress == Progress(3, 3, "counting")

    run.delete()
    assert shop.queue(jobs).purge("success") == 2
    assert sql("SELECT DISTINCT id FROM tutela_streams") == [("b",)]
    with pytest.raises(TaskCancelledError):
        list(task.stream())
    assert data(shop.start(counting, {"to": 0}, id="a").stream()) == ["try 1", "try 2"]

    shop.enqueue(count).result(WAIT_LIMIT)
    reopen(counting, queues=[jobs], keep_runs=60, down=3600)
    until(lambda: not sql("SELECT id FROM tutela_streams"))


def talk(ctx: Context, items: int):
    for number in range(items):
        ctx.stream(number)
        ctx.progress(number)


def test_entries_join_the_commit_of_their_result(reopen, sql, monkeypatch):
    talking = line({"talk": talk})
    shop, commits, commit = reopen(talking), [], Database.commit
    shop.start(talking, {"items": 0}).result(WAIT_LIMIT)
    monkeypatch.setattr(stored, "FLUSH_AFTER", 3600)
    monkeypatch.setattr(Database, "commit", lambda self, batch: (commits.append(batch), commit(self, batch)))
    shop.start(talking, {"items": 1000}).result(WAIT_LIMIT)
    assert sql("SELECT max(number) FROM tutela_streams") == [(1000,)]
    assert len(commits) < 10  # A poll of the store also commits what is waiting.


@pytest.mark.system
def test_entries_are_stored_once_after_a_commit_has_failed(reopen, monkeypatch):
    write, failures = stored._write, [StorageError("the disk is full")]

    def fail_once(*arguments):
        write(*arguments)
        if failures:
            raise failures.pop()

    monkeypatch.setattr(stored, "_write", fail_once)
    assert labelled(reopen(counting).start(counting).stream())[:3] == WHOLE_RUN[:3] and not failures


@pytest.mark.system
def test_a_stored_stream_keeps_only_its_newest_entries(reopen, monkeypatch):
    monkeypatch.setattr(streams, "MAX_STREAM_BYTES", 10 * (streams.ENTRY_OVERHEAD + 1))
    monkeypatch.setattr(stored, "_ROW_BYTES", 1)
    (run := reopen(counting).start(counting, {"to": 100})).result(WAIT_LIMIT)
    entries = [(each.number, each.data) for each in run.stream()]
    assert entries == [*((n + 1, n) for n in range(92, 100)), (101, "try 1"), (102, "try 2")]
