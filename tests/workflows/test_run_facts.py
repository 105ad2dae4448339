"""What a run records and logs, and the signals and times that it waits for."""

import math
from datetime import timedelta

import pytest

import tutela
from tests.waiting import WAIT_LIMIT, Heard
from tests.workflows.parts import Hold, fails, gives, line
from tutela import (
    ActionError,
    Agent,
    Await,
    ConfigurationError,
    Context,
    Dataflow,
    Human,
    InvalidInputError,
    Result,
    Signal,
    Sleep,
    Workflow,
)


def test_a_snapshot_has_the_input_the_times_and_who_answered(shop, clock):
    run = shop.start(line({"gate": Human("Go?")}, ambient=["token"]), {"n": 1, "token": "t"})
    waiting = run.wait()
    assert (waiting.input, waiting.finished_at) == ({"n": 1}, None)
    clock.advance(5)
    with pytest.raises(InvalidInputError, match="`by` must be text"):
        run.respond(waiting.requests[0], "approved", by=7)
    run.respond(waiting.requests[0], "approved", by="ann")
    ended = run.wait()
    assert ended.finished_at - ended.started_at == timedelta(seconds=5)
    assert (ended.steps["gate"].answered_by, ended.steps["gate"].answered_at) == ("ann", ended.finished_at)


def test_a_failure_is_logged_unless_a_caller_waits_for_it(shop, caplog):
    with pytest.raises(ActionError):
        shop.run(line({"a": fails}))
    hold = Hold()
    run = shop.start(line({"a": lambda: hold(), "b": fails}))
    waiting = run._query("result")
    run.snapshot()
    hold.let_go()
    with pytest.raises(ActionError):
        waiting.get(timeout=WAIT_LIMIT)
    assert caplog.text == ""
    shop.start(line({"a": fails}), id="alone").wait()
    assert "run 'alone' of 'line' failed: out of stock" in caplog.text


def test_a_sleep_goes_on_counting_through_a_restart(open_shop, storage_url, clock):
    workflow = line({"nap": Sleep(timedelta(days=3)), "a": gives(1)})
    assert open_shop(storage_url).start(workflow, id="r").wait().status == "waiting"
    clock.advance(86_400)
    run = open_shop(storage_url, workflow).find_run("r")
    assert run.status == "waiting"
    clock.advance(2 * 86_400)
    assert run.result(WAIT_LIMIT) == {"nap": None, "a": 1}


def test_a_call_waits_out_a_sleep():
    assert tutela.run(line({"none": Sleep(0), "nap": Sleep(0.02)})) == {"none": None, "nap": None}


@pytest.mark.parametrize("duration", [-1, math.nan, math.inf, "soon"])
def test_a_bad_sleep_is_refused(duration):
    with pytest.raises(ConfigurationError, match="Sleep"):
        Sleep(duration)


@pytest.mark.parametrize(("revisit", "kept"), [("merge", {"a": 1, "b": 2}), ("replace", {"b": 2})])
def test_what_a_second_visit_does_to_the_first_output(shop, revisit, kept):
    nodes = {"got": Await("data"), "copy": lambda got: Result(got, outcome="last" if "b" in got else "ok")}
    transitions = {("got", "ok"): "copy", ("copy", "ok"): "got", ("copy", "last"): "done"}
    run = shop.start(Workflow("w", initial="got", nodes=nodes, transitions=transitions, revisit=revisit))
    run.send(Signal("data", {"a": 1}))
    run.send(Signal("data", {"b": 2}))
    assert run.result(WAIT_LIMIT) == {"got": {"b": 2}, "copy": kept}


@pytest.mark.parametrize("stored", [True, False])
def test_a_signal_that_is_sent_twice_is_used_once(open_shop, tmp_path, stored):
    workflow, first = line({"a": Await("paid"), "b": Await("paid")}), Signal("paid", 1, id="7", source="/bank")
    run = open_shop(tmp_path / "s.db" if stored else None).start(workflow, id="r")
    run.send(first)
    if stored:
        run = open_shop(tmp_path / "s.db", workflow).find_run("r")
    run.send(first)
    run.send(Signal("paid", 2, id="7", source="/shop"))
    assert run.result(WAIT_LIMIT) == {"a": 1, "b": 2}
    run.send(first)


def test_an_ended_run_answers_after_close(shop):
    good, bad = shop.start(line({"a": gives(1)})), shop.start(line({"a": fails}))
    good.wait(), bad.wait()
    shop.close()
    assert (good.result(), good.status) == ({"a": 1}, "success")
    with pytest.raises(ActionError, match="out of stock"):
        bad.result()


def test_a_signal_that_feeds_a_dataflow_keeps_its_identity(shop):
    def cause(ctx: Context):
        return [ctx.signal.id, ctx.signal.type, ctx.signal.data]

    heard = Heard(shop, "tutela.run.production")
    ref = shop.agent(Agent("meter", strategy=Dataflow("d", {"cause": cause}, ambient=["token"])))
    ref.ask(Signal("reading", {"n": 1, "token": "t"}, id="7", source="/meter"))
    event = heard.next().data
    assert (event["signal_id"], event["signal_source"]) == ("7", "/meter")
    assert event["output"] == ["7", "reading", {"n": 1}]
