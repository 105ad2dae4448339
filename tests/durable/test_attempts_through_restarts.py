"""Stored work uses an attempt only by beginning one, and its backoffs go on through a restart."""

import importlib
import math
import os
import queue
import subprocess
import sys
import threading
import time
from datetime import timedelta

import pytest

from tests.durable import backlog
from tests.waiting import WAIT_LIMIT, until
from tutela import (
    ActionError,
    Agent,
    Backoff,
    Chain,
    ConfigurationError,
    Context,
    Instance,
    Instruction,
    Result,
    RunTask,
    Signal,
    Workflow,
    action,
)
from tutela.actors.future import finished
from tutela.core.errors import Snooze
from tutela.durable.attempts import NO_ATTEMPTS, Attempts, launch
from tutela.exec.action import DEFINED
from tutela.exec.call import TOP
from tutela.exec.context import CallInputs
from tutela.exec.pipeline import perform
from tutela.storage.database import Database
from tutela.testing import ManualClock

HOUR = Backoff(3600, cap=3600)


def one_step(step, name="flow"):
    return Workflow(name, initial="step", nodes={"step": step}, transitions={("step", "ok"): "done"})


def agent_that_runs(target, **task):
    agent = Agent("clerk")
    agent.on("go", lambda: Result(None, RunTask(target, "done", **task)), timeout=0)

    @agent.on("done", timeout=0)
    def done(ctx: Context):
        return {**ctx.signal.data, "subject": ctx.signal.subject}

    return agent


def finish_backlog(folder, kind, retries):
    """Open the store again and let the work end. Return the numbers that failed."""
    (folder / "go").touch()
    flow, till = backlog.definitions(kind, retries)
    with Instance("shop", storage=folder / "s.db", agents=[flow, till]) as shop:

        def has_failed(n):
            if n % 2 == 0:
                return shop.find_run(str(n)).wait(WAIT_LIMIT).status != "success"
            until(lambda: shop.agent(till, str(n)).state())
            return shop.agent(till, str(n)).state()["failed"]

        return {n for n in range(backlog.SIZE[kind]) if has_failed(n)}


def logged(folder, event):
    return sorted(tuple(map(int, line[1:])) for line in backlog.lines(folder) if line[0] == event)


@pytest.mark.parametrize(
    "kind", ["worker", *(pytest.param(kind, marks=pytest.mark.system) for kind in ("async", "inline"))]
)
def test_a_kill_fails_only_the_work_that_had_begun(tmp_path, kind):
    with subprocess.Popen([sys.executable, "-m", "tests.durable.backlog", tmp_path, kind, "0"]) as host:
        try:
            until(lambda: logged(tmp_path, "ready") and logged(tmp_path, "began"))
        finally:
            host.kill()
    begun = {n for n, _ in logged(tmp_path, "began")}

    failed = finish_backlog(tmp_path, kind, 0)

    # The kill may fall between one attempt's count and its start. Behind a blocked loop, one waits there for good.
    assert begun <= failed and len(failed - begun) <= (kind != "worker")
    assert logged(tmp_path, "voided") == [(n,) for n in sorted(failed)]
    assert logged(tmp_path, "began") == [(n, 1) for n in range(backlog.SIZE[kind]) if n not in failed - begun]


@pytest.mark.parametrize("retries", [0, 1])
def test_closes_cost_no_attempt_but_at_most_once_holds(tmp_path, retries):
    shop = backlog.begin(tmp_path, "worker", retries)
    until(lambda: logged(tmp_path, "began"))
    shop.close(timeout=0)
    if retries:  # A second close would use up the budget if cut-off attempts counted.
        shop = Instance("shop", storage=tmp_path / "s.db", agents=backlog.definitions("worker", 1), max_workers=6)
        until(lambda: (0, 2) in logged(tmp_path, "began"))
        shop.close(timeout=0)

    assert finish_backlog(tmp_path, "worker", retries) == (set() if retries else {0})

    began = logged(tmp_path, "began")
    assert [attempt for n, attempt in began if n == 0] == ([1, 2, 3] if retries else [1])
    assert len(set(began)) == len(began) and {(n, 1) for n in range(6)} <= set(began)
    assert (0,) in logged(tmp_path, "voided")
    assert retries or set(logged(tmp_path, "voided")) == {(0,)}


