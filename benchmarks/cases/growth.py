"""Large workflows. The time includes building the definition, which could grow badly too."""

from __future__ import annotations

import threading
import time
from itertools import pairwise

import psutil

from benchmarks.cases.work import add_one
from benchmarks.figures import MIB, PROCESSES, THREADS, Figures, check, cost, resident_bytes, seconds_for
from benchmarks.libraries.workflows import step_names, tutela_fan_out, tutela_sequence
from tutela import Dataflow, Human, Instance, Map, Step, Workflow, action

inline = action(timeout=0)(add_one)
in_worker = action(add_one)


@action(timeout=0)
def double(item: int) -> int:
    return item * 2


def long_workflow(size: int, instance: Instance) -> Figures:
    def run(steps: int) -> int:
        names = step_names(steps)
        result = instance.run(tutela_sequence(names, in_worker), {"number": 0})
        return sum(result[name] for name in names)

    run(2)
    return cost(seconds_for(lambda: run(size), size), size)


def deep_dataflow(size: int, instance: Instance) -> Figures:
    def run(depth: int) -> object:
        names = step_names(depth)
        steps = {name: Step(inline, after=[before]) for before, name in pairwise(names)}
        return instance.run(Dataflow(f"deep{depth}", {names[0]: inline, **steps}), {"number": 0})

    run(2)
    return cost(seconds_for(lambda: run(size), {f"step{size - 1}": 1}), size)


def wide_dataflow(size: int, instance: Instance) -> Figures:
    def run(width: int) -> object:
        return instance.run(tutela_fan_out(step_names(width), inline), {"number": 0})

    run(2)
    return cost(seconds_for(lambda: run(size), {"join": [1] * size}), size)


def large_map(size: int, instance: Instance) -> Figures:
    workflow = Workflow("map", initial="map", nodes={"map": Map(double, "items")}, transitions={("map", "ok"): "done"})

    def run(items: int) -> object:
        return instance.run(workflow, {"items": list(range(items))})["map"]

    run(2)
    return cost(seconds_for(lambda: run(size), list(range(0, size * 2, 2))), size)


def fed_inputs(size: int, instance: Instance) -> Figures:
    run = instance.start(Dataflow("fed", {"first": inline, "last": Step(inline, after=["first"])}))

    def feed_all() -> object:
        for number in range(size):
            run.feed({"number": number})
        return run.wait().result

    elapsed = seconds_for(feed_all, {"last": size})
    check(run.snapshot().productions, size)
    return {MIB: resident_bytes() / 2**20, **cost(elapsed, size)}


def suspended_runs(size: int, instance: Instance) -> Figures:
    workflow = Workflow(
        "gated",
        initial="work",
        nodes={"work": in_worker, "gate": Human("Go on?")},
        transitions={("work", "ok"): "gate", ("gate", "*"): "done"},
    )
    instance.start(workflow, {"number": 0}).wait()
    began = time.perf_counter()
    for number in range(size):
        check(instance.start(workflow, {"number": number}).wait().status, "suspended")
    return {
        **cost(time.perf_counter() - began, size),
        THREADS: threading.active_count(),
        PROCESSES: len(psutil.Process().children(recursive=True)),
    }
