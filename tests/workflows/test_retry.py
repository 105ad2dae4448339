"""Retrying a run that has ended, and the undos that failed."""

import shutil
from pathlib import Path

import pytest

from tests.durable import make_fixture
from tests.waiting import WAIT_LIMIT
from tests.workflows.parts import Hold, Ledger, gives, line, statuses
from tutela import (
    ActionError,
    Context,
    Dataflow,
    Human,
    InvalidInputError,
    Map,
    Result,
    RunBlockedError,
    Step,
    Workflow,
    action,
)
from tutela.testing import ManualClock


class Fault:
    """Raises until it is fixed."""

    def __init__(self):
        self.is_fixed = False

    def __call__(self):
        if not self.is_fixed:
            raise ActionError("broken")


@pytest.fixture
def fault():
    return Fault()


def approve(run):
    (request,) = run.wait(WAIT_LIMIT).requests
    run.respond(request, "approved", by="ann")
    return request


def test_finished_steps_and_answers_stand(shop, fault):
    ledger = Ledger()
    run = shop.start(line({"a": ledger.step("a"), "gate": Human("Go?"), "b": ledger.step("b", first=fault)}), {"n": 1})
    request = approve(run)
    failed = run.wait()
    fault.is_fixed = True
    run.retry()
    ended = run.wait()
    assert (ended.status, ledger, ended.input, ended.started_at) == ("success", ["a", "b"], {"n": 1}, failed.started_at)
    assert [(each.name, each.status) for each in ended.history][2:] == [("b", "failure"), ("b", "success")]
    assert ended.steps["gate"].answered_by == "ann"
    run.respond(request, "approved")
    with pytest.raises(InvalidInputError, match="'success'"):
        run.retry()


def test_the_failed_step_keeps_its_key_and_an_undone_one_gets_a_new_key(shop, fault):
    seen = {"charge": [], "ship": []}

    @action
    def charge(ctx: Context):
        seen["charge"].append(ctx.idempotency_key)

    charge.undo(lambda params, result: None)

    @action(retries=1)
    def ship(ctx: Context):
        seen["ship"].append((ctx.idempotency_key, ctx.attempt))
        fault()

    run = shop.start(line({"charge": charge, "gate": Human("Go?"), "ship": ship}, saga=True))
    approve(run)
    for is_fixed in (False, True):
        assert run.wait().status == "failure"
        fault.is_fixed = is_fixed
        run.retry()
    assert run.wait().status == "success"
    assert len(set(seen["charge"])) == 3
    assert seen["ship"] == [(seen["ship"][0][0], attempt) for attempt in (1, 2, 1, 2, 1)]


def test_a_retry_goes_on_under_new_code_and_through_a_restart(open_shop, storage_url, fault):
    ledger = Ledger()

    def release(last):
        inner = line({"x": ledger.step("x"), "y": ledger.step("y")}, "inner")
        return line({"inner": inner, **last})

    open_shop(storage_url).start(release({"b": ledger.step("b", first=fault)}), id="r").wait()
    fixed = release({"gate": Human("Go?"), "b": ledger.step("b")})
    run = open_shop(storage_url, fixed).find_run("r")
    run.retry()
    before = run.wait()
    run = open_shop(storage_url, fixed).find_run("r")
    assert run.snapshot().to_dict() == before.to_dict()
    approve(run)
    assert (run.result()["inner"]["y"], ledger) == ({"did": "y"}, ["x", "y", "b"])
    assert statuses(run.snapshot())["inner.x"] == "success"


def test_a_step_stands_though_a_retry_ended_before_reaching_it(shop, fault):
    ledger, early = Ledger(), Fault()
    early.is_fixed = True
    nodes = {"a": ledger.step("a", first=early), "gate": Human("Go?"), "b": ledger.step("b", first=fault)}
    run = shop.start(line(nodes, saga=True))
    approve(run)
    for is_fixed in (False, True):
        assert run.wait().status == "failure"
        fault.is_fixed, early.is_fixed = True, is_fixed
        run.retry()
    assert (run.wait().status, ledger) == ("success", ["a", "undo a", "a", "b"])


def test_a_failure_that_led_to_a_failure_state_is_repeated_and_a_handled_one_is_not(shop, fault):
    ledger, never = Ledger(), Fault()
    nodes = {name: ledger.step(name) for name in ("fallback", "alert")}
    nodes |= {"try": ledger.step("try", first=never), "ship": ledger.step("ship", first=fault)}
    transitions = {("try", "*"): "fallback", ("fallback", "ok"): "ship", ("ship", "ok"): "done"}
    transitions |= {("ship", "error"): "alert", ("alert", "ok"): "failed"}
    run = shop.start(Workflow("w", initial="try", nodes=nodes, transitions=transitions))
    never.is_fixed = run.wait().done
    for fault.is_fixed in (False, True):
        run.retry()
        run.wait()
    assert (run.status, ledger) == ("success", ["fallback", "alert", "alert", "ship"])


