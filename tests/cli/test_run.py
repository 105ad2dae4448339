"""The command as a process of its own."""

import contextlib
import json
import signal
import subprocess
import sys

import psutil
import pytest

from tests.waiting import WAIT_LIMIT, is_running, until

APP = """
import atexit, os, subprocess, sys, time
from pydantic import BaseModel
from tutela import Agent, Context
import neighbour

print("importing")
atexit.register(print, "leaving")

class Tally(BaseModel):
    count: int = 0
    module: str = ""

counter = Agent("counter", Tally)

@counter.on("add")
def add(ctx: Context[Tally], by: int = neighbour.ONE) -> Tally:
    print("from an action")
    os.system("echo from a subprocess")
    return Tally(count=ctx.state.count + by, module=__name__ if __name__ in sys.modules else "by value")

@counter.on("hang")
def hang():
    print("hanging", subprocess.Popen(["sleep", "100"], start_new_session=True).pid, file=sys.stderr)
    while not os.path.exists("released"):
        time.sleep(0.01)
"""


@pytest.fixture
def start(tmp_path):
    with contextlib.ExitStack() as stack:

        def start(*options):
            path = tmp_path / "apps/shop.py"
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(APP)
            path.with_name("neighbour.py").write_text("ONE = 1")
            command = [sys.executable, "-m", "tutela", "run", "apps/shop.py", "--signals", "-", *options]
            pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
            process = stack.enter_context(subprocess.Popen(command, cwd=tmp_path, text=True, **pipes))
            stack.callback(process.kill)
            return process

        yield start


def send(process, *types):
    process.stdin.write("".join(json.dumps({"type": each}) + "\n" for each in types))
    process.stdin.flush()


def read_until(process, words):
    assert any(words in line for line in process.stderr)


def test_json_is_all_there_is_on_stdout(start):
    process = start("--json")
    out, err = process.communicate('{"type": "add"}\n{"type": "add", "data": {"by": 2}}', WAIT_LIMIT)
    agents = [{"agent": "counter", "id": "default", "state": {"count": 3, "module": "shop"}}]
    assert json.loads(out) == {"agents": agents, "handled": 2, "failed": []}
    assert set(err.splitlines()) == {"importing", "from an action", "from a subprocess", "leaving"}
    assert process.returncode == 0


def test_the_summary_names_bad_lines(start, tmp_path):
    (tmp_path / "apps").mkdir()
    (tmp_path / "apps/random.py").write_text("raise RuntimeError('this shadows the standard library')")
    process = start()
    out, err = process.communicate('oops\n{"type": "add", "subject": "c1"}', WAIT_LIMIT)
    assert 'counter/c1  {"count": 1' in out
    assert "line 1: InvalidInputError" in out
    assert "1 signal handled, 1 failed" in out
    assert (process.returncode, err) == (1, "")


def start_hanging(start, *options):
    process = start(*options)
    send(process, "add", "hang")  # standard input stays open
    read_until(process, "hanging")
    return process, [child.pid for child in psutil.Process(process.pid).children(recursive=True)]


def test_ctrl_c_lets_running_work_finish(start, tmp_path):
    process, children = start_hanging(start, "--json")
    process.send_signal(signal.SIGINT)
    read_until(process, "closing")
    (tmp_path / "released").touch()
    assert process.wait(WAIT_LIMIT) == 130
    assert json.load(process.stdout)["handled"] == 2
    assert not any(map(is_running, children))


def test_sigterm_kills_what_does_not_finish_and_prints_the_rest(start):
    process, children = start_hanging(start)
    process.terminate()
    assert process.wait(WAIT_LIMIT) == 143
    assert "1 signal handled, 0 failed; interrupted with 1 unfinished" in process.stdout.read()
    assert not any(map(is_running, children))


def test_a_second_signal_kills(start):
    process, children = start_hanging(start)
    process.send_signal(signal.SIGINT)
    read_until(process, "closing")
    process.send_signal(signal.SIGINT)
    assert process.wait(WAIT_LIMIT) == 130
    until(lambda: not any(map(is_running, children)))
    assert process.stderr.read().strip() == "tutela: killed"
