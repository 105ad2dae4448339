"""Functions that spin, crash, wait or are written wrongly."""

import asyncio
import os
import threading
import time

import pytest

from tests.workflows.functions.steps import Receipt, after, charge, note, until, write
from tutela import (
    ActionError,
    ActionTimeoutError,
    ConfigurationError,
    DeadlineError,
    Instance,
    InvalidInputError,
    InvalidOutputError,
    Signal,
    WorkerCrashedError,
    WorkflowContext,
    workflow,
)


@workflow(timeout=0.3, saga=True)
async def stuck(flow: WorkflowContext, path: str, how: str):
    await flow.run(charge.bind(path, 1))
    while how == "spins":
        pass
    while how == "polls":
        await asyncio.sleep(0.01)
    if how == "exits":
        os._exit(3)
    await asyncio.Event().wait()


@workflow
async def patient(flow: WorkflowContext, path: str):
    try:
        await flow.run(note.bind(path, "before"))
        return await flow.receive("go")
    except BaseException:
        write(path, "unloaded")
        await flow.run(note.bind(path, "except"))
        raise
    finally:
        await flow.run(note.bind(path, "finally"))


@workflow
async def busy(flow: WorkflowContext):
    return [await flow.run(time_passes) for _ in range(10)]


def time_passes():
    time.sleep(0.1)
    return 1


def test_a_function_that_spins_is_killed_and_its_neighbours_go_on(log):
    with Instance("spin", max_workers=1) as shop:
        neighbour, run = shop.start(busy), shop.start(stuck, {"path": log.path, "how": "spins"})
        with pytest.raises(ActionTimeoutError, match=r"ran for 0\.3 seconds without asking for a step"):
            run.result(30)
        assert (neighbour.result(30), log.lines()) == ([1] * 10, ["charge:1", "refund:r1"])
        assert {each.attempts for each in neighbour.snapshot().history} == {1}


def test_a_function_that_waits_for_no_step_or_ends_its_worker_fails(instance, log):
    runs = [instance.start(stuck, {"path": log.path, "how": how}) for how in ("polls", "hangs")]
    assert [type(run.wait(30).error) for run in runs] == [ActionTimeoutError] * 2
    with pytest.raises(WorkerCrashedError):
        instance.run(stuck, {"path": log.path, "how": "exits"})
    assert sorted(log.lines()) == ["charge:1"] * 3 + ["refund:r1"] * 3


def test_a_waiting_run_is_unloaded_and_that_starts_no_step(open_shop, db, log):
    shop = open_shop(db)
    run = shop.start(patient, {"path": log.path})
    until(lambda: "unloaded" in log.lines())
    until(lambda: not any(each.status == "busy" for each in shop.tree().children[0].children))
    run.send(Signal("go", 1))
    assert (run.result(20), log.lines()) == (1, ["before", "unloaded", "finally"])


def test_close_does_not_wait_for_a_run_that_is_loaded_and_waiting(db, log, monkeypatch):
    monkeypatch.setattr("tutela.workflows.runtime.function_runner._LINGER", 3600)
    with Instance("closing", storage=db) as shop:
        assert shop.start(patient, {"path": log.path}, id="r").wait(20).status == "waiting"
        began = time.monotonic()
        shop.close(60)
        assert time.monotonic() - began < 20
    with Instance("closing", storage=db, agents=[patient]) as shop:
        assert shop.find_run("r").status == "waiting"


@workflow
async def hasty(flow: WorkflowContext):
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(flow.run(after.bind(60, "late")), 0.05)
    with pytest.raises(ExceptionGroup):
        async with asyncio.TaskGroup() as group:
            group.create_task(flow.run(after.bind(60, "sibling")))
            group.create_task(flow.run(lambda: 1 / 0, name="divide", retries=0))
    left = asyncio.create_task(flow.run(after.bind(60, "left")))
    return await flow.run(after.bind(0, "end")), left.done()