def test_only_the_failed_branches_of_a_dataflow_and_a_map_run_again(shop, fault):
    ledger, items = Ledger(), []

    @action(timeout=0)
    def each(item):
        if item == 2:
            fault()
        items.append(item)
        return item

    steps = {"a": ledger.step("a"), "m": Map(each, "xs", max_concurrency=1), "z": Step(gives(9), after=["m"])}
    run = shop.start(Dataflow("d", steps), {"xs": [1, 2, 3]})
    fault.is_fixed = run.wait().status == "failure"
    run.retry(block=False).get()
    assert (run.result(), ledger, items) == ({"a": {"did": "a"}, "z": 9}, ["a"], [1, 2, 3])
    assert (run.snapshot().steps["m"].output, run.snapshot().productions) == ([1, 2, 3], 2)


def test_a_retry_has_a_fresh_deadline_and_asks_again_without_running_a_suspended_action(shop, clock):
    calls = []
    run = shop.start(line({"ask": lambda: calls.append(1) or Result({"n": 1}, outcome="suspend")}, deadline=10))
    run.wait()
    clock.advance(10)
    assert run.wait().status == "timed_out"
    run.retry()
    clock.advance(9)
    run.cancel()
    assert run.wait().status == "cancelled"
    run.retry()
    approve(run)
    assert (run.result()["ask"], calls) == ({"n": 1, "response": "approved", "data": None}, [1])


def test_an_approval_that_expired_is_asked_again(shop, clock):
    transitions = {("gate", "approved"): "done", ("*", "*"): "failed"}
    run = shop.start(Workflow("w", initial="gate", nodes={"gate": Human("Go?", timeout=5)}, transitions=transitions))
    clock.advance(5)
    assert run.wait().status == "failure"
    run.retry()
    approve(run)
    assert run.wait().status == "success"


def test_of_two_retries_at_once_one_takes_effect(shop, fault):
    hold, calls = Hold(), []
    run = shop.start(line({"a": lambda: fault() or calls.append(hold())}))
    fault.is_fixed = run.wait().done
    first, second = run.retry(block=False), run.retry(block=False)
    first.get()
    with pytest.raises(InvalidInputError, match="'running'"):
        second.get()
    hold.let_go()
    assert (run.wait().status, calls) == ("success", [None])


def test_resume_points_to_retry_and_a_retry_needs_the_runs_version(open_shop, tmp_path, fault, caplog):
    open_shop(tmp_path / "s.db").start(line({"a": lambda: fault()}), id="r").wait()
    run = open_shop(tmp_path / "s.db", line({"a": gives()}, version=2)).find_run("r")
    run.resume()
    assert "retry()" in caplog.text
    with pytest.raises(RunBlockedError, match="with version 1"):
        run.retry()
    assert run.status == "failure"


def test_only_the_undos_that_failed_are_repeated_before_a_retry(open_shop, storage_url, fault):
    ledger, undo = Ledger(), Fault()
    nodes = {"a": ledger.step("a"), "b": ledger.step("b", undo_first=undo), "c": ledger.step("c", first=fault)}
    workflow = line(nodes, saga=True)
    assert open_shop(storage_url).start(workflow, id="r").wait().undo_failed
    run = open_shop(storage_url, workflow).find_run("r")
    for undo.is_fixed in (False, True):
        assert run.undo_failed
        with pytest.raises(InvalidInputError, match="retry_undo"):
            run.retry()
        run.retry_undo()
        ended = run.wait()
    assert (ended.status, ended.error.message, ended.undo_failed) == ("failure", "broken", False)
    with pytest.raises(InvalidInputError, match="no undo that failed"):
        run.retry_undo()
    fault.is_fixed = True
    run.retry()
    assert (run.wait().status, ledger) == ("success", ["a", "b", "undo a", "undo b", "a", "b", "c"])


def test_the_undo_of_a_nested_saga_is_retried_in_a_run_that_succeeded(shop, fault):
    ledger, undo = Ledger(), Fault()
    inner = line({"x": ledger.step("x", undo_first=undo), "y": lambda: fault()}, "inner", saga=True)
    transitions = {("a", "ok"): "inner", ("inner", "error"): "done"}
    nodes = {"a": ledger.step("a"), "inner": inner}
    run = shop.start(Workflow("w", initial="a", nodes=nodes, transitions=transitions, saga=True))
    undo.is_fixed = run.wait().undo_failed
    run.retry_undo()
    assert (run.result(), run.undo_failed, ledger) == ({"a": {"did": "a"}}, False, ["a", "x", "undo x"])


def test_a_run_that_format_1_stored_can_be_retried(tmp_path):
    path = shutil.copy(Path(make_fixture.__file__).with_name("format-1.db"), tmp_path / "bank.db")
    make_fixture.steps_run.clear()
    with make_fixture.open_bank(path, ManualClock(make_fixture.START)) as bank:
        run = bank.find_run("loan-1")
        run.cancel()
        assert run.wait().status == "cancelled"
        run.retry()
        approve(run)
        assert run.result(WAIT_LIMIT)["pay"] == {"paid": 99}
