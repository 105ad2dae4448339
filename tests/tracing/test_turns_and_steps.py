"""Agents' turns and workflows' steps, as the real SDK exports them."""

import pytest

import tutela
from tests.tracing.test_attempts import TRACEPARENT, query
from tests.waiting import until
from tutela import Agent, Dataflow, Delegate, Emit, Result, RunTask, Signal, Step, Workflow


@pytest.fixture
def clerk(shop, request):
    agent = Agent(request.node.name)

    @agent.on("order")
    def take_order():
        return Result(None, Emit(Signal("noted"), to="self"), RunTask(query, "noted"))

    @agent.on("noted", timeout=0)
    def note(): ...

    @agent.on("fail", timeout=0)
    def fail():
        raise KeyError

    return shop.agent(agent, "c1")


def test_a_turn_and_all_it_causes_continue_the_senders_span(clerk, spans, tracer):
    with tracer.start_as_current_span("request"):
        clerk.tell(Signal("order"))
    turn = f"turn {clerk.agent.name}"
    until(lambda: len(spans.named(turn)) == 3)
    below = [
        "attempt query",
        "attempt query > query",
        "attempt take_order",
        turn,
        turn,
        *[f"{turn} > attempt note"] * 2,
    ]
    assert spans.paths() == ["request", f"request > {turn}", *(f"request > {turn} > {each}" for each in below)]
    assert {each.attributes["tutela.agent_id"] for each in spans.named(turn)} == {"c1"}


def test_a_signals_own_trace_wins_and_keeps_its_tracestate(clerk, spans, tracer):
    with tracer.start_as_current_span("request"):
        clerk.ask(Signal("order", traceparent=TRACEPARENT, tracestate="vendor=7"))
    until(lambda: len(spans.named(f"turn {clerk.agent.name}")) == 3)
    contexts = [each.context for each in spans.get_finished_spans() if each.name != "request"]
    assert {(f"{each.trace_id:032x}", each.trace_state["vendor"]) for each in contexts} == {(TRACEPARENT[3:35], "7")}


@pytest.mark.parametrize("malformed", ["nonsense", 7])
def test_a_malformed_trace_starts_a_new_one(clerk, spans, malformed):
    with pytest.raises(tutela.ActionError):
        clerk.ask(Signal("fail", traceparent=malformed, tracestate=malformed))
    (turn,) = spans.named(f"turn {clerk.agent.name}")
    assert (turn.parent, turn.attributes["error.type"], turn.attributes["tutela.signal"]) == (
        None,
        "ActionError",
        "fail",
    )


def test_a_sagas_steps_and_undos_are_in_the_callers_trace(shop, spans, tracer):
    @tutela.action
    def charge(): ...

    @charge.undo
    def refund(params, result): ...

    def ship():
        raise ConnectionError

    order = Dataflow("order", {"charge": charge, "ship": Step(ship, after=["charge"])}, saga=True)
    with tracer.start_as_current_span("request"), pytest.raises(tutela.ActionError):
        shop.run(order)
    until(lambda: spans.named("run order"))
    assert [path.removeprefix("request > start order > run order > ") for path in spans.paths()[3:]] == [
        "compensate charge",
        "compensate charge > attempt refund",
        "step charge",
        "step charge > attempt charge",
        "step ship",
        "step ship > attempt ship",
    ]


def test_a_run_with_no_caller_has_a_trace_of_its_own_with_its_delegates(shop, spans):
    helper = Agent("helper", routes={"help": lambda: None})
    flow = Workflow("solo", initial="a", nodes={"a": Delegate(helper, "help")}, transitions={("a", "ok"): "done"})
    snapshot = shop.start(flow).wait()
    until(lambda: spans.named("run solo"))
    assert spans.paths()[-1] == "start solo > run solo > step a > turn helper > attempt <lambda>"
    assert snapshot.trace_id == f"{spans.named('run solo')[0].context.trace_id:032x}"
