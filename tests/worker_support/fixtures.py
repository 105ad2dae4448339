import contextlib
import os
import subprocess
import sys
import textwrap
from pathlib import Path

import psutil
import pytest

import tutela
from tests.waiting import WAIT_LIMIT
from tests.worker_support.coroutines import hold
from tests.worker_support.marks import Marks
from tutela.exec.pool import async_monitor
from tutela.process.killing import kill_tree

_HOME = str(Path(tutela.__file__).parent.parent)
_PRELOAD = ["tests.worker_support.actions"]


@pytest.fixture(scope="package")
def pool():
    """An instance that a package's tests share, because a spawner takes a while to start."""
    instance = tutela.Instance("workers", default_retries=0, default_backoff=0, preload=_PRELOAD)
    yield instance
    instance.close(2)


@pytest.fixture(scope="package")
def single():
    instance = tutela.Instance("one-worker", max_workers=1, default_retries=0, default_backoff=0, preload=_PRELOAD)
    yield instance
    instance.close(2)


@pytest.fixture(scope="package")
def loops():
    """An instance for `async def` actions, whose workers would upset the tests that count processes."""
    instance = tutela.Instance("loops", default_retries=0, default_backoff=0, preload=_PRELOAD)
    yield instance
    instance.close(2)


@pytest.fixture(scope="package")
def one_loop():
    instance = tutela.Instance("one-loop", max_workers=1, default_retries=0, default_backoff=0, preload=_PRELOAD)
    yield instance
    instance.close(2)


@pytest.fixture
def marks(tmp_path):
    return Marks(tmp_path / "marks")


@pytest.fixture
def python(tmp_path):
    """Starts an interpreter in an empty folder. A `script` is saved there and run."""
    with contextlib.ExitStack() as started:

        def start(*arguments, script=None):
            if script is not None:
                (tmp_path / "script.py").write_text(textwrap.dedent(script))
                arguments = (*arguments, "script.py")
            pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
            environment = {**os.environ, "PYTHONPATH": _HOME}
            process = subprocess.Popen(
                [sys.executable, *arguments], cwd=tmp_path, env=environment, text=True, start_new_session=True, **pipes
            )
            started.enter_context(process)
            started.callback(lambda: process.poll() is None and kill_tree(psutil.Process(process.pid)))
            return process

        yield start


@pytest.fixture
def long_stop_limit(monkeypatch):
    """Give async workers longer to stop an attempt, so that a loaded machine does not get one killed."""
    monkeypatch.setattr(async_monitor, "STOP_LIMIT", WAIT_LIMIT)


class Neighbour:
    """A task in the same worker as whatever the test runs next."""

    def __init__(self, one_loop, marks):
        self.marks, self.task = marks, one_loop.submit(hold, {"marks": marks})
        marks.wait_for("holding")

    def release(self):
        self.marks.add("release")
        return self.task.result(WAIT_LIMIT)


@pytest.fixture
def neighbour(one_loop, marks):
    started = Neighbour(one_loop, marks)
    yield started
    started.task.cancel()
