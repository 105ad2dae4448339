"""Steps that wait for a person or a signal."""

import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
from pydantic import BaseModel

import tutela
from tests.waiting import Heard
from tests.workflows.parts import Hold, Ledger, gives, line
from tutela import (
    Await,
    ConfigurationError,
    FanOut,
    Human,
    InvalidInputError,
    Map,
    NoRouteError,
    RequestClosedError,
    Result,
    RunEndedError,
    Signal,
    SuspendedError,
    Workflow,
)


class Window(BaseModel):
    hour: int


def asked(shop, workflow, params=None):
    run = shop.start(workflow, params)
    return run, *run.wait().requests


def test_a_request_says_what_is_asked_and_its_answer_is_the_output(shop, clock):
    heard = Heard(shop, "tutela.run.suspended")
    gate = Human(lambda c: f"Ship {c['version']}?", context_keys=["version"], response_schema=Window, timeout=60)
    run, request = asked(shop, line({"gate": gate}), {"version": "2.1", "other": 1})
    assert (request.run_id, request.step, request.prompt) == (run.id, "gate", "Ship 2.1?")
    assert (request.context, request.allowed_responses) == ({"version": "2.1"}, ("approved", "rejected"))
    assert request.expires_at == clock.now() + timedelta(seconds=60)
    assert heard.next().data["id"] == request.id
    assert shop.runs(status="suspended") == [run]
    run.respond(request.id, "approved", {"hour": "9"})
    assert run.result()["gate"] == {"response": "approved", "data": {"hour": 9}}


def test_run_raises_with_the_handle_and_the_requests_of_any_depth(shop):
    with pytest.raises(SuspendedError, match=r"is suspended, at 'inner\.gate'") as caught:
        shop.run(line({"inner": line({"gate": Human("Go?")}, "inner")}))
    caught.value.run.respond(caught.value.requests[0], "approved")
    assert caught.value.run.result()["inner"]["gate"]["response"] == "approved"


def test_a_bad_answer_leaves_the_request_open(shop):
    run, request = asked(shop, line({"gate": Human("Go?", response_schema=Window)}))
    for answer, words in [
        ((request.id, "aproved"), "did you mean 'approved'"),
        ((request.id, ["approved"]), "takes the responses"),
        ((request.id, "approved"), "hour"),
        ((request.id, "approved", {"hour": "noon"}), "hour"),
        (("other-2", "approved"), "has no request"),
        ((None, "approved"), "has no request"),
        (("x-" + "9" * 5000, "approved"), "has no request"),
    ]:
        with pytest.raises(InvalidInputError, match=words):
            run.respond(*answer)
    assert run.snapshot().requests == [request]


def test_the_same_answer_again_is_harmless_and_another_is_refused(shop):
    ledger = Ledger()
    run, request = asked(shop, line({"gate": Human("Go?"), "ship": ledger.step("ship")}))
    run.respond(request.id, "approved", {"by": "ops"})
    run.result()
    run.respond(request.id, "approved", {"by": "ops"})
    for other in (("rejected",), ("approved", {"by": "qa"})):
        with pytest.raises(RequestClosedError, match="was answered 'approved'"):
            run.respond(request.id, *other)
    assert ledger == ["ship"]


def test_of_approval_rejection_and_expiry_at_once_exactly_one_wins(shop, clock):
    ledger, outcomes = Ledger(), ("approved", "rejected", "timeout")
    nodes = {"gate": Human("Go?", timeout=1), **{outcome: ledger.step(outcome) for outcome in outcomes}}
    transitions = {**{("gate", outcome): outcome for outcome in outcomes}, ("*", "ok"): "done"}
    workflow, together = Workflow("race", initial="gate", nodes=nodes, transitions=transitions), threading.Barrier(4)

    def compete(outcome):
        together.wait()
        try:
            clock.advance(1) if outcome == "timeout" else run.respond(request.id, outcome)
        except RequestClosedError:
            return None
        return outcome

    with ThreadPoolExecutor(4) as threads:
        for _ in range(15):
            run, request = asked(shop, workflow)
            accepted = set(threads.map(compete, ("approved", *outcomes))) - {None, "timeout"}
            winner = run.result()["gate"]["response"]
            assert (ledger, accepted) == ([winner], {winner} - {"timeout"})
            ledger.clear()


