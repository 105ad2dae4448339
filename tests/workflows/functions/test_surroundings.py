"""A function among the other shapes, agents, processes and ways in."""

import subprocess
import sys
import uuid
from pathlib import Path
from typing import Annotated

import pytest
from pydantic import AfterValidator, BaseModel, Field

from tests.workflows.functions.steps import Receipt, attempt_and_key, charge, until
from tutela import (
    Agent,
    Chain,
    ConfigurationError,
    Context,
    Instance,
    Map,
    Result,
    Signal,
    Workflow,
    WorkflowContext,
    workflow,
)
from tutela.testing import replay


@workflow(timeout=0)
async def grade(flow: WorkflowContext, item: int) -> Result[int]:
    doubled = await flow.run(Chain([lambda n: {"n": n * 2}]), {"n": item})
    return Result(doubled["n"], outcome="high" if item > 1 else "low")


def test_a_function_is_a_state_and_the_body_of_a_map(shop):
    machine = Workflow("machine", initial="grade", nodes={"grade": grade}, transitions={("grade", "high"): "done"})

    @workflow(timeout=0)
    async def outer(flow: WorkflowContext):
        return (await flow.run(machine, {"item": 2}))["grade"], await flow.run(Map(grade, "all"), {"all": [1, 3]})

    assert shop.run(outer) == (4, [2, 6])


def test_a_function_is_an_agents_strategy(shop):
    @workflow(timeout=0)
    async def paired(flow: WorkflowContext, first: int):
        return {"sum": first + await flow.receive("second")}

    ref = shop.agent(Agent("pairs", strategy=paired))
    ref.ask(Signal("first", {"first": 1}))
    until(lambda: ref.snapshot().status == "waiting")
    ref.ask(Signal("second", 2))
    until(lambda: ref.snapshot().done)
    assert ref.state() == {"sum": 3}


def test_a_function_that_nests_itself_without_end_fails(shop):
    @workflow(timeout=0)
    async def endless(flow: WorkflowContext):
        await flow.run(endless)

    with pytest.raises(ConfigurationError, match="100 levels"):
        shop.run(endless)


class Ticket(BaseModel):
    id: uuid.UUID = Field(default_factory=uuid.uuid4)


@workflow(ambient=["token"])
async def typed(flow: WorkflowContext, ticket: Ticket, number: Annotated[int, AfterValidator(lambda n: n + 1)]):
    def peek(ctx: Context, id: uuid.UUID) -> str:
        return ctx.ambient["token"]

    token = await flow.run(peek, {"id": ticket.id})
    await flow.receive("go")
    return token, number, (await flow.run(attempt_and_key))[0]


def test_each_execution_gets_the_same_validated_input(open_shop, db):
    seen = open_shop(db, inline=True).start(typed, {"ticket": {}, "number": 1, "token": "t"}, id="r").wait(20)
    assert "token" not in seen.input
    run = open_shop(db, typed, inline=True).find_run("r")
    run.send(Signal("go"))
    assert run.result(20) == ("t", 2, 1)


@workflow
async def paying(flow: WorkflowContext, path: str) -> Receipt:
    return await flow.run(charge.bind(path, await flow.receive("amount")))


OWNER = """
import sys
from tests.workflows.functions.test_surroundings import Instance, paying

with Instance("shared", storage=sys.argv[1], agents=[paying]) as shop:
    print(shop.start(paying, {"path": sys.argv[2]}, id="r").wait().status, flush=True)
    sys.stdin.read()
"""


@pytest.mark.system
def test_another_process_gets_a_typed_result_and_can_fork_and_replay(db, log):
    command, pipe = [sys.executable, "-c", OWNER, db, log.path], subprocess.PIPE
    with (
        subprocess.Popen(command, stdin=pipe, stdout=pipe, cwd=Path(__file__).parents[3]) as owner,
        Instance("shared", storage=owner.stdout.readline() and db, agents=[paying]) as shop,
    ):
        run = shop.find_run("r")
        run.send(Signal("amount", 3))
        assert run.result(30) == Receipt(id="r3", cents=3)
        replay(run)
        assert run.fork("charge").result(30) == Receipt(id="r3", cents=3)
    assert log.lines() == ["charge:3"] * 2
