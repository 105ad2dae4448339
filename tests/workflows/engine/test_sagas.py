"""Deadlines, and undoing what was done."""

import os

import pytest

from tests.waiting import Heard, is_running
from tests.workflows.parts import Hold, Ledger, fails, gives, hangs, line, pid_in, statuses
from tutela import (
    ActionError,
    Chain,
    Context,
    DeadlineError,
    FanOut,
    Human,
    Map,
    RequestClosedError,
    Workflow,
    action,
)


def pass_deadline(clock, run, seconds):
    clock.advance(seconds, wait=False)
    run.snapshot()


@pytest.mark.parametrize(("call", "definition", "expected"), [(10, 20, 10), (None, 20, 20), (None, None, 30)])
def test_a_deadline_comes_from_the_call_the_definition_or_the_instance(open_shop, clock, call, definition, expected):
    run = open_shop(default_run_deadline=30).start(line({"gate": Human("Go?")}, deadline=definition), deadline=call)
    clock.advance(expected - 1)
    assert run.status == "suspended"
    clock.advance(1)
    with pytest.raises(DeadlineError, match=f"deadline of {expected} seconds"):
        run.result(0)


def test_a_deadline_closes_requests_and_is_reported_once(shop, clock, caplog):
    heard = Heard(shop, "tutela.run.*")
    run = shop.start(line({"gate": Human("Go?"), "ship": gives()}), deadline=5)
    (request,) = run.wait().requests
    clock.advance(60)
    with pytest.raises(RequestClosedError):
        run.respond(request.id, "approved")
    ended = run.wait()
    assert (ended.status, statuses(ended)) == ("timed_out", {"gate": "timed_out", "ship": "timed_out"})
    (event,) = [event.data for event in heard.so_far() if event.type == "tutela.run.timed_out"]
    assert (event["run_id"], event["trace_id"], event["deadline"], event["elapsed"]) == (run.id, ended.trace_id, 5, 5)
    assert [record.levelname for record in caplog.records if ended.trace_id in record.getMessage()] == ["WARNING"]


def test_a_deadline_of_zero_runs_nothing(shop):
    ledger = Ledger()
    assert (shop.start(line({"a": ledger.step("a")}), deadline=0).wait().status, ledger) == ("timed_out", [])


def test_a_step_that_finishes_late_is_undone_too(shop, clock):
    ledger, hold = Ledger(), Hold()
    nodes = {"a": ledger.step("a"), "late": ledger.step("late", first=hold), "never": ledger.step("never")}
    run = shop.start(line(nodes, saga=True), deadline=5)
    hold.entered()
    pass_deadline(clock, run, 5)
    hold.let_go()
    assert statuses(run.wait()) == {"a": "compensated", "late": "compensated", "never": "timed_out"}
    assert ledger == ["a", "late", "undo late", "undo a"]


def test_a_step_is_not_retried_after_the_deadline(shop, clock):
    hold, attempts = Hold(), []

    @action(retries=5)
    def flaky(ctx: Context):
        attempts.append(ctx.attempt)
        hold()
        raise OSError

    run = shop.start(line({"flaky": flaky}), deadline=5)
    hold.entered()
    pass_deadline(clock, run, 5)
    hold.let_go()
    assert (run.wait().status, attempts) == ("timed_out", [1])


def test_a_deadline_can_kill(open_shop, clock, tmp_path):
    workflow = line({"slow": hangs}, on_deadline="kill")
    run = open_shop().start(workflow, {"pid_file": str(tmp_path / "pid")}, deadline=5)
    pid = pid_in(tmp_path / "pid")
    pass_deadline(clock, run, 5)
    assert statuses(run.wait()) == {"slow": "timed_out"}
    assert not is_running(pid)


def test_the_deadline_of_a_nested_workflow_is_an_error_that_the_outer_can_handle(shop, clock):
    nodes = {"inner": line({"gate": Human("Go?")}, "inner", deadline=5), "mend": action(lambda error: error["type"])}
    transitions = {("inner", "error"): "mend", ("mend", "ok"): "done"}
    run = shop.start(Workflow("outer", initial="inner", nodes=nodes, transitions=transitions))
    clock.advance(5)
    assert run.result() == {"mend": "DeadlineError"}


def test_a_failure_unwinds_through_every_kind_of_node(shop):
    ledger = Ledger()
    nodes = {
        "plain": ledger.step("plain"),
        "no_undo": gives(),
        "fan": FanOut({name: ledger.step(name) for name in "ab"}, max_concurrency=1, timeout=0),
        "map": Map(ledger.step("item"), "items", timeout=0),
        "chain": Chain([ledger.step("link")]),
        "inner": line({"deep": ledger.step("deep")}, "inner"),
        "last": fails,
    }
    ended = shop.start(line(nodes, saga=True), {"items": [1, 2]}).wait()
    done = ["plain", "a", "b", "item", "item", "link", "deep"]
    assert ledger == done + [f"undo {name}" for name in reversed(done)]
    assert (ended.status, ended.error.message) == ("failure", "out of stock")
    assert [ended.steps[name].status for name in nodes] == ["compensated", "success", *["compensated"] * 4, "failure"]


def test_nothing_is_undone_without_saga_and_nothing_twice_with_two(shop):
    ledger = Ledger()
    shop.start(line({"kept": ledger.step("kept"), "last": fails})).wait()
    inner = line({"in": ledger.step("in"), "last": fails}, "inner", saga=True)
    shop.start(line({"out": ledger.step("out"), "inner": inner}, saga=True)).wait()
    assert ledger == ["kept", "out", "in", "undo in", "undo out"]


def test_an_undo_gets_the_params_and_result_and_a_key_of_its_own(shop):
    seen = []

    @action
    def charge(ctx: Context, amount: int) -> tuple[int, str]:
        return amount, ctx.idempotency_key

    @charge.undo(timeout=0)
    def refund(ctx: Context, params, result):
        seen.append((params["amount"], result[0], result[1] != ctx.idempotency_key, ctx.attempt))
        if ctx.attempt == 1:
            raise OSError

    shop.start(line({"charge": charge, "last": fails}, saga=True), {"amount": "5"}).wait()
    assert seen == [(5, 5, True, 1), (5, 5, True, 2)]


def test_cancel_unwinds_and_cannot_cut_an_unwind_short(shop, clock):
    ledger, hold = Ledger(), Hold()
    nodes = {"a": ledger.step("a"), "b": ledger.step("b", undo_first=hold), "gate": Human("Go?")}
    run = shop.start(line(nodes, saga=True), deadline=5)
    run.wait()
    run.cancel()
    hold.entered()
    run.cancel()
    pass_deadline(clock, run, 5)
    assert run.status == "compensating"
    hold.let_go()
    assert (run.wait().status, ledger) == ("cancelled", ["a", "b", "undo b", "undo a"])


def test_an_undo_that_crashes_is_on_record_and_the_rest_still_run(open_shop, caplog):
    ledger, doomed = Ledger(), gives()

    @doomed.undo(timeout=30, retries=0)
    def crash(params, result):
        os._exit(3)

    run = open_shop().start(line({"a": ledger.step("a"), "doomed": doomed, "last": fails}, saga=True))
    with pytest.raises(ActionError, match="out of stock"):
        run.result()
    ended = run.snapshot()
    assert statuses(ended) == {"a": "compensated", "doomed": "compensation_failed", "last": "failure"}
    assert ended.steps["doomed"].error.type == "WorkerCrashedError"
    assert [step.status for step in ended.history[-2:]] == ["compensation_failed", "compensated"]
    assert "could not undo step 'doomed'" in caplog.text
