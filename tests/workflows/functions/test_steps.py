"""What each method of the context does, on the first run and on replay."""

import asyncio
import uuid
from datetime import datetime, timedelta

import pytest

from tests.workflows.functions.steps import Receipt, after, charge, fail, note, write
from tutela import ActionError, Human, Signal, Timeout, WorkflowContext, workflow
from tutela.workflows.functions.context import current_flow, run_in_place


@workflow(saga=True)
async def order(flow: WorkflowContext, path: str, skus: list[str]) -> Receipt:
    receipt = await flow.run(charge, {"path": path, "cents": 5})
    await flow.sleep(timedelta(days=3))
    if (await flow.run(Human("Ship?")))["response"] != "approved":
        raise ValueError("rejected")
    await asyncio.gather(*(flow.run(note.bind(path, sku)) for sku in skus))
    return receipt


@pytest.mark.parametrize("response", ["approved", "rejected"])
def test_an_order_goes_on_after_each_restart(open_shop, db, clock, log, place, response):
    run = open_shop(db, **place).start(order, {"path": log.path, "skus": ["a", "b"]}, id="o")
    assert run.wait(20).status == "waiting"
    run = open_shop(db, order, **place).find_run("o")
    assert run.wait(20).status == "waiting"
    clock.advance(timedelta(days=3))
    assert run.wait(20).status == "suspended"
    run = open_shop(db, order, **place).find_run("o")
    run.respond(run.wait(20).requests[0], response)
    if response == "approved":
        assert run.result(20) == Receipt(id="r5", cents=5)
        assert sorted(log.lines()) == ["a", "b", "charge:5"]
    else:
        with pytest.raises(ActionError, match="workflow 'order' raised ValueError: rejected"):
            run.result(20)
        assert log.lines() == ["charge:5", "refund:r5"]


@workflow
async def observer(flow: WorkflowContext, path: str) -> list:
    async def fetch() -> Receipt:
        await asyncio.sleep(0)
        write(path, "fetch")
        return Receipt(id="x", cents=1)

    seen = [await flow.record(uuid.uuid4), await flow.record(datetime.now), await flow.record(fetch)]
    seen.append(await flow.run(charge.bind(path, 1)))
    try:
        await flow.run(fail, {"path": path})
    except ActionError as error:
        seen += [error, error.details["attempts"], isinstance(error.__cause__, KeyError)]
    steps = [flow.run(after.bind(seconds, word)) for seconds, word in [(0.1, "slow"), (0, "quick")]]
    seen += [await each for each in asyncio.as_completed(steps)]
    await flow.run(note, {"path": path + ".seen", "word": repr(seen)})  # Other values on replay would block the run.
    return [await flow.receive("go"), *map(repr, seen[2:])]


def test_replay_gives_the_same_values_errors_and_order(open_shop, db, log, place):
    assert open_shop(db, **place).start(observer, {"path": log.path}, id="o").wait(20).status == "waiting"
    run = open_shop(db, observer, **place).find_run("o")
    run.send(Signal("go", 7))
    assert run.result(20) == [
        *(7, "Receipt(id='x', cents=1)", "Receipt(id='r1', cents=1)"),
        *("""ActionError("action 'fail' raised KeyError: 'fail'")""", "1", "True", "'quick'", "'slow'"),
    ]
    assert log.lines() == ["fetch", "charge:1", "fail"]


@workflow
async def listener(flow: WorkflowContext) -> list:
    got = [await flow.receive("first"), await flow.receive("second")]
    with pytest.raises(Timeout, match="no 'third' signal within 60 seconds"):
        await flow.receive("third", timeout=60)
    return [*got, flow.run_id]


def test_receive_keeps_early_signals_and_times_out(shop, clock):
    run = shop.start(listener, id="l")
    run.send(Signal("second", 2))
    run.send(Signal("first", 1))
    assert run.wait(20).waiting == {"third": ("third",)}
    clock.advance(60)
    assert run.result(20) == [1, 2, "l"]


@workflow
async def asker(flow: WorkflowContext) -> Receipt:
    async def request(ctx):
        assert current_flow() is None
        ctx.stream(f"try {ctx.attempt}")
        if ctx.attempt == 1:
            raise ActionError("busy", retry_after=0.01)
        if ctx.attempt == 2:
            await asyncio.sleep(60)
        return Receipt(id="x", cents=ctx.attempt)

    assert current_flow() is flow
    return await run_in_place(flow, "request", request, returns=Receipt, timeout=0.1, retries=2)


def test_an_in_place_step_has_attempts_a_timeout_and_a_stream(open_shop, db, place):
    run = open_shop(db, clock=None, **place).start(asker)
    assert run.result(20) == Receipt(id="x", cents=3)
    assert [(each.data, each.step, each.attempt) for each in run.stream()] == [
        (f"try {number}", "request", number) for number in (1, 2, 3)
    ]
    step = run.snapshot().steps["request"]
    assert (step.attempts, step.input) == (3, {})
