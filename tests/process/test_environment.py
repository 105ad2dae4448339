"""What an action sees and can do in a worker."""

import asyncio
import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor

import psutil
import pytest

from tests.waiting import is_running, until
from tests.worker_support import actions


def look():
    return os.getcwd(), os.environ.get("TUTELA_TEST"), sys.path


def test_a_warm_worker_follows_the_hosts_path_directory_and_environment(single, tmp_path):
    worker = single.run(actions.pid)
    with pytest.MonkeyPatch.context() as patch:
        for change in (
            lambda: patch.chdir(tmp_path),
            lambda: patch.setenv("TUTELA_TEST", "caf\udce9"),
            lambda: patch.syspath_prepend(tmp_path),
        ):
            change()
            assert single.run(look) == look()
    assert single.run(look) == look()
    assert single.run(actions.pid) == worker


def test_what_one_action_changes_the_next_does_not_see(single):
    def meddle():
        os.chdir("/")
        os.environ["TUTELA_TEST"] = "meddled"
        sys.path.clear()

    single.run(meddle)
    assert single.run(look) == look()


def test_a_directory_that_was_removed(single, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tmp_path.rmdir()
    assert single.run(actions.echo, {"value": 1}) == 1


def test_a_directory_that_was_removed_and_made_again(single, tmp_path, monkeypatch):
    for name in ("first", "second"):
        (tmp_path / "build").mkdir()
        monkeypatch.chdir(tmp_path / "build")
        (tmp_path / "build" / name).touch()
        assert single.run(lambda: os.listdir()) == [name]
        (tmp_path / "build" / name).unlink()
        (tmp_path / "build").rmdir()


@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
def test_an_action_uses_multiprocessing(pool, method):
    def fan_out(method):
        with ProcessPoolExecutor(1, multiprocessing.get_context(method)) as executor:
            return list(executor.map(abs, [-1, -2]))

    assert pool.run(fan_out, {"method": method}) == [1, 2]


def test_an_action_uses_subprocess_and_asyncio(pool):
    async def exit_code():
        return await (await asyncio.create_subprocess_shell("exit 4")).wait()

    assert pool.run(lambda: (subprocess.call("exit 3", shell=True), asyncio.run(exit_code()))) == (3, 4)


def test_a_fork_that_returns_from_the_action_does_not_answer(single):
    def fork():
        if (child := os.fork()) == 0:
            return "child"
        os.waitpid(child, 0)
        return "parent"

    assert [single.run(fork), single.run(fork)] == ["parent", "parent"]


def test_what_an_action_leaves_behind_does_not_stay_a_zombie(single):
    orphan = single.run(lambda: int(subprocess.check_output("sleep 0.01 >/dev/null & echo $!", shell=True)))
    until(lambda: not is_running(orphan))
    single.run(actions.pid)
    until(lambda: not psutil.pid_exists(orphan))
