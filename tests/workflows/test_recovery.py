"""Runs that outlive their instance, their definition, or an outage of their store."""

import contextlib
import os
import sqlite3
import time
from decimal import Decimal

import pytest

from tests.waiting import WAIT_LIMIT, Heard, is_running, until
from tests.workflows.parts import Hold, Ledger, fails, gives, line, pid_in, statuses
from tutela import (
    Agent,
    Await,
    Context,
    Emit,
    FanOut,
    Human,
    InvalidInputError,
    Result,
    RunBlockedError,
    Signal,
    StorageError,
    WorkerCrashedError,
    action,
)
from tutela.actors import lifecycle
from tutela.durable.entity import UNLOADED
from tutela.storage.database import Database
from tutela.workflows.engine.serialization import read_stored
from tutela.workflows.snapshot import describe


@pytest.fixture
def file(tmp_path):
    return tmp_path / "shop.db"


def sql(file, statement):
    with contextlib.closing(sqlite3.connect(file, timeout=WAIT_LIMIT)) as connection, connection:
        return connection.execute(statement).fetchall()


def records(file):
    return sql(file, "SELECT status, state FROM tutela_agents"), sql(file, "SELECT * FROM tutela_parts")


def test_an_approval_is_answered_after_a_restart(open_shop, storage_url):
    ledger, odd = Ledger(), {7: (3, 4), "big": 2**64, "price": Decimal("1.10"), "text": "\0\ud800"}

    def ship(ctx: Context, odd):
        return [odd, ctx.ambient["token"]]

    workflow = line({"a": ledger.step("a"), "gate": Human("Go?"), "ship": ship}, ambient=["token"])
    before = open_shop(storage_url).start(workflow, {"odd": odd, "token": "t"}, id="r").wait()
    (run,) = open_shop(storage_url, workflow).runs(status="suspended")
    assert run.snapshot() == before
    run.respond(before.requests[0].id, "approved")
    assert (run.result()["ship"], ledger) == ([odd, "t"], ["a"])
    run = open_shop(storage_url, workflow).find_run("r")
    run.respond(before.requests[0].id, "approved")
    assert run.result()["ship"] == [odd, "t"]


def test_timeouts_and_deadlines_go_on_unasked(open_shop, storage_url, clock):
    workflow = line({"gate": Human("Go?", timeout=10), "paid": Await("paid")}, deadline=20)
    open_shop(storage_url).start(workflow, id="r")
    clock.advance(9)
    heard = Heard(open_shop(storage_url, workflow), "tutela.run.*")
    clock.advance(1)
    assert heard.next().data["response"] == "timeout"
    heard = Heard(open_shop(storage_url, workflow), "tutela.run.timed_out")
    clock.advance(10)
    assert heard.next().data["elapsed"] == 20


def test_no_step_starts_when_a_timeout_and_the_deadline_both_passed_meanwhile(open_shop, file, clock):
    ledger = Ledger()
    workflow = line({"gate": Human("Go?", timeout=10), "ship": ledger.step("ship")}, deadline=20)
    open_shop(file).start(workflow, id="r")
    open_shop()
    clock.advance(60)
    ended = open_shop(file, workflow).find_run("r").wait()
    assert (ended.status, ended.steps["ship"].status, ledger) == ("timed_out", "timed_out", [])


def test_an_early_signal_survives_and_is_used_once(open_shop, file):
    workflow = line({"gate": Human("Go?"), "a": Await("paid"), "b": Await("paid")})
    open_shop(file).start(workflow, id="r").send(Signal("paid", 1))
    run = open_shop(file, workflow).find_run("r")
    run.respond(run.wait().requests[0], "approved")
    run = open_shop(file, workflow).find_run("r")
    run.send(Signal("paid", 2))
    assert (run.result()["a"], run.result()["b"]) == (1, 2)


@pytest.mark.parametrize("retries", [0, 1])
def test_a_step_that_was_cut_off_has_used_an_attempt(open_shop, file, tmp_path, retries):
    @action(timeout=100, retries=retries)
    def slow(ctx: Context):
        if ctx.attempt == 1:
            (tmp_path / "key").write_text(ctx.idempotency_key)
            (tmp_path / "pid").write_text(f"{os.getpid()}\n")
            time.sleep(100)
        return ctx.attempt, ctx.idempotency_key

    workflow = line({"slow": slow})
    open_shop(file).start(workflow, id="r")
    pid = pid_in(tmp_path / "pid")
    run = open_shop(file, workflow).find_run("r")
    assert not is_running(pid)
    if retries:
        assert run.result() == {"slow": (2, (tmp_path / "key").read_text())}
    else:
        with pytest.raises(WorkerCrashedError, match="no attempt left"):
            run.result()