def test_an_inline_attempt_that_outlives_the_close_is_not_charged(tmp_path):
    attempts, release = [], threading.Event()

    @action(timeout=0, retries=1)
    def stuck(ctx: Context):
        attempts.append(ctx.attempt)
        return ctx.attempt > 2 or release.wait(WAIT_LIMIT)

    flow = one_step(stuck)
    for launches in (1, 2):
        shop = Instance("shop", storage=tmp_path / "s.db", agents=[flow])
        shop.start(flow, {}, id="r")
        until(lambda: len(attempts) == launches)  # noqa: B023
        shop.close(timeout=0)
    with Instance("shop", storage=tmp_path / "s.db", agents=[flow]) as shop:
        assert shop.find_run("r").wait(WAIT_LIMIT).status == "success"
    release.set()
    assert attempts == [1, 2, 3]


@pytest.mark.parametrize("kind", ["step", "task", "chain", "undo"])
def test_a_backoff_goes_on_until_its_stored_time(tmp_path, kind):
    clock, log = ManualClock(), []

    def fail(ctx):
        log.append(ctx.attempt)
        raise ConnectionError

    @action(timeout=0, retries=2, backoff=HOUR)
    def notify(ctx: Context):
        fail(ctx)

    @action(timeout=0)
    def book():
        return {}

    @book.undo(timeout=0, retries=2, backoff=HOUR)
    def unbook(params, result, ctx: Context):
        fail(ctx)

    def refuse():
        raise ActionError("no", retry=False)

    notify.on_error(timeout=0)(lambda params, error: log.append("on_error"))
    nodes = {"book": book, "refuse": action(refuse, timeout=0)}
    transitions = {("book", "ok"): "refuse", ("refuse", "ok"): "done"}
    saga = Workflow("flow", initial="book", nodes=nodes, transitions=transitions, saga=True)
    flow, clerk = (
        saga if kind == "undo" else one_step(notify),
        agent_that_runs(Chain([notify]) if kind == "chain" else notify),
    )
    seen = []
    for passes in (0, 1800, 1799, 1, 3599, 1, 7200):
        clock.advance(passes)
        began = time.monotonic()
        with Instance("shop", storage=tmp_path / "s.db", agents=[flow, clerk], clock=clock) as shop:
            if not seen:
                shop.start(flow, {}, deadline=10**6) if kind in ("step", "undo") else shop.agent(clerk).ask(
                    Signal("go")
                )
            clock.advance(0)
        assert time.monotonic() - began < 8, "the close waited for the backoff"
        seen.append(sum(entry != "on_error" for entry in log))

    assert seen == [1, 1, 1, 2, 2, 3, 3]
    assert log == ([1, 2, 3] if kind == "undo" else [1, "on_error", 2, "on_error", 3, "on_error"])


@pytest.mark.parametrize("stored", [False, True])
def test_a_snapshot_shows_the_attempts_and_the_backoff(tmp_path, stored):
    @action(timeout=0, retries=2)
    def limited(ctx: Context):
        if ctx.attempt < 3:
            raise ActionError(f"slow down {ctx.attempt}", retry_after=100 * ctx.attempt)

    clock = ManualClock()
    with Instance("shop", storage=tmp_path / "s.db" if stored else None, clock=clock) as shop:
        run = shop.start(one_step(limited), {}, deadline=1000)
        for attempt in (1, 2):
            clock.advance(0)
            step = run.snapshot().steps["step"]
            assert (step.status, step.attempts, step.error.message) == ("running", attempt, f"slow down {attempt}")
            assert step.retry_at.timestamp() == pytest.approx(clock.time() + 100 * attempt, abs=0.001)
            assert step.error.retry_after == 100 * attempt
            clock.advance(timedelta(seconds=100 * attempt))
        step = run.wait(WAIT_LIMIT).steps["step"]
        assert (step.status, step.attempts, step.error, step.retry_at) == ("success", 3, None, None)


