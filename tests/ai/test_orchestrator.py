import os
import sqlite3
import threading

import pytest
from pydantic import BaseModel
from pydantic_ai import Agent, ToolOutput
from pydantic_ai.messages import TextPart
from pydantic_ai.models.test import TestModel

from tests.ai.scripts import Script, call
from tests.waiting import WAIT_LIMIT
from tutela import (
    ActionError,
    ConfigurationError,
    Instance,
    InvalidInputError,
    RunBlockedError,
    Signal,
    Workflow,
    WorkflowContext,
    workflow,
)
from tutela.ai import Durability, Orchestrator

importable = Script(lambda messages: [TextPart(str(os.getpid()))]).agent(name="importable")


class Verdict(BaseModel):
    refund: bool


def test_an_importable_agent_runs_in_a_worker_and_any_other_in_the_host(instance):
    local = Script(lambda messages: [TextPart(str(os.getpid()))]).agent()
    assert instance.run(Orchestrator(local), {"prompt": "where?"}) == str(os.getpid())
    run = instance.start(Orchestrator(importable), {"prompt": "where?", "conversation": "c1"})
    assert int(run.result(60)) != os.getpid()
    assert [entry.data for entry in run.stream()] == [run.result()]


@pytest.mark.parametrize("output_type", [Verdict, ToolOutput(Verdict), [Verdict, str]])
def test_structured_output_keeps_its_type_through_a_restart(tmp_path, output_type):
    judge = Orchestrator(Script([call("final_result", refund=True)]).agent(output_type=output_type))
    with Instance(storage=tmp_path / "store.db", agents=[judge]) as shop:
        assert shop.start(judge, {"prompt": "well?"}, id="r").result(WAIT_LIMIT) == Verdict(refund=True)
    with Instance(storage=tmp_path / "store.db", agents=[judge]) as shop:
        assert shop.find_run("r").result(WAIT_LIMIT) == Verdict(refund=True)


def test_it_is_a_node_of_other_workflows(instance):
    support = Orchestrator(Agent(TestModel(custom_output_text="a b"), name="helper", capabilities=[Durability()]))
    machine = Workflow("desk", initial="ask", nodes={"ask": support}, transitions={("ask", "ok"): "done"})

    @workflow(timeout=0)
    async def twice(flow: WorkflowContext) -> list[str]:
        return [await flow.run(support, {"prompt": prompt, "conversation": "c"}) for prompt in "xy"]

    run = instance.start(machine, {"prompt": "hi", "other": 1})
    assert run.result(WAIT_LIMIT)["ask"] == "".join(entry.data for entry in run.stream()) == "a b"
    assert instance.run(twice) == ["a b", "a b"]


def test_a_model_that_never_stops_is_ended_by_max_requests(instance):
    script = Script(*[[call("again")]] * 20)
    with pytest.raises(ActionError, match="UsageLimitExceeded"):
        instance.run(Orchestrator(script.agent(again)), {"prompt": "go"})
    assert len(script.requests) == 10


def again() -> str:
    return "again"


def test_a_retry_pays_only_for_what_had_not_finished(instance):
    calls = []

    def flaky() -> int:
        calls.append(threading.current_thread().name)
        return 1 // (len(calls) - 1)

    script = Script([call("again")], [call("flaky")])
    run = instance.start(Orchestrator(script.agent(again, flaky)), {"prompt": "go"})
    assert "ZeroDivisionError" in run.wait(WAIT_LIMIT).error.message and len(calls) == 1
    run.retry()
    assert run.result(WAIT_LIMIT) == "done"
    assert (len(script.requests), script.results()) == (3, ["again", 1])


def asking(script, prompt):
    agent = script.agent(again, instructions=lambda: "Be brief.")

    @workflow(timeout=0)
    async def ask(flow: WorkflowContext) -> str:
        result = await agent.run(prompt)
        await flow.receive("go")
        return result.output

    return ask


def test_an_agent_in_a_function_is_replayed_and_another_prompt_blocks_the_run(reopen):
    script = Script([call("again"), call("again")])
    ask = asking(script, "first")
    assert reopen(ask).start(ask, id="r").wait(WAIT_LIMIT).status == "waiting"
    with pytest.raises(RunBlockedError, match="helper:request:1"):
        reopen(asking(script, "second")).find_run("r").result(WAIT_LIMIT)
    run = reopen(asking(script, "first")).find_run("r")
    run.send(Signal("go"))
    assert (run.result(WAIT_LIMIT), len(script.requests)) == ("done", 2)


def test_a_handler_of_events_gets_them_inside_and_outside_a_workflow(instance):
    seen = []

    async def handler(ctx, events):
        seen.extend([event.event_kind async for event in events])

    agent = Agent(TestModel(), name="helper", tools=[again], capabilities=[Durability(event_stream_handler=handler)])
    output = agent.run_sync("go").output
    outside, seen[:] = sorted(seen), []
    run = instance.start(Orchestrator(agent), {"prompt": "go"})
    assert run.result(WAIT_LIMIT) == "".join(entry.data for entry in run.stream()) == output
    assert sorted(seen) == outside and "function_tool_result" in seen


def test_a_run_stores_each_message_once(tmp_path):
    def long(number: int) -> str:
        return f"result-{number}-" + "x" * 1000

    script = Script(*[[call("long", number=number)] for number in range(8)])
    with Instance(storage=tmp_path / "store.db") as shop:
        shop.run(Orchestrator(script.agent(long)), {"prompt": "go"})
    dump = "".join(sqlite3.connect(tmp_path / "store.db").iterdump())
    assert dump.count(b"result-0-".hex().upper()) == 1


@pytest.mark.parametrize("params", [{}, {"prompt": 1}, {"prompt": "p", "conversation": ""}, {"promt": "p"}])
def test_bad_input_starts_no_run(instance, params):
    with pytest.raises(InvalidInputError):
        instance.start(Orchestrator(Script().agent()), params)
    assert instance.runs() == []


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Orchestrator("helper"), "a pydantic_ai.Agent"),
        (lambda: Orchestrator(Script().agent(capabilities=[])), "Durability"),
        (lambda: Orchestrator(Script().agent(), max_requests=0), "max_requests"),
        (lambda: Orchestrator(Script().agent(), dedline=3), "dedline"),
        (lambda: Durability(timeout=-1), "timeout"),
    ],
)
def test_mistakes_are_refused_where_they_are_written(make, message):
    with pytest.raises(ConfigurationError, match=message):
        make()
