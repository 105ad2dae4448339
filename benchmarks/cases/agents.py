"""Agents' turns, and what many agents cost."""

from __future__ import annotations

import gc
import json
import resource
import subprocess
import sys
import time
import tracemalloc

from benchmarks.cases import counter as app
from benchmarks.cases.counter import Tally, add, counter
from benchmarks.figures import BYTES_EACH, IDLE_CPU, MIB, RATE, Figures, check, cost, seconds_for
from tutela import Agent, Cron, Instance, Signal

AGENTS, IDLE_SECONDS = 100, 3


def one_more() -> Signal:
    return Signal("counter.add", {"by": 1})


def turns(size: int, instance: Instance) -> Figures:
    ref = instance.agent(counter)

    def send_all() -> int:
        for _ in range(size - 1):
            ref.tell(one_more())
        return ref.ask(one_more()).count

    return {RATE: size / seconds_for(send_all, size)}


def durable_turns(size: int, instance: Instance) -> Figures:
    """Measure stored turns. Each agent has one in flight, so only different agents can share a commit."""
    refs, rounds = [instance.agent(counter, str(index)) for index in range(AGENTS)], max(1, size // AGENTS)

    def send_all() -> list[int]:
        for _ in range(rounds):
            counts = [reply.get().count for reply in [ref.ask(one_more(), block=False) for ref in refs]]
        return counts

    return {RATE: rounds * AGENTS / seconds_for(send_all, [rounds] * AGENTS)}


def with_cron_jobs(size: int, instance: Instance) -> Figures:
    daily = Agent("daily", Tally, schedules=[Cron("0 6 * * *", "counter.add")])
    daily.on("counter.add")(add)
    instance.agent(daily, "first").jobs()
    elapsed = seconds_for(lambda: sum(len(instance.agent(daily, str(index)).jobs()) for index in range(size)), size)
    began = time.process_time()
    time.sleep(IDLE_SECONDS)
    return {**cost(elapsed, size), IDLE_CPU: (time.process_time() - began) / IDLE_SECONDS * 100}


def hibernated(size: int, instance: Instance) -> Figures:
    def bytes_after(ids: range) -> int:
        for index in ids:
            ref = instance.agent(counter, str(index))
            ref.ask(one_more())
            check(ref.hibernate(), True)
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()  # resident memory would count SQLite's page cache
    before = bytes_after(range(-AGENTS, 0))
    grown = bytes_after(range(size)) - before
    tracemalloc.stop()
    check(instance.agent(counter, "0").ask(one_more()).count, 2)
    return {BYTES_EACH: max(0, grown) / size}


def signals_file(size: int, _: None) -> Figures:
    starting = _deliver_file(1)
    elapsed = _deliver_file(size + 1) - starting
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return {**cost(elapsed, size), MIB: peak}


def _deliver_file(lines: int) -> float:
    with open("signals.jsonl", "w") as file:
        for index in range(lines):
            print(json.dumps({"type": "counter.add", "subject": str(index % AGENTS), "data": {"by": 1}}), file=file)

    def deliver() -> int:
        command = [sys.executable, "-m", "tutela", "run", app.__name__, "--signals", "signals.jsonl", "--json"]
        summary = json.loads(subprocess.check_output(command))
        return sum(agent["state"]["count"] for agent in summary["agents"])

    return seconds_for(deliver, lines)
