"""Many inputs through one run, a graph that is replaced, and a dataflow as an agent's strategy."""

import gc

import pytest
from pydantic import BaseModel

from tests.waiting import WAIT_LIMIT, Heard, is_running, until
from tests.workflows.definitions.dataflow.stage import ByHand, gives, inline, sees
from tests.workflows.parts import hangs, pid_in, statuses
from tutela import (
    ActionError,
    Agent,
    Await,
    ConfigurationError,
    Context,
    Cron,
    Dataflow,
    Emit,
    Instance,
    InvalidInputError,
    Result,
    Signal,
    Step,
    Workflow,
)
from tutela.core.errors import RunEndedError
from tutela.workflows.engine.step_run import StepRun


class Number(BaseModel):
    n: int


INVERT = Dataflow("invert", {"inverse": inline(lambda n: 1 / n)}, schema=Number)


def test_a_run_with_no_input_is_idle_and_takes_inputs_after_success_and_failure(instance):
    run = instance.start(INVERT)
    assert run.wait(WAIT_LIMIT).status == "idle"
    run.feed({"n": 2})
    assert run.result(WAIT_LIMIT) == {"inverse": 0.5}
    run.feed({"n": 0})
    with pytest.raises(ActionError, match="division by zero"):
        run.result(WAIT_LIMIT)
    run.feed(Number(n=4))
    assert run.result(WAIT_LIMIT) == {"inverse": 0.25}
    assert [entry.status for entry in run.snapshot().history] == ["success", "failure", "success"]


@pytest.mark.parametrize("bad", [{"n": "many"}, 5, "text", None])
def test_a_bad_input_is_refused_and_changes_nothing(instance, bad):
    run = instance.start(INVERT, {"n": 1})
    before = run.wait(WAIT_LIMIT)
    with pytest.raises(InvalidInputError):
        run.feed(bad)
    assert run.snapshot() == before


def test_equal_inputs_are_separate_and_have_keys_of_their_own(instance):
    @inline
    def key(ctx: Context):
        return ctx.idempotency_key

    heard, run = Heard(instance, "tutela.run.production"), instance.start(Dataflow("d", {"key": key}))
    for _ in range(3):
        run.feed({"n": 1})
    assert len({heard.next().data["output"] for _ in range(3)}) == run.wait(WAIT_LIMIT).productions == 3


def test_a_join_pairs_within_an_input_and_the_result_is_that_of_the_one_fed_last():
    hand = ByHand(Dataflow("d", {"a": sees, "b": sees, "join": Step(sees, after=["a", "b"])}))
    (a1, b1), (a2, b2) = hand.send("run.feed", {"n": 1}), hand.send("run.feed", {"n": 2})
    assert hand.answer(a1, result="a1") == hand.answer(b2, result="b2") == []
    for task, value in ((a2, "a2"), (b1, "b1")):
        (join,) = hand.answer(task, result=value)
        assert join.params == {"n": int(value[1]), "a": f"a{value[1]}", "b": f"b{value[1]}"}
        hand.answer(join, result=value[1])
    assert (hand.snapshot.result, hand.snapshot.productions) == ({"join": "2"}, 2)


def test_each_signal_goes_to_the_oldest_input_that_waits(instance):
    heard = Heard(instance, "tutela.run.production")
    run = instance.start(Dataflow("d", {"paid": Await("payment"), "ship": Step(sees, after=["paid"])}))
    run.send(Signal("payment", "early"))
    for number in range(3):
        run.feed({"n": number})
    run.send(Signal("payment", "second"))
    run.send(Signal("payment", "third"))
    shipped = {}
    for _ in range(3):
        output = heard.next().data["output"]
        shipped[output["n"]] = output["paid"]
    assert shipped == {0: "early", 1: "second", 2: "third"}


def test_finished_inputs_are_let_go(instance):
    def live_steps():
        gc.collect()
        return sum(type(each) is StepRun for each in gc.get_objects())

    run = instance.start(INVERT, deadline=1000)
    before = live_steps()
    for number in range(1200):
        run.feed({"n": number + 1})
    snapshot = run.wait(WAIT_LIMIT)
    assert (snapshot.productions, len(snapshot.history)) == (1200, 1001)
    assert live_steps() - before < 20


def test_a_cancelled_run_takes_no_more_input(instance):
    run = instance.start(INVERT)
    run.cancel()
    with pytest.raises(RunEndedError):
        run.feed({"n": 1})
    assert run.status == "cancelled"


