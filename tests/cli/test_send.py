import contextlib
import json
import threading

import pytest

from tests.waiting import WAIT_LIMIT
from tutela import Agent, Context, Emit, Result, RunTask, Signal, Stop, action
from tutela.cli.render.output import Output
from tutela.cli.render.summary import print_summary
from tutela.cli.signal_file import send
from tutela.cli.signal_file.failures import Failures
from tutela.cli.signal_file.parse import Entry
from tutela.cli.signal_file.send import Delivery


def listing_agent(name="list", pattern="add", **options):
    agent = Agent(name)

    @agent.on(pattern, timeout=0, retries=0, **options)
    def add(ctx: Context, item: int = 0, then: object = ()):
        if item < 0:
            raise ValueError("negative")
        return Result({"items": [*ctx.state.get("items", []), item]}, *then)

    return agent


def add(item, subject=None, *then):
    return Signal("add", {"item": item, "then": then}, subject=subject)


@pytest.fixture
def deliver(instance, capsys):
    def deliver(agents, signals, *, as_json=True, after_each=lambda delivery: None):
        for agent in agents:
            instance._services.entities.register(agent)
        with contextlib.closing(Failures()) as failures:
            delivery = Delivery(instance, agents, failures, lambda: None)
            for line, signal in enumerate(signals, 1):
                delivery.send(Entry(line, signal))
                after_each(delivery)
            delivery.finish()
            delivery.close(WAIT_LIMIT)
            output = Output(as_json=False)  # Text output does not redirect this process's descriptors.
            output.as_json = as_json
            print_summary(output, delivery, interrupted=False)
        out = capsys.readouterr().out
        return json.loads(out) if as_json else out

    return deliver


def states(report):
    return {f"{each['agent']}/{each['id']}": each["state"].get("items") for each in report["agents"]}


def failures(report):
    return [(each["line"], each["error"]["type"]) for each in report["failed"]]


@pytest.mark.capped
def test_each_id_keeps_its_order_and_few_signals_are_in_flight(deliver, monkeypatch):
    monkeypatch.setattr(send, "MAX_IN_FLIGHT", 10)
    seen = []
    signals = [add(number, "ab"[number % 2]) for number in range(200)]
    report = deliver([listing_agent()], signals, after_each=lambda delivery: seen.append(delivery.in_flight))
    assert states(report) == {"list/a": list(range(0, 200, 2)), "list/b": list(range(1, 200, 2))}
    assert report["handled"] == 200
    assert max(seen) < 10


def test_different_ids_run_side_by_side(deliver):
    both, agent = threading.Barrier(2), Agent("meet")
    agent.on("meet", timeout=0, retries=0)(lambda: {"place": both.wait(WAIT_LIMIT)})
    assert deliver([agent], [Signal("meet", subject="a"), Signal("meet", subject="b")])["handled"] == 2


def test_a_signal_goes_to_every_agent_that_routes_it_and_counts_once(deliver):
    picky = listing_agent("picky", when=lambda signal: signal.data["item"] > 1)
    report = deliver([listing_agent(), picky, listing_agent("other", "other")], [add(1), add(2)])
    assert states(report) == {"list/default": [1, 2], "picky/default": [2]}
    assert (report["handled"], report["failed"]) == (2, [])


def test_a_signal_that_every_when_turns_down_has_failed(deliver):
    assert failures(deliver([listing_agent(when=lambda _: False)], [add(1)])) == [(1, "NoRouteError")]


def test_failures_come_once_each_in_order_of_line(deliver):
    report = deliver([listing_agent()], [add(-1), Signal("ad"), add(1, "x" * 1001), add("one"), add(-1), add(2)])
    kinds = ["ActionError", "NoRouteError", "InvalidInputError", "InvalidInputError", "ActionError"]
    assert failures(report) == list(enumerate(kinds, 1))
    assert "did you mean 'add'" in report["failed"][1]["error"]["message"]
    assert (states(report), report["handled"]) == ({"list/default": [2]}, 1)


def test_follow_on_work_is_awaited_and_its_failures_are_kept(deliver):
    task = RunTask(action(timeout=WAIT_LIMIT)(lambda: None), "add")
    emits = [Emit(add(item), to=("list", "far")) for item in (-1, 5)]
    report = deliver([listing_agent()], [add(1, "near", task, *emits), add(-1, "far")])
    assert states(report) == {"list/far": [5], "list/near": [1, 0]}
    assert failures(report) == [(2, "ActionError"), (None, "ActionError")]
    assert report["failed"][1]["error"]["details"]["id"] == "far"


def test_an_agent_that_stopped_itself_is_shown(deliver):
    far = Emit(add(7, None, Stop()), to=("list", "far/away"))
    report = deliver([listing_agent()], [add(1, "near", far, Stop()), add(2, "near")])
    assert states(report) == {"list/far/away": [7], "list/near": [1]}
    assert failures(report) == [(2, "ActorDeadError")]


@pytest.mark.parametrize("as_json", [True, False])
def test_any_state_and_any_text_can_be_printed(deliver, as_json):
    agent = Agent("odd")
    state = {"text": "[red]\x1b[2J\x9b\udc80", "nan": float("nan"), "set": {b"\xff"}, "object": object()}
    agent.on("go", timeout=0)(lambda: state)
    report = deliver([agent], [Signal("go", subject="[/b]")], as_json=as_json)
    if as_json:
        assert report["agents"][0]["state"]["text"] == state["text"]
    else:
        assert "odd/[/b]" in report
        assert "[red]" in report
        assert report.replace("\n", "").isprintable()
