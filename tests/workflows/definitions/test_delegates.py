"""A `Delegate` whose child takes its time."""

import os
import time
from pathlib import Path

import psutil
import pytest

from tests.waiting import WAIT_LIMIT, Heard, until
from tutela import (
    ActionError,
    ActionTimeoutError,
    ActorDeadError,
    Agent,
    ConfigurationError,
    Context,
    Delegate,
    Emit,
    Instance,
    Instruction,
    Result,
    RunTask,
    Schedule,
    Signal,
    Stop,
    TaskCancelledError,
    WorkerCrashedError,
    Workflow,
)

UNTIL = {"quoted": "ok", "declined": "no"}
broker = Agent("broker")


def price(amount: int) -> int:
    return amount * 2


def hang(pid_file: str):
    Path(f"{pid_file}.new").write_text(str(os.getpid()))
    os.rename(f"{pid_file}.new", pid_file)
    time.sleep(60)


@broker.on("quote", timeout=0)
def quote(ctx: Context, way: str, pid_file: str = ""):
    if way == "raise":
        raise ActionError("no rates", retry=False)
    directives = {
        "task": [Emit("started", to="parent"), RunTask(Instruction(price, {"amount": 21}), "priced")],
        "later": [Schedule(3600, Signal("priced", {"result": ctx.ambient.get("rate")}), durable=True)],
        "decline": [Stop(), Emit(Signal("declined", {"why": "risk"}), to="parent")],
        "stop": [Stop()],
        "unrouted": [Emit("nonsense", to="self")],
        "hang": [RunTask(Instruction(hang, {"pid_file": pid_file}), "priced")],
        "idle": [],
    }
    return Result({"turns": ctx.state.get("turns", 0) + 1}, *directives[way])


@broker.on("priced", timeout=0)
def priced(ctx: Context, result: int):
    return Result(None, Emit(Signal("quoted", {"price": result, "turns": ctx.state["turns"]}), to="parent"))


def workflow(node, *outcomes):
    transitions = {("ask", outcome): "done" for outcome in ("ok", "no", *outcomes)}
    return Workflow("deal", initial="ask", nodes={"ask": node}, transitions=transitions, ambient=["rate"])


deal = workflow(Delegate(broker, "quote", until=UNTIL))


@pytest.fixture(params=[None, "shop.db"])
def shop(request, tmp_path, clock):
    with Instance("shop", storage=request.param and tmp_path / request.param, clock=clock) as opened:
        yield opened


def test_the_child_answers_through_a_task_and_is_then_gone(shop):
    heard = Heard(shop, "tutela.run.child_signal")
    assert shop.run(deal, {"way": "task"})["ask"] == {"price": 42, "turns": 1}
    assert (heard.next().data["signal"], shop.agents()) == ("started", [])


def test_the_signal_picks_the_outcome_even_if_the_child_stops_with_it(shop):
    step = shop.start(deal, {"way": "decline"}).wait(WAIT_LIMIT).steps["ask"]
    assert (step.outcome, step.output) == ("no", {"why": "risk"})


@pytest.mark.parametrize(
    ("way", "message"), [("raise", "no rates"), ("stop", "without answering"), ("unrouted", "no route")]
)
def test_a_child_that_cannot_answer_fails_the_step(shop, way, message):
    snapshot = shop.start(deal, {"way": way}).wait(WAIT_LIMIT)
    assert (snapshot.status, message in snapshot.error.message, shop.agents()) == ("failure", True, [])


@pytest.mark.parametrize(
    ("end", "error"),
    [(lambda ref: ref.stop(), ActorDeadError), (lambda ref: ref._cell.notify(lambda: 1 / 0), WorkerCrashedError)],
)
def test_a_child_that_is_stopped_or_crashes_fails_the_step(shop, clock, end, error):
    run = shop.start(deal, {"way": "idle"})
    clock.advance(0)
    assert run.status == "running"
    end(shop.agents()[0])
    with pytest.raises(error):
        run.result(WAIT_LIMIT)


@pytest.mark.parametrize("by", ["timeout", "cancel"])
def test_a_timeout_or_a_cancel_stops_the_child_and_its_task(shop, clock, tmp_path, by):
    pid_file = tmp_path / "pid"
    run = shop.start(workflow(Delegate(broker, "quote", UNTIL, 10)), {"way": "hang", "pid_file": str(pid_file)})
    until(pid_file.exists)
    run.cancel() if by == "cancel" else clock.advance(10, wait=False)
    with pytest.raises(TaskCancelledError if by == "cancel" else ActionTimeoutError):
        run.result(WAIT_LIMIT)
    assert (psutil.pid_exists(int(pid_file.read_text())), shop.agents()) == (False, [])


def test_a_timeout_takes_its_transition_if_there_is_one(shop, clock):
    run = shop.start(workflow(Delegate(broker, "quote", UNTIL, timeout=10), "timeout"), {"way": "idle"})
    clock.advance(10)
    assert (run.status, run.snapshot().steps["ask"].outcome) == ("success", "timeout")


def test_with_only_a_timeout_the_state_is_the_answer(shop):
    assert shop.run(workflow(Delegate(broker, "quote", timeout=10)), {"way": "idle"})["ask"] == {"turns": 1}


def test_it_holds_through_a_restart(reopen, clock, sql):
    reopen().start(deal, {"way": "later", "rate": 5}, id="r")
    shop = reopen(deal, down=1800)
    assert shop.find_run("r").status == "running"
    clock.advance(1800)
    assert shop.find_run("r").result(WAIT_LIMIT)["ask"] == {"price": 5, "turns": 1}
    assert sql("SELECT id FROM tutela_agents WHERE agent = 'broker'") == []


def test_an_agent_whose_strategy_is_a_workflow_can_be_a_delegate(shop):
    def answer(way: str):
        if way == "raise":
            raise ActionError("no rates", retry=False)
        return Result({"n": 1}, *([Emit(Signal("quoted", {"price": 3}), to="parent")] if way == "emit" else []))

    inner = Workflow(
        "inner", initial="a", nodes={"a": Instruction(answer, timeout=0)}, transitions={("a", "ok"): "done"}
    )
    agent = Agent("desk", strategy=inner)
    waiting, plain = workflow(Delegate(agent, "quote", UNTIL)), workflow(Delegate(agent, "quote"))
    assert shop.run(waiting, {"way": "emit"})["ask"] == {"price": 3}
    assert shop.run(plain, {"way": "silent"})["ask"]["a"] == {"n": 1}
    with pytest.raises(ActorDeadError, match="emitted none of"):
        shop.run(waiting, {"way": "silent"})
    with pytest.raises(ActionError, match="no rates"):
        shop.run(waiting, {"way": "raise"})


def test_an_unknown_name_fails_the_step(shop):
    with pytest.raises(ConfigurationError, match="step 'ask' cannot be delegated"):
        shop.run(workflow(Delegate("nobody", "quote", UNTIL)), {})


@pytest.mark.parametrize(
    "options", [{"until": {}}, {"until": ["a"]}, {"until": {"": "ok"}}, {"until": {"a": 1}}, {"timeout": -1}]
)
def test_a_bad_definition_is_refused_where_it_is_written(options):
    with pytest.raises(ConfigurationError):
        Delegate(broker, "quote", **options)