def test_two_open_requests_each_get_their_own_answer(shop):
    run, first, second = asked(shop, line({"all": Map(Human(lambda c: c["item"]), "teams")}), {"teams": ["qa", "ops"]})
    assert (first.prompt, second.prompt) == ("qa", "ops")
    run.respond(second.id, "rejected")
    assert run.wait().requests == [first]
    run.respond(first.id, "approved")
    assert [answer["response"] for answer in run.result()["all"]] == ["approved", "rejected"]


def test_each_execution_of_a_gate_has_its_own_request_and_answer(shop):
    transitions = {("gate", "rejected"): "gate", ("gate", "approved"): "done"}
    run, first = asked(shop, Workflow("w", initial="gate", nodes={"gate": Human("Go?")}, transitions=transitions))
    run.respond(first.id, "rejected", {"why": "typo"})
    run.respond(first.id, "rejected", {"why": "typo"})
    with pytest.raises(RequestClosedError):
        run.respond(first.id, "approved")
    (second,) = run.wait().requests
    run.respond(second.id, "approved", {"by": "ops"})
    assert run.result() == {"gate": {"response": "approved", "data": {"by": "ops"}}}


def test_a_request_expires_with_its_timeout_outcome(shop, clock):
    run, request = asked(shop, line({"gate": Human("Go?", timeout=300, timeout_outcome="late")}))
    clock.advance(299)
    assert run.status == "suspended"
    clock.advance(1)
    assert run.snapshot().steps["gate"].outcome == "late"
    with pytest.raises(RequestClosedError, match="expired"):
        run.respond(request.id, "approved")


def test_an_action_that_suspends_is_not_run_again(shop):
    calls = []

    def quote():
        calls.append(1)
        return Result({"prompt": "Pay 5?", "cost": 5}, outcome="suspend")

    run, request = asked(shop, line({"quote": quote}))
    run.respond(request.id, "approved")
    assert (request.prompt, run.result()["quote"]["cost"], calls) == ("Pay 5?", 5, [1])


def test_suspended_runs_hold_no_thread_and_no_task(open_shop):
    shop, workflow = open_shop(), line({"gate": Human("Go?")})
    before = threading.active_count()
    runs = [shop.start(workflow) for _ in range(500)]
    assert {run.status for run in runs} == {"suspended"}
    assert threading.active_count() - before < 20
    assert not any(node.kind == "task" or node.pid for node in shop.tree().walk())


@pytest.mark.parametrize(
    "options", [{"allowed_responses": []}, {"allowed_responses": "yes"}, {"timeout": -1}, {"response_schema": 5}]
)
def test_a_mistake_in_a_human_step(options):
    with pytest.raises(ConfigurationError, match=next(iter(options))):
        Human("Go?", **options)


def test_each_signal_goes_to_the_oldest_waiter_once(shop):
    run = shop.start(line({"both": FanOut({"a": Await("paid"), "b": Await("paid")})}))
    assert (run.wait().status, run.wait().waiting) == ("waiting", {"both.a": ("paid",), "both.b": ("paid",)})
    run.send(Signal("paid", 1))
    assert run.wait().status == "waiting"
    run.send(Signal("paid", 2))
    assert run.result() == {"both": {"a": 1, "b": 2}}
    with pytest.raises(RunEndedError):
        run.send(Signal("paid", 3))


def test_early_signals_are_kept_in_order(shop):
    hold = Hold()
    run = shop.start(line({"slow": Ledger().step("slow", first=hold), "a": Await("paid"), "b": Await("paid")}))
    run.send(Signal("paid", 1))
    run.send(Signal("paid", 2))
    with pytest.raises(NoRouteError, match="it waits for 'paid'"):
        run.send(Signal("payed"))
    hold.let_go()
    assert (run.result()["a"], run.result()["b"]) == (1, 2)


def test_waiting_for_a_signal_can_time_out(shop, clock):
    run = shop.start(line({"paid": Await("paid", timeout=10), "next": gives()}))
    clock.advance(10)
    assert [(step.name, step.outcome) for step in run.snapshot().history] == [("paid", "timeout"), ("next", "ok")]


def test_an_action_that_runs_a_workflow_hears_of_its_requests(instance):
    def release():
        return tutela.run(line({"gate": Human("Go?")}), {})

    with pytest.raises(SuspendedError) as caught:
        instance.run(release)
    (request,) = caught.value.requests
    run = instance.find_run(request.run_id)
    run.respond(request.id, "approved")
    assert (caught.value.run, run.result()["gate"]["response"]) == (None, "approved")