@action(retries=0)
def nothing():
    return {}


@pytest.mark.parametrize("timeout", [0, 30])
def test_a_lone_step_costs_one_commit(tmp_path, monkeypatch, timeout):
    names = [f"s{n}" for n in range(10)]
    transitions = {(name, "ok"): after for name, after in zip(names, [*names[1:], "done"], strict=True)}
    nodes = dict.fromkeys(names, Instruction(nothing, timeout=timeout))
    flow, commits, commit = Workflow("line", initial="s0", nodes=nodes, transitions=transitions), [], Database.commit
    with Instance("shop", storage=tmp_path / "s.db", max_workers=1) as shop:
        shop.run(flow)
        monkeypatch.setattr(Database, "commit", lambda self, batch: (commits.append(batch), commit(self, batch))[1])
        shop.run(flow)
    assert 11 <= len(commits) <= 14  # A step's result may overtake its worker's return to the idle list.


def test_a_bare_count_is_an_attempt_in_flight():
    assert Attempts.read({"attempts": 2}, "attempts") == Attempts(2, 0, True)
    record = NO_ATTEMPTS.begin()
    assert record.write("attempts") == {"attempts": 1}
    for each in (NO_ATTEMPTS, record.forgive(), record.end(ActionError("no"), 5.0), record.renew()):
        assert Attempts.read(each.write("attempts"), "attempts") == each


@pytest.mark.parametrize("given", [None, "invoice-7"])
def test_a_reply_names_its_task_after_a_restart(tmp_path, given):
    @action(timeout=0, backoff=HOUR)
    def second_time(ctx: Context):
        return 1 / (ctx.attempt - 1)

    clock, clerk = ManualClock(), agent_that_runs(second_time, id=given)
    with Instance("shop", storage=tmp_path / "s.db", clock=clock) as shop:
        shop.agent(clerk).ask(Signal("go"))
    with Instance("shop", storage=tmp_path / "s.db", agents=[clerk], clock=clock) as shop:
        clock.advance(3600)
        state = shop.agent(clerk).state()
    assert state["result"] == 1 and state["subject"] and given in (None, state["subject"])


def test_a_task_whose_action_is_gone_fails_alone(tmp_path):
    @action(timeout=0, backoff=HOUR, name="renamed_since")
    def old():
        raise ConnectionError

    with Instance("shop", storage=tmp_path / "s.db") as shop:
        shop.agent(agent_that_runs(old)).ask(Signal("go"))
    assert DEFINED.pop("renamed_since") is old
    clerk = agent_that_runs(nothing)
    with Instance("shop", storage=tmp_path / "s.db", agents=[clerk]) as shop:
        until(lambda: shop.agent(clerk).state())
        assert "no action named 'renamed_since'" in shop.agent(clerk).state()["error"]["message"]
        shop.agent(clerk).ask(Signal("go"))
        until(lambda: "result" in shop.agent(clerk).state())


def test_a_task_of_a_workflow_finds_its_one_run_again(tmp_path):
    @action(timeout=0, backoff=60)
    def bill(month: str, ctx: Context):
        return {"billed": month, "share": 1 / (ctx.attempt - 1)}

    clock, flow = ManualClock(), one_step(bill)
    clerk = agent_that_runs(Instruction(flow, {"month": "May"}))
    with Instance("shop", storage=tmp_path / "s.db", clock=clock) as shop:
        shop.agent(clerk).ask(Signal("go"))
        clock.advance(0)
        (first,) = (run.id for run in shop.runs("running"))
        shop.close(timeout=0)
    with Instance("shop", storage=tmp_path / "s.db", agents=[clerk, flow], clock=clock) as shop:
        clock.advance(60)
        assert [run.id for run in shop.runs()] == [first]
        assert shop.agent(clerk).state()["result"] == shop.find_run(first).result(WAIT_LIMIT)


def only_the_first(error):
    return error.details["attempts"] == 1


