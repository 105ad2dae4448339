"""`tutela run` with `--storage` and `--follow`."""

import json
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from tests.waiting import WAIT_LIMIT
from tutela import Instance, Signal
from tutela.cli.loader import load_app
from tutela.cli.signal_file.failures import Failures
from tutela.cli.signal_file.parse import Entry
from tutela.cli.signal_file.send import Delivery

APP = """
from tutela import Agent, Context, Every

counter = Agent("counter")
clock = Agent("clock", schedules=[Every(0.01, "tick")])

@counter.on("add", timeout=0)
@clock.on("tick", timeout=0)
def add(ctx: Context):
    print(ctx.signal.type, flush=True) if ctx.signal.type == "tick" else None
    return {"count": ctx.state.get("count", 0) + 1}
"""
STRATEGY = """
from tutela import Agent, Dataflow, action

@action(timeout=0)
def double(n: int):
    return 2 * n

doubler = Agent("doubler", strategy=Dataflow("doubling", {"double": double}))
"""


@pytest.fixture
def run(tutela):
    Path("counting.py").write_text(APP)
    Path("signals").write_text('{"type": "add"}')
    return lambda *options: tutela("run", "counting.py", "--signals", "signals", "--json", *options)


def test_state_is_kept_between_commands(run, storage_url):
    assert [run("--storage", storage_url).json["agents"] for _ in range(2)] == [
        [{"agent": "counter", "id": "default", "state": {"count": count}}] for count in (1, 2)
    ]


def test_it_joins_the_instance_that_a_program_stored(run):
    with Instance("shop", storage="shop.db") as shop:
        shop.agent(load_app("counting.py").module.counter).ask(Signal("add"))
    assert run("--storage", "shop.db").json["agents"][0]["state"] == {"count": 2}
    assert run("--storage", "shop.db", "--instance", "trial").json["agents"][0]["state"] == {"count": 1}
    assert "pick one with --instance" in run("--storage", "shop.db").mistake


def test_an_agent_that_a_running_program_owns_takes_the_signal(run):
    with Instance("shop", storage="shop.db") as shop:
        ref = shop.agent(load_app("counting.py").module.counter)
        ref.ask(Signal("add"))
        command = [sys.executable, "-m", "tutela", "run", "counting.py", "--signals", "signals", "--storage", "shop.db"]
        done = subprocess.run(command, capture_output=True, text=True, timeout=WAIT_LIMIT)
        assert ref.state() == {"count": 2}
    assert 'counter/default  {"count": 2}' in done.stdout


def test_an_unreadable_record_fails_its_line(run):
    run("--storage", "shop.db")
    with closing(sqlite3.connect("shop.db")) as database, database:
        database.execute("UPDATE tutela_agents SET state = x'c1'")
    done = run("--storage", "shop.db")
    assert (done.code, done.json["handled"], done.json["failed"][0]["error"]["type"]) == (1, 0, "StorageError")


def test_a_hibernated_agent_is_listed_with_its_state(run):
    agents = load_app("counting.py").agents
    with Instance("shop", agents=agents, storage="shop.db") as shop, closing(Failures()) as failures:
        delivery = Delivery(shop, agents, failures, lambda: None)
        delivery.send(Entry(1, Signal("add"), 1))
        assert shop.agent("counter").hibernate()
        delivery.close(WAIT_LIMIT)
    assert delivery.states() == {("counter", "default"): {"count": 1}}


def test_an_agent_with_a_dataflow_is_listed_with_its_result(tutela):
    Path("doubling.py").write_text(STRATEGY)
    Path("signals").write_text('{"type": "run.feed", "data": {"n": 4}}')
    assert tutela("run", "doubling.py", "--signals", "signals", "--json").json["agents"][0]["state"] == {"double": 8}


def test_follow_starts_scheduled_agents_and_stays_up(run):
    command = [sys.executable, "-m", "tutela", "run", "counting.py", "--follow", "--storage", "shop.db", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            ticks = (line for line in process.stderr if "tick" in line)
            for _ in range(3):
                next(ticks)
            process.terminate()
            out, _ = process.communicate(timeout=WAIT_LIMIT)
        finally:
            process.kill()
    (agent,) = json.loads(out)["agents"]
    assert (process.returncode, agent["agent"], agent["id"]) == (143, "clock", "default")
    assert agent["state"]["count"] >= 3
