import asyncio

import pytest
from pydantic import BaseModel
from pydantic_ai import Agent, DeferredToolRequests, DeferredToolResults
from pydantic_ai.messages import ToolCallPart
from pydantic_ai.models.function import FunctionModel

from tests.ai import actions
from tests.ai.scripts import Script, call
from tests.waiting import WAIT_LIMIT, is_running, until
from tutela import ActionError, ConfigurationError, Instance, Workflow, WorkflowContext, action, workflow
from tutela.ai import Orchestrator, tool


def start(shop, script, *tools, **options):
    return shop.start(Orchestrator(script.agent(*tools), **options), {"prompt": "help"})


def lines(journal):
    return journal.read_text().splitlines()


def test_the_model_sees_an_actions_schema_and_gets_its_result(instance, journal):
    script = Script([call("search", journal=str(journal), query="lamps")])
    assert start(instance, script, tool(actions.search)).result(WAIT_LIMIT) == "done"
    (offered,) = script.info.function_tools
    assert (offered.name, offered.description) == ("search", "Search the help pages.")
    assert offered.parameters_json_schema["required"] == ["journal", "query"]
    assert script.results() == [["about lamps"]]


def test_a_timeout_a_crash_and_an_error_go_back_to_the_model(instance, journal):
    script = Script([call("spin", journal=str(journal)), call("crash"), call("fail")])
    run = start(instance, script, tool(actions.spin), tool(actions.crash), tool(actions.fail))
    assert run.result(WAIT_LIMIT) == "done"
    timeout, crash, error = script.results()
    assert "ActionTimeoutError" in timeout and "WorkerCrashedError" in crash and "no such order" in error
    assert "Traceback" not in error
    assert not is_running(int(journal.read_text()))


def test_bad_arguments_go_back_to_the_model_and_neither_run_nor_ask(instance, journal):
    bad = [{"amount": "lots"}, {"amount": 5, "ctx": 1}, "[1]", "{not json"]
    calls = [ToolCallPart("refund", {"journal": str(journal), **a} if isinstance(a, dict) else a) for a in bad]
    script = Script(*[[each] for each in calls], [call("refund")])
    assert start(instance, script, tool(actions.refund, approval=True)).result(WAIT_LIMIT) == "done"
    wrong_type, unknown, _, _, missing = script.results()
    assert "amount" in wrong_type and "'ctx'" in unknown and "journal" in missing
    assert lines(journal) == []


def test_other_calls_go_on_while_one_waits_for_approval(instance, journal):
    script = Script([call("refund", journal=str(journal), amount=30), call("search", journal=str(journal), query="q")])
    run = start(instance, script, tool(actions.refund, approval=True), tool(actions.search))
    (request,) = run.wait(WAIT_LIMIT).requests
    assert lines(journal) == ["search q"]
    assert request.context == {"tool": "refund", "arguments": {"journal": str(journal), "amount": 30}}
    assert '"amount": 30' in request.prompt
    run.respond(request.id, "approved")
    assert run.result(WAIT_LIMIT) == "done"
    assert script.results() == ["refunded 30", ["about q"]]


def test_each_call_has_its_own_request_and_a_rejection_goes_back_to_the_model(instance, journal):
    script = Script([call("refund", journal=str(journal), amount=amount) for amount in (1, 2)])
    run = start(instance, script, tool(actions.refund, approval=True))
    requests = {each.context["arguments"]["amount"]: each.id for each in run.wait(WAIT_LIMIT).requests}
    run.respond(requests[2], "approved")
    until(lambda: lines(journal))
    run.respond(requests[1], "rejected", "too late")
    assert run.result(WAIT_LIMIT) == "done"
    rejected, approved = script.results()
    assert "rejected" in rejected and "too late" in rejected
    assert (approved, lines(journal)) == ("refunded 2", ["refund 2"])


@pytest.mark.parametrize(
    "rule", [lambda amount: amount > 100, lambda args: args["amount"] > 100, lambda **args: args["amount"] > 100]
)
def test_a_rule_sees_the_values_that_the_action_would_get(instance, journal, rule):
    given = [{"amount": 5}, {"amount": "900"}, {}]
    script = Script([call("refund", journal=str(journal), **each) for each in given])
    run = start(instance, script, tool(action(timeout=0)(actions.refund), approval=rule))
    assert len(run.wait(WAIT_LIMIT).requests) == 2
    assert lines(journal) == ["refund 5"]


