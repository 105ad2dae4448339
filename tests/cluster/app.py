"""The program that the tests run on a cluster."""

import os
import time
from pathlib import Path

import psutil
from pydantic import BaseModel

from tutela import Agent, Await, Context, Cron, Emit, Every, Human, Result, Signal, SpawnAgent, Workflow, action


class Tally(BaseModel):
    count: int = 0
    pid: int = 0
    last: int = -1
    disorder: int = 0


counter = Agent("counter", Tally)


@counter.on("add", timeout=0)
def add(ctx: Context[Tally], by: int = 1, place: int | None = None):
    if place is None:
        return {"count": ctx.state.count + by, "pid": os.getpid()}
    disorder = ctx.state.disorder + (place <= ctx.state.last)
    return {"count": ctx.state.count + by, "pid": os.getpid(), "last": place, "disorder": disorder}


@counter.on("fail", timeout=0, retries=0)
def fail():
    raise ValueError("no luck")


@counter.on("pass.on", timeout=0)
def pass_on(to: list[str]):
    return Result(None, *(Emit(Signal("add"), to=("counter", each)) for each in to), Emit(Signal("passed.on", to)))


@counter.on("adopt", timeout=0)
def adopt():
    return Result(None, SpawnAgent(counter, "child"), Emit(Signal("add", {"by": 7}), to="child"))


@counter.on("trace")
def trace(ctx: Context[Tally]):
    return Result(None, Emit(Signal("traced", ctx.signal.extensions["traceparent"])))


class Ticks(BaseModel):
    times: list[float] = []
    pid: int = 0


ticker = Agent("ticker", Ticks)


@ticker.on("begin", timeout=0)
def begin():
    return Result(None, Every(0.5, "tick"))


@ticker.on("tick", timeout=0)
def tick(ctx: Context[Ticks]):
    return {"times": [*ctx.state.times, ctx.signal.time.timestamp()], "pid": os.getpid()}


def host_pid():
    """Return the host's pid. Call it in a worker, whose parent is the spawner."""
    return psutil.Process().parent().ppid()


@action
def where(ctx: Context):
    return {"host": host_pid(), "remaining": ctx.remaining(), "values": dict(ctx.values)}


@action(retries=3, timeout=100)
def hold(ctx: Context, folder: str, name: str):
    """Record this attempt in a file, then wait until the file `open` exists."""
    with open(Path(folder, name), "a") as attempts:
        print(host_pid(), os.getpid(), ctx.idempotency_key, file=attempts)
    while not Path(folder, "open").exists():
        time.sleep(0.1)
    return {"attempt": ctx.attempt}


def attempts(folder, name):
    """Return the host pid, worker pid and idempotency key of each attempt of `hold`."""
    path = Path(folder, name)
    lines = path.read_text().splitlines() if path.exists() else []
    return [(int(host), int(worker), key) for host, worker, key in map(str.split, lines)]


@action(retries=0)
def sign(folder: str, name: str):
    with open(Path(folder, f"{name}.signed"), "a") as marks:
        marks.write("x")


def _in_order(name, **nodes):
    transitions = {(state, "*"): after for state, after in zip(nodes, [*list(nodes)[1:], "done"], strict=True)}
    return Workflow(name, initial=next(iter(nodes)), nodes=nodes, transitions={**transitions, **_failing(nodes)})


def _failing(nodes):
    return {(state, "error"): "failed" for state in nodes}


def recite(ctx: Context, gate: str):
    ctx.progress(1, 2)
    ctx.stream("first")
    while not os.path.exists(gate):
        time.sleep(0.01)
    ctx.stream("last")


recital = _in_order("recital", recite=recite)
sign_and_hold = _in_order("sign_and_hold", sign=sign, hold=hold)
locate = _in_order("locate", where=where)
release = _in_order("release", gate=Human("Deploy?"), go=Await("go"), where=where)

finder = Agent("finder", strategy=locate, schedules=[Cron("0 6 1 1 *", "look")])

ALL = [recital, counter, ticker, finder, sign_and_hold, locate, release]