def test_a_run_whose_agent_crashes_goes_on_for_those_who_wait(shop):
    ledger = Ledger()
    run = shop.start(line({"a": ledger.step("a"), "gate": Human("Go?"), "b": ledger.step("b")}))
    (request,), waiting, cell = run.wait().requests, run._query("result"), run._ref._cell
    run.snapshot()
    cell.notify(lambda: lifecycle.crash(cell, cell.generation, RuntimeError("crash")))
    until(lambda: cell.restarts)
    run.respond(request.id, "approved")
    assert (list(waiting.get(timeout=WAIT_LIMIT)), ledger) == (["a", "gate", "b"], ["a", "b"])


def test_a_run_that_hibernated_still_expires(open_shop, file, clock):
    shop = open_shop(file, idle_timeout=1)
    run, heard = shop.start(line({"gate": Human("Go?", timeout=60)})), Heard(shop, "tutela.run.succeeded")
    clock.advance(2)
    assert run._ref._entity.state is UNLOADED
    clock.advance(58)
    assert heard.next().data["run_id"] == run.id


def test_a_definition_that_still_fits_goes_on(open_shop, file):
    run = open_shop(file).start(line({"old": gives(1), "gate": Human("Go?"), "ship": gives("old")}), id="r")
    (request,) = run.wait().requests
    run = open_shop(file, line({"gate": Human("Sure?"), "new": gives(2), "ship": gives("new")})).find_run("r")
    run.respond(request.id, "approved")
    assert run.result() == {"old": 1, "gate": {"response": "approved", "data": None}, "new": 2, "ship": "new"}


def saga(first, gate="gate", node=None, **options):
    return line({"a": first, gate: node or Human("Go?")}, saga=True, **options)


@pytest.mark.parametrize(
    ("deployed", "reason"),
    [
        ([], "no workflow named 'line'"),
        ([saga(Ledger().step("a"), version=2)], "started with version 1"),
        ([saga(Ledger().step("a"), gate="renamed")], "at step 'gate'"),
        ([saga(Ledger().step("a"), node=gives())], "no longer has as a human"),
        ([saga(gives())], "no longer has its undo"),
    ],
)
def test_a_run_that_no_longer_fits_is_blocked_and_untouched(open_shop, file, clock, caplog, deployed, reason):
    workflow = saga(Ledger().step("a"))
    (request,) = open_shop(file).start(workflow, id="r", deadline=1000).wait().requests
    before = records(file)
    shop = open_shop(file, *deployed)
    (run,) = shop.runs(status="blocked")
    assert reason in run.wait().error.message
    for refused in (run.result, run.retry, lambda: run.respond(request.id, "approved")):
        with pytest.raises(RunBlockedError, match=reason):
            refused()
    assert (shop.runs(status="suspended"), records(file), caplog.text.count("is blocked")) == ([], before, 1)
    shop.start(workflow, id="another")
    run.respond(request.id, "approved")
    assert run.wait().status == "success"


def test_a_stored_signal_waits_for_a_blocked_run(open_shop, file, caplog):
    workflow, bank = line({"paid": Await("paid")}), Agent("bank")
    bank.on("pay")(lambda: Result(None, Emit(Signal("paid", 5), to=("line", "r"))))
    open_shop(file).start(workflow, id="r")
    shop = open_shop(file, line({"paid": Await("paid")}, version=2))
    shop.agent(bank).ask(Signal("pay"))
    until(lambda: "failed on signal 'paid'" in caplog.text)
    assert shop.start(workflow, id="r").result(WAIT_LIMIT) == {"paid": 5}


def test_a_finished_run_can_be_read_with_no_definition(open_shop, file):
    before = open_shop(file).start(line({"a": gives(1), "b": fails}), id="r").wait()
    assert open_shop(file).find_run("r").snapshot().to_dict() == before.to_dict()


