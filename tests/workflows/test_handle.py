"""Starting, finding, waiting for and ending runs."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.waiting import WAIT_LIMIT, Heard, is_running, until
from tests.workflows.parts import Hold, Ledger, fails, gives, hangs, line, pid_in, statuses
from tutela import (
    ActorDeadError,
    Agent,
    Await,
    ConfigurationError,
    Emit,
    FanOut,
    Human,
    InvalidInputError,
    Result,
    RunEndedError,
    Signal,
    TaskCancelledError,
    Timeout,
)
from tutela.actors.ref import ActorRef
from tutela.core.codec import PLAIN
from tutela.durable.messages import Query
from tutela.workflows import snapshot

gated = line({"gate": Human("Go?")}, "gated")


def test_the_same_id_gives_the_same_run_from_any_thread(shop):
    ledger = Ledger()
    workflow = line({"a": ledger.step("a")})
    with ThreadPoolExecutor(4) as threads:
        runs = set(threads.map(lambda n: shop.start(workflow, {"n": n}, id="r"), range(8)))
    first = runs.pop().result()
    assert shop.start(workflow, {"n": 99}, id="r").result() == shop.find_run("r").result() == first
    assert (runs, ledger) == (set(), ["a"])


def test_runs_are_listed_by_status(shop):
    for name, node in {"won": gives(), "lost": fails, "asked": Human("Go?")}.items():
        shop.start(line({"a": node}, name), id=name).wait()
    listed = {
        status: [run.id for run in shop.runs(status)] for status in ("success", "failure", "suspended", "blocked")
    }
    assert listed == {"success": ["won"], "failure": ["lost"], "suspended": ["asked"], "blocked": []}
    assert (len(shop.runs()), shop.agents()) == (3, [])


@pytest.mark.parametrize("options", [{"id": ""}, {"id": "a\0"}, {"id": 5}, {"deadline": -1}, {"mode": "fast"}])
def test_a_bad_option_starts_no_run(shop, options):
    with pytest.raises(ConfigurationError, match=next(iter(options))):
        shop.start(gated, **options)
    assert shop.runs() == []


def test_running_out_of_time_kills_nothing(shop):
    hold = Hold()
    run = shop.start(line({"a": Ledger().step("a", first=hold)}))
    for wait in (run.wait, run.result):
        for timeout in (0, 0.01):
            with pytest.raises(Timeout, match="still going"):
                wait(timeout)
    hold.let_go()
    assert run.result() == run.result(0) == run.wait(0).result == {"a": {"did": "a"}}


def test_cancel_kills_what_runs_and_closes_requests(open_shop, tmp_path):
    workflow = line({"fan": FanOut({"slow": hangs, "gate": Human("Go?")}), "next": gives()})
    run = open_shop().start(workflow, {"pid_file": str(tmp_path / "pid")})
    pid = pid_in(tmp_path / "pid")
    run.cancel()
    with pytest.raises(TaskCancelledError):
        run.result()
    assert (run.status, set(statuses(run.snapshot()).values()), run.snapshot().requests) == (
        "cancelled",
        {"cancelled"},
        [],
    )
    assert not is_running(pid)


def test_cancel_after_the_end_changes_nothing(shop):
    run = shop.start(line({"a": gives(1)}))
    ended = run.wait()
    run.cancel()
    assert run.snapshot() == ended


def test_cancelling_a_submitted_workflow_cancels_its_run(open_shop, tmp_path):
    shop = open_shop()
    task = shop.submit(line({"slow": hangs}), {"pid_file": str(tmp_path / "pid")})
    pid = pid_in(tmp_path / "pid")
    task.cancel()
    with pytest.raises(TaskCancelledError):
        task.result()
    assert [run.status for run in shop.runs()] == ["cancelled"]
    assert not is_running(pid)


def test_a_deleted_run_is_gone_and_its_id_is_free(shop):
    run = shop.start(gated, id="r")
    (old,) = run.wait().requests
    run.delete()
    assert (shop.find_run("r"), shop.runs()) == (None, [])
    with pytest.raises(RunEndedError, match="no run 'r'"):
        run.result()
    again = shop.start(gated, id="r")
    with pytest.raises(InvalidInputError, match="has no request"):
        again.respond(old.id, "approved")


def test_closing_the_instance_wakes_those_who_wait(shop):
    run = shop.start(gated)

    async def wait_through_the_close():
        waiting = asyncio.ensure_future(run)
        await asyncio.sleep(0)
        await run.snapshot(block=False)
        await asyncio.to_thread(shop.close)
        await asyncio.wait_for(waiting, WAIT_LIMIT)

    with pytest.raises(ActorDeadError):
        asyncio.run(wait_through_the_close())


def test_a_run_can_be_driven_from_an_event_loop(shop):
    hold = Hold()
    run = shop.start(line({"a": Ledger().step("a", first=hold), "gate": Human("Go?"), "paid": Await("paid")}))

    async def drive():
        with pytest.raises(Timeout):
            await run.wait(0.01, block=False)
        asyncio.get_running_loop().call_soon(hold.let_go)  # only a loop that is free lets the step finish
        (request,) = (await run.wait(block=False)).requests
        with pytest.raises(InvalidInputError):
            await run.respond(request.id, "maybe", block=False)
        assert await run.respond(request.id, "approved", block=False) is None
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(run, 0.01)
        await run.send(Signal("paid", 5), block=False)
        return await run

    assert asyncio.run(drive())["paid"] == 5


def test_a_run_answers_another_process_in_plain_data(open_shop, tmp_path):
    workflow = line(
        {"fan": FanOut({"a": fails, "b": gives((1, 2))}, on_error="collect_partial", timeout=0), "gate": gated}
    )
    run = open_shop(tmp_path / "shop.db").start(workflow)
    seen = snapshot.read(PLAIN.decode(PLAIN.encode(ActorRef.ask(run._ref, Query("wait", remote=True)))))
    assert seen.to_dict() == run.snapshot().to_dict()
    assert (seen.steps["fan.a"].error.type, seen.steps["fan.b"].output) == ("ActionError", (1, 2))


def test_an_agent_can_signal_a_run_and_makes_none_by_mistake(shop, caplog):
    workflow, bank = line({"paid": Await("paid")}, "order"), Agent("bank")

    @bank.on("pay")
    def pay(order):
        return Result(None, Emit(Signal("paid", 5), to=("order", order)))

    run = shop.start(workflow, id="o1")
    for order in ("missing", "o1"):
        shop.agent(bank).ask(Signal("pay", {"order": order}))
    assert run.result() == {"paid": 5}
    until(lambda: "there is no run 'missing'" in caplog.text)
    assert shop.runs() == [run]


def test_the_events_of_a_run_come_in_order(shop):
    heard = Heard(shop, "tutela.run.*")
    run = shop.start(gated)
    run.respond(run.wait().requests[0], "approved")
    expected = ["started", "step_started", "suspended", "resumed", "step_finished", "succeeded"]
    events = [heard.next() for _ in expected]
    assert [event.type.removeprefix("tutela.run.") for event in events] == expected
    assert {(event.data["run_id"], event.data["trace_id"]) for event in events} == {(run.id, run.snapshot().trace_id)}


def test_finished_runs_leave_the_tree(shop):
    shop.run(line({"a": gives()}))
    until(lambda: not any(node.kind == "agent" for node in shop.tree().walk()))