def test_a_step_is_cancelled_with_the_coroutine_that_awaits_it(instance):
    seen = instance.start(hasty).wait(30)
    assert seen.result == ("end", False)
    statuses = {each.input["word"]: each.status for each in seen.history if each.name == "after"}
    assert statuses == {"late": "cancelled", "sibling": "cancelled", "left": "cancelled", "end": "success"}


def test_a_signal_that_a_cancelled_receive_had_taken_goes_to_the_next(shop):
    both_sent = threading.Event()

    @workflow(timeout=0)
    async def either(flow: WorkflowContext):
        loser = asyncio.create_task(flow.receive("b"))
        first = await flow.receive("a")
        both_sent.wait(20)
        loser.cancel()
        return first, await flow.receive("b")

    run = shop.start(either)
    run.wait(20)
    run.send(Signal("a", 1))
    run.send(Signal("b", 2))
    both_sent.set()
    assert run.result(20) == (1, 2)


def test_step_mode_and_deadlines_apply(shop, clock, log):
    flow = workflow(timeout=0, deadline=60, saga=True, name="slow")(stuck.__wrapped__)
    run = shop.start(flow, {"path": log.path, "how": "hangs"}, mode="step")
    assert (run.wait(20).status, log.lines()) == ("paused", [])
    run.step()
    until(lambda: run.snapshot().history)
    clock.advance(60)
    with pytest.raises(DeadlineError):
        run.result(20)
    assert log.lines() == ["charge:1", "refund:r1"]


def test_a_wrong_definition_says_what_to_write():
    async def no_parameters(): ...
    async def no_context(order_id: int): ...

    with pytest.raises(ConfigurationError, match="must be an `async def`"):
        workflow(lambda flow: 1)
    for function in (no_parameters, no_context):
        with pytest.raises(ConfigurationError, match=r"first parameter, as in .*\(flow: WorkflowContext"):
            workflow(function)
    with pytest.raises(ConfigurationError, match="name="):
        workflow("order")
    with pytest.raises(ConfigurationError, match="sagas"):
        workflow(sagas=True)(patient.__wrapped__)


def test_bad_input_starts_no_run(shop):
    with pytest.raises(InvalidInputError, match="workflow 'patient' takes no parameter 'paht'; did you mean"):
        shop.start(patient, {"paht": ""})
    with pytest.raises(InvalidInputError, match="workflow 'patient' got bad input"):
        shop.start(patient, {"path": 1})
    assert shop.runs() == []


@workflow
async def mistaken(flow: WorkflowContext, path: str):
    mistakes = {
        "cannot use the workflow's context": lambda: flow.run(lambda: flow.run_id),
        "was used inside a step": lambda: flow.record(lambda: flow.sleep(1)),
        "cannot be stored": lambda: flow.record(lambda: object()),
        "return annotation": lambda: flow.record(lambda: Receipt(id="", cents=0)),
        "did you mean 'word'": lambda: flow.run(note, {"path": path, "wort": ""}),
        "the target of flow.run must be": lambda: flow.run("note"),
        "cannot do I/O itself": lambda: asyncio.get_running_loop().subprocess_exec(None, "true"),
    }
    for message, mistake in mistakes.items():
        with pytest.raises((ConfigurationError, InvalidInputError, InvalidOutputError), match=message):
            await mistake()
    await flow.run(note.bind(path, "kept"))
    return object()


def test_mistakes_in_a_function_are_errors_that_lose_nothing(open_shop, db, log):
    seen = open_shop(db).start(mistaken, {"path": log.path}).wait(30)
    assert "the result of workflow 'mistaken' cannot be stored" in seen.error.message
    assert seen.steps["note"].output == "kept"


def test_a_context_is_refused_after_its_run(shop):
    kept = []

    @workflow(timeout=0)
    async def leaking(flow: WorkflowContext):
        kept.append(flow)
        raise ActionError("over")

    assert shop.start(leaking).wait(20).error.message == "over"
    with pytest.raises(ConfigurationError, match="after its function has ended"):
        asyncio.run(kept[0].sleep(1))