def test_the_store_alone_describes_a_run_as_its_host_does(open_shop, file):
    shop, doing, undoing = open_shop(file), Hold(), Hold()
    nodes = {"a": Ledger().step("a", first=doing, undo_first=undoing), "gate": Human("Go?")}
    run, seen = shop.start(line(nodes, saga=True), mode="step"), []

    def compare():
        stored = shop._services.store.read(lambda database: database.load(run._ref._entity.key)).get()
        seen.append(describe(read_stored(run.id, stored)))
        assert seen[-1].to_dict() == run.snapshot().to_dict()

    for move in (run.wait, run.resume, lambda: (doing.let_go(), run.wait()), run.cancel):
        move()
        compare()
    undoing.let_go()
    run.wait()
    compare()
    assert [each.status for each in seen] == ["paused", "running", "suspended", "compensating", "cancelled"]


def test_a_record_that_cannot_be_read_is_an_error_and_is_left_alone(open_shop, file):
    workflow = line({"gate": Human("Go?")})
    open_shop(file).start(workflow, id="r")
    open_shop()
    sql(file, "UPDATE tutela_parts SET data = x'c1' WHERE kind = 'visit'")
    before, shop = records(file), open_shop(file, workflow)
    for use in (shop.find_run("r").result, lambda: shop.start(workflow, id="r")):
        with pytest.raises(StorageError, match="cannot be read"):
            use()
    assert ([run.id for run in shop.runs("blocked")], records(file)) == (["r"], before)


def test_what_cannot_be_stored_is_refused_and_changes_nothing(open_shop, file):
    shop, workflow = open_shop(file), line({"both": FanOut({"gate": Human("Go?"), "paid": Await("paid")})})
    run = shop.start(workflow)
    before = run.wait()
    for refused in (
        lambda: shop.start(workflow, {"x": object()}),
        lambda: run.respond(before.requests[0].id, "approved", {"x": object()}),
        lambda: run.send(Signal("paid", {"x": object()})),
    ):
        with pytest.raises(InvalidInputError, match=r"\['x'\]"):
            refused()
    assert (shop.runs(), run.snapshot()) == ([run], before)


@pytest.fixture
def failing_commits(monkeypatch):
    """Each entry fails one commit, "before" or "after" it has reached the disk."""
    commit, faults = Database.commit, []

    def faulty(database, change):
        fault = faults.pop() if faults else None
        if fault != "before":
            commit(database, change)
        if fault is not None:
            raise StorageError("the disk is full")

    monkeypatch.setattr(Database, "commit", faulty)
    monkeypatch.setattr("tutela.workflows.runtime.driver.RETRY_STORE_AFTER", 0.01)
    return faults


@pytest.mark.parametrize("faults", [["before"] * 3, ["after"]])
def test_a_step_that_finishes_while_commits_fail_is_kept(open_shop, file, failing_commits, faults):
    ledger, hold = Ledger(), Hold()
    run = open_shop(file).start(line({"a": ledger.step("a", first=hold), "b": ledger.step("b")}))
    waiting = run.wait(block=False)
    run.snapshot()
    failing_commits += faults
    hold.let_go()
    assert statuses(waiting.get(timeout=WAIT_LIMIT)) == {"a": "success", "b": "success"}
    assert (ledger, failing_commits) == (["a", "b"], [])


def test_a_run_goes_on_when_its_server_is_back(open_shop, postgres, postgres_url, caplog):
    ledger, hold = Ledger(), Hold()
    run = open_shop(postgres_url).start(line({"a": ledger.step("a", first=hold), "b": ledger.step("b")}))
    waiting = run.wait(block=False)
    run.snapshot()
    postgres.stop()
    try:
        hold.let_go()
        until(lambda: "cannot go on" in caplog.text)
        assert ledger == ["a"]
    finally:
        postgres.start()
    assert (waiting.get(timeout=WAIT_LIMIT).status, ledger) == ("success", ["a", "b"])


def test_an_answer_that_was_not_stored_can_be_given_again(open_shop, file, failing_commits):
    ledger = Ledger()
    run = open_shop(file).start(line({"gate": Human("Go?"), "ship": ledger.step("ship")}))
    (request,) = run.wait().requests
    failing_commits.append("before")
    with pytest.raises(StorageError, match="disk is full"):
        run.respond(request.id, "rejected")
    assert run.wait().requests == [request]
    run.respond(request.id, "approved")
    assert (run.wait().status, ledger) == ("success", ["ship"])


def test_a_run_that_cannot_be_stored_does_not_start(open_shop, file, failing_commits):
    ledger, shop = Ledger(), open_shop(file)
    for begin in (shop.start, shop.run):
        failing_commits.append("before")
        with pytest.raises(StorageError, match="disk is full"):
            begin(line({"a": ledger.step("a")}))
    assert (shop.runs(), ledger) == ([], [])
