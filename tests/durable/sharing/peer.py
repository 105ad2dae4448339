"""Another process on the same store. As a program, it evaluates each line that it reads."""

import json
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import psutil

from tests.waiting import until
from tutela import (
    Agent,
    Await,
    Context,
    Emit,
    Every,
    Human,
    Instance,
    Result,
    Signal,
    SpawnAgent,
    Stop,
    TutelaError,
    Workflow,
    action,
)

counter, helper = Agent("counter", dedupe=1000), Agent("helper")
gate = threading.Event()


def note(what):
    with open(os.environ["JOURNAL"], "a") as journal:
        journal.write(f"{what}\n")


@counter.on("add", timeout=0)
@helper.on("add", timeout=0)
def add(ctx: Context, item=None):
    return {"items": [*ctx.state.get("items", []), item], "pid": os.getpid()}


@counter.on("hold", timeout=0)
def hold(ctx: Context, item):
    note(f"holding {os.getpid()}")
    gate.wait(60)
    return add(ctx, item)


@counter.on("fail", timeout=0, retries=0)
def fail():
    raise ValueError("no")


@counter.on("stop", timeout=0)
def stop():
    return Result(None, Stop())


@counter.on("pass", timeout=0)
def pass_on(to, item):
    return Result(None, Emit(Signal("add", {"item": item}), to=to if isinstance(to, str) else tuple(to)))


@counter.on("begin", timeout=0)
def begin():
    return Result(None, Every(0.02, "tick"), SpawnAgent(helper, "h"))


@counter.on("tick", timeout=0)
def tick(ctx: Context):
    note(f"tick {ctx.signal.time.timestamp():.3f} {os.getpid()}")


@action(timeout=0)
def deploy():
    note("deploy")
    return {"pid": os.getpid()}


release = Workflow(
    "release",
    initial="gate",
    nodes={"gate": Human("Deploy?"), "deploy": deploy},
    transitions={("gate", "approved"): "deploy", ("gate", "*"): "failed", ("deploy", "ok"): "done"},
)
waiter = Workflow("waiter", initial="go", nodes={"go": Await("go")}, transitions={("go", "ok"): "done"})
AGENTS = [counter, helper, release]


def item(value):
    return Signal("add", {"item": value})


class Peer:
    def __init__(self, url):
        self._url = url
        command = [sys.executable, "-m", "tests.durable.sharing.peer", url]
        root = Path(__file__).parents[3]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, cwd=root)
        self.pid = self.process.pid

    def begin(self, expression):
        print(expression, file=self.process.stdin, flush=True)

    def end(self):
        return json.loads(self.process.stdout.readline())

    def __call__(self, expression):
        self.begin(expression)
        return self.end()

    def pause(self):
        pause(self.pid, self._url)

    def resume(self):
        self.process.send_signal(signal.SIGCONT)

    def kill(self):
        self.process.kill()
        self.process.communicate()


def pause(pid, url):
    """But not inside a write to SQLite, whose one lock would stop every process until this one goes on."""
    process = psutil.Process(pid)

    def paused_outside_a_write():
        process.suspend()
        until(lambda: all(psutil.Process(each.id).status() == psutil.STATUS_STOPPED for each in process.threads()))
        if url.startswith("postgres"):
            return True
        probe = f"import sqlite3; sqlite3.connect({url.removeprefix('sqlite:///')!r}, 1).execute('BEGIN IMMEDIATE')"
        if subprocess.run([sys.executable, "-S", "-c", probe], capture_output=True).returncode:
            return process.resume()
        return True

    until(paused_outside_a_write)


if __name__ == "__main__":
    with Instance("shop", storage=sys.argv[1], agents=AGENTS) as shop:
        for line in sys.stdin:
            try:
                answer = eval(line)
            except TutelaError as error:
                answer = error.type
            print(json.dumps(answer, default=str), flush=True)