def test_replacing_kills_what_runs_and_resets_the_run(instance, tmp_path):
    old = Dataflow("old", {"hang": hangs, "queued": gives()}, max_concurrency=1)
    run = instance.start(old, {"pid_file": str(tmp_path / "pid")})
    pid = pid_in(tmp_path / "pid")
    run.replace(INVERT)
    snapshot = run.snapshot()
    assert (snapshot.status, snapshot.history, statuses(snapshot)) == ("idle", [], {"inverse": "pending"})
    until(lambda: not is_running(pid))
    run.feed({"n": 2})
    assert run.result(WAIT_LIMIT) == {"inverse": 0.5}


def test_a_late_result_from_the_old_graph_is_ignored():
    hand = ByHand(Dataflow("old", {"inverse": gives()}), {})
    (late,) = hand.tasks
    hand.send("run.replace", {"workflow": INVERT})
    (current,) = hand.send("run.feed", {"n": 1})
    hand.answer(late, result="stale")
    assert hand.snapshot.status == "running"
    hand.answer(current, result=1)
    assert hand.snapshot.result == {"inverse": 1}


def test_a_state_machine_cannot_replace_a_graph(instance):
    run = instance.start(INVERT, {"n": 2})
    with pytest.raises(InvalidInputError, match="only by a dataflow"):
        run.replace(Workflow("w", initial="a", nodes={"a": gives()}, transitions={("a", "ok"): "done"}))
    assert run.result(WAIT_LIMIT) == {"inverse": 0.5}


def test_with_storage_the_new_graph_must_be_known_and_outlives_a_restart(tmp_path):
    new = Dataflow("new", {"look": sees})
    with Instance("shop", storage=tmp_path / "db", agents=[INVERT, new]) as shop:
        run = shop.start(INVERT, {"n": 1}, id="r")
        with pytest.raises(ConfigurationError, match="knows no such dataflow as 'stranger'"):
            run.replace(Dataflow("stranger", {"a": sees}))
        run.replace("new")
    with Instance("shop", storage=tmp_path / "db", agents=[INVERT, new]) as shop:
        run = shop.find_run("r")
        assert (run.status, run.snapshot().history) == ("idle", [])
        run.feed({"n": 3})
        assert run.result(WAIT_LIMIT) == {"look": {"n": 3}}


def test_as_a_strategy_it_takes_any_signal_as_an_input(instance):
    ref = instance.agent(Agent("inverter", strategy=INVERT, dedupe=10))
    assert (ref.state(), ref.snapshot().status) == ({}, "idle")
    ref.ask(first := Signal("reading.taken", {"n": 2}))
    ref.ask(first)
    ref.ask(Signal("anything.else", {"n": 4}))
    until(lambda: ref.snapshot().done)
    assert (ref.state(), ref.snapshot().productions) == ({"inverse": 0.25}, 2)


def test_changing_a_reply_does_not_change_the_agent(instance):
    ref = instance.agent(Agent("lister", strategy=Dataflow("d", {"items": gives([1])})))
    ref.ask(Signal("go"))
    until(ref.state)["items"].append(2)
    ref.ask(Signal("run.resume"))["items"].append(3)
    assert ref.state() == {"items": [1]}


def test_an_input_that_fails_with_nobody_waiting_is_logged(instance, caplog):
    ref = instance.agent(Agent("inverter", strategy=INVERT))
    ref.tell(Signal("reading", {"n": 0}))
    ref.tell(Signal("reading", {"n": 1}))
    until(lambda: ref.snapshot().status == "success")
    assert "division by zero" in caplog.text


def test_a_cron_tick_feeds_it(timed, clock):
    ticks = [Cron("*/5 * * * *", Signal("poll", {"n": 2}))]
    ref = timed.agent(Agent("poller", strategy=INVERT, schedules=ticks))
    clock.advance(15 * 60)
    assert (ref.state(), ref.snapshot().productions) == ({"inverse": 0.5}, 3)


def test_another_agent_feeds_a_run_by_its_workflow_and_id(instance):
    run, feeder = instance.start(INVERT, id="r"), Agent("feeder")
    feeder.on("go", timeout=0)(lambda: Result(None, Emit(Signal("run.feed", {"n": 8}), to=("invert", "r"))))
    instance.agent(feeder).ask(Signal("go"))
    assert run.result(WAIT_LIMIT) == {"inverse": 0.125}


def test_a_stored_agent_goes_on_with_its_waiting_inputs(tmp_path):
    workflow = Dataflow("d", {"paid": Await("payment"), "ship": Step(sees, after=["paid"])})
    shipper = Agent("shipper", strategy=workflow)
    with Instance("shop", storage=tmp_path / "db", agents=[shipper]) as shop:
        shop.agent(shipper).ask(Signal("order", {"n": 1}))
    with Instance("shop", storage=tmp_path / "db", agents=[shipper]) as shop:
        (ref := shop.agent(shipper)).ask(Signal("payment", 5))
        assert until(ref.state) == {"ship": {"n": 1, "paid": 5}}