@action(timeout=0, retries=5, backoff=60)
def always_fails():
    raise ConnectionError


def test_retry_if_is_stored_by_name(tmp_path):
    clock, flow = ManualClock(), one_step(always_fails)
    clerk = agent_that_runs(Instruction(always_fails, retry_if=only_the_first))
    with Instance("shop", storage=tmp_path / "s.db", clock=clock) as shop:
        shop.agent(clerk).ask(Signal("go"))
        shop.submit(flow, retry_if=only_the_first)
        with pytest.raises(ConfigurationError, match="retry_if has no name"):
            shop.run(flow, retry_if=lambda _: True)
        clock.advance(0)
        shop.close(timeout=0)
    with Instance("shop", storage=tmp_path / "s.db", agents=[clerk, flow], clock=clock) as shop:
        clock.advance(200)
        assert shop.agent(clerk).state()["error"]["details"]["attempts"] == 2
        assert [run.snapshot().error.details["attempts"] for run in shop.runs()] == [2]


def test_retry_if_keeps_its_name_on_the_way_back_from_a_worker(tmp_path):
    clerk = agent_that_runs(nothing)
    task = RunTask(Instruction(always_fails, retry_if=only_the_first, backoff=0), "done")
    clerk.on("from_worker", lambda: Result(None, task))
    with Instance("shop", storage=tmp_path / "s.db") as shop:
        shop.agent(clerk).ask(Signal("from_worker"))
        until(lambda: shop.agent(clerk).state())
        assert shop.agent(clerk).state()["error"]["details"]["attempts"] == 2


SLOW_TO_IMPORT = """
import os, pathlib, time

folder = pathlib.Path(__file__).parent
if os.getpid() != {host}:
    (folder / "importing").touch()
    while not (folder / "go").exists():
        time.sleep(0.01)

{kind} pay():
    return {{}}
"""


@pytest.mark.parametrize("kind", ["def", "async def"])
def test_an_attempt_is_not_counted_while_its_action_is_imported(tmp_path, monkeypatch, kind):
    name = f"slow_to_import_{len(kind)}"
    (tmp_path / f"{name}.py").write_text(SLOW_TO_IMPORT.format(host=os.getpid(), kind=kind))
    monkeypatch.syspath_prepend(tmp_path)
    with Instance("shop", storage=tmp_path / "s.db") as shop:
        run = shop.start(one_step(action(importlib.import_module(name).pay, retries=0)), {})
        until((tmp_path / "importing").exists)
        while_importing = run.snapshot().steps["step"].attempts
        (tmp_path / "go").touch()
        assert (while_importing, run.wait(WAIT_LIMIT).steps["step"].attempts, run.status) == (0, 1, "success")


def test_a_call_can_end_at_its_backoff_and_be_launched_again(tmp_path):
    @action(timeout=0, retries=1, backoff=HOUR)
    def poll(ctx: Context):
        raise Snooze(5) if ctx.attempt == 1 else ConnectionError()

    class Queued:
        name, earlier, counted, ends = "poll", NO_ATTEMPTS, False, queue.SimpleQueue()

        def effects(self, call):
            return perform(call, poll, {}, CallInputs(), {}, math.inf, direct=True)

        def save(self, attempts):
            return finished(None)

        def on_end(self, call, value, error):
            self.ends.put(error)

    clock, task = ManualClock(), Queued()
    with Instance("shop", storage=tmp_path / "s.db", clock=clock) as shop:
        shop.agent(clerk := agent_that_runs(nothing)).state()
        registry = shop._services.entities.registry
        owner = registry.find_or_start(clerk._spec, "default")
        for begun, wait in ((1, 5), (2, 3600)):
            launch(registry.engine, owner, task, TOP, waits=False)
            task.earlier = task.ends.get(timeout=WAIT_LIMIT).attempts
            assert task.earlier[:4] == (begun, 1, False, clock.time() + wait)
            clock.advance(wait)
        launch(registry.engine, owner, task, TOP, waits=False)
        assert task.ends.get(timeout=WAIT_LIMIT).details["attempts"] == 3