def test_a_rule_that_raises_fails_the_run_and_runs_nothing(instance, journal):
    script = Script([call("refund", journal=str(journal))])
    with pytest.raises(ActionError, match="ZeroDivisionError"):
        start(instance, script, tool(actions.refund, approval=lambda amount: amount / 0)).result(WAIT_LIMIT)
    assert lines(journal) == []


def test_a_saga_undoes_the_calls_of_a_run_that_fails(instance, journal):
    script = Script([call("refund", journal=str(journal), amount=7)])
    with pytest.raises(ActionError, match="request_limit of 1"):
        start(instance, script, tool(actions.refund), max_requests=1, saga=True).result(WAIT_LIMIT)
    assert lines(journal) == ["refund 7", "undo refunded 7"]


class Order(BaseModel):
    number: int


@action(timeout=0)
def double(number: int) -> int:
    return number * 2


def test_a_workflow_of_any_shape_is_a_tool(instance):
    @workflow(timeout=0)
    async def quote(flow: WorkflowContext, order: Order) -> Order:
        """Price an order."""
        return Order(number=await flow.run(double, {"number": order.number}))

    shape = {"initial": "double", "nodes": {"double": double}, "transitions": {("double", "ok"): "done"}}
    machines = Workflow("checked", schema=Order, **shape), Workflow("unchecked", **shape)
    script = Script(
        [call("quote", order={"number": 1}), call("checked", number=2), call("unchecked", number=3)],
        [call("quote", order={}), call("checked", number="x"), call("unchecked")],
    )
    assert start(instance, script, tool(quote), *map(tool, machines)).result(WAIT_LIMIT) == "done"
    assert script.results()[:3] == [{"number": 2}, {"double": 4}, {"double": 6}]
    assert all("number" in refusal for refusal in script.results()[3:])
    assert script.info.function_tools[0].description == "Price an order."


def test_an_orchestrator_is_a_tool_whose_conversation_the_model_cannot_choose(instance):
    inner = Script()
    script = Script([call("expert", prompt="why?", conversation="c1")], [call("expert", prompt="how?")])
    assert start(instance, script, tool(Orchestrator(inner.agent(name="expert")))).result(WAIT_LIMIT) == "done"
    assert list(script.info.function_tools[0].parameters_json_schema["properties"]) == ["prompt"]
    assert "takes no parameter 'conversation'" in script.results()[0]
    assert (script.results()[1], inner.prompts()) == ("done", ["how?"])


def test_outside_a_workflow_a_tool_is_still_killed_and_still_needs_approval(instance, journal, tmp_path):
    script = Script([call("spin", journal=str(tmp_path / "pid")), call("refund", journal=str(journal))])
    tools = tool(actions.spin), tool(actions.refund, approval=True)
    agent = script.agent(*tools, output_type=[str, DeferredToolRequests])
    paused = agent.run_sync("help")
    assert lines(journal) == []
    approved = DeferredToolResults(approvals={paused.output.approvals[0].tool_call_id: True})
    assert agent.run_sync(message_history=paused.all_messages(), deferred_tool_results=approved).output == "done"
    assert "ActionTimeoutError" in script.results()[0] and lines(journal) == ["refund 500"]


def test_an_agent_without_durability_cannot_call_a_tool_in_a_workflow(instance):
    agent = Agent(FunctionModel(Script([call("double", number=1)]).respond), tools=[tool(double)])

    @workflow(timeout=0)
    async def ask(flow: WorkflowContext) -> None:
        await agent.run("help")

    with pytest.raises(ConfigurationError, match="Durability"):
        instance.run(ask)


def test_a_plain_tool_that_hangs_is_reported_to_the_model():
    async def hang() -> None:
        await asyncio.Event().wait()

    script = Script([call("hang")])
    with Instance(default_timeout=0.2, default_retries=0) as shop:
        assert start(shop, script, hang).result(WAIT_LIMIT) == "done"
    assert "ActionTimeoutError" in script.results()[0]


@pytest.mark.parametrize(
    ("target", "approval", "message"),
    [
        ("search", False, "an action, a function or a workflow"),
        (actions.refund, "yes", "approval"),
        (actions.refund, lambda amount, currency: True, "takes 'currency'"),
    ],
)
def test_mistakes_are_refused_where_the_tool_is_made(target, approval, message):
    with pytest.raises(ConfigurationError, match=message):
        tool(target, approval=approval)
