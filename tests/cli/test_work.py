"""`tutela work`, as a real process beside an instance that only enqueues."""

import contextlib
import importlib
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.waiting import WAIT_LIMIT, until
from tutela import Instance

APP = """
import pathlib, time
from tutela import Queue

mail, reports = Queue("mail", concurrency=1), Queue("reports")

@mail.action(retries=1)
def send(name: str) -> str:
    pathlib.Path(f"{name}.began").touch()
    while not pathlib.Path("go").exists():
        time.sleep(0.01)
    return name

@reports.action
def report() -> int:
    return 7
"""


@pytest.fixture
def app(tutela, tmp_path):
    (tmp_path / "worked_app.py").write_text(APP)
    sys.path.insert(0, str(tmp_path))
    return importlib.import_module("worked_app")


@contextlib.contextmanager
def working(*arguments, app="worked_app.py"):
    command = [sys.executable, "-m", "tutela", "work", app, *arguments]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            process.greeting = process.stderr.readline()
            assert "working" in process.greeting, process.greeting + process.stderr.read()
            yield process
        finally:
            process.kill()


def test_sigterm_finishes_the_running_task_and_starts_no_other(app):
    with Instance("shop", storage="shop.db") as shop:
        first, second = (shop.enqueue(app.send, {"name": name}) for name in "ab")
        report = shop.enqueue(app.report)
        with working("--storage", "shop.db", "--queue", "mail") as process:
            assert "queue 'mail' of instance 'shop'" in process.greeting
            until(Path("a.began").exists)
            process.terminate()
            assert "draining" in process.stderr.readline()
            Path("go").touch()
            assert process.wait(WAIT_LIMIT) == 128 + signal.SIGTERM
        assert (first.result(0), second.status, report.status) == ("a", "queued", "queued")


@pytest.mark.system
def test_a_task_that_outlasts_the_drain_keeps_its_retries(app, storage_url):
    with Instance("shop", storage=storage_url) as shop:
        task = shop.enqueue(app.send, {"name": "a"})
        for _ in range(2):  # These would use up `retries=1` if they counted.
            with working("--storage", storage_url, "--drain-timeout", "0.5") as process:
                until(Path("a.began").exists)
                process.terminate()
                process.wait(WAIT_LIMIT)
            Path("a.began").unlink()
            assert task.status == "queued"
        Path("go").touch()
        with working("--storage", storage_url):
            assert task.result(WAIT_LIMIT) == "a"


@pytest.mark.system
def test_it_keeps_an_agent_s_schedule_going(app):
    Path("ticking.py").write_text(
        "import pathlib\nfrom tutela import Agent, Every\n"
        "clock = Agent('clock', schedules=[Every(0.1, 'tick')])\n"
        "@clock.on('tick')\ndef tick():\n    pathlib.Path('ticked').touch()\n"
    )
    with working("--storage", "shop.db", app="ticking.py"):
        until(Path("ticked").exists)


@pytest.mark.system
def test_it_warns_when_the_app_turns_out_to_use_another_instance(app):
    with working("--storage", "shop.db") as process, Instance("shop", storage="shop.db"):
        assert "holds instance 'shop'" in process.stderr.readline()


@pytest.mark.system
def test_it_uses_an_instance_that_the_app_opens(app):
    Path("opens.py").write_text(
        "from tutela import Instance\nfrom worked_app import reports\nshop = Instance('shop', storage='shop.db')"
    )
    with working("--storage", "shop.db", app="opens.py"), Instance("shop", storage="shop.db") as shop:
        assert shop.enqueue(app.report).result(WAIT_LIMIT) == 7


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "--storage"),
        (["--storage", "shop.db", "--queue", "mial"], "did you mean 'mail'"),
        (["--storage", "shop.db", "--drain-timeout", "-1"], "--drain-timeout"),
        (["--storage", "shop.db", "--workers", "0"], "--workers"),
        (["--storage", "no/folder/shop.db"], "folder does not exist"),
    ],
)
def test_a_mistake_is_named(app, tutela, arguments, cause):
    assert cause in tutela("work", "worked_app.py", *arguments).mistake


def test_an_app_s_own_instance_on_another_store_is_refused(app, tutela):
    Path("opens.py").write_text("from tutela import Instance\nfrom worked_app import mail\nshop = Instance('shop')")
    try:
        assert "with no storage, but --storage is" in tutela("work", "opens.py", "--storage", "shop.db").mistake
    finally:
        sys.modules["opens"].shop.close()
