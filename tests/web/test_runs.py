"""Runs and approvals."""

import pytest

from tests.waiting import until
from tests.web.serving import all_pages, ok, problem, send
from tests.web.shop import DEFINITIONS, parcel, refund, sums
from tutela import Dataflow, Instance


def settled(api, shop, run_id):
    shop.find_run(run_id).wait(20)
    return ok(api.get(f"/runs/{run_id}"))


def statuses(run):
    return {name: step["status"] for name, step in run["steps"].items()}


def test_a_run_is_started_stepped_and_resumed(api, shop):
    start = {"workflow": "sums", "params": {"number": 2}, "id": "a/b", "mode": "step"}
    run = ok(api.post("/runs", json=start), 201)
    assert (run["status"], run["held"]) == ("paused", 1)
    assert run["graph"] == {
        "nodes": [["double", "action"], ["invert", "action"]],
        "arrows": [["double", "ok", "invert"]],
    }
    ok(api.post("/runs/a%2Fb/step"))
    run = settled(api, shop, "a/b")
    assert statuses(run) == {"double": "success", "invert": "pending"}
    assert (run["steps"]["double"]["input"], run["steps"]["double"]["output"]) == ({"number": 2}, 4)
    assert statuses(ok(api.post("/runs", json=start), 201)) == statuses(run)
    assert ok(api.post("/runs/a%2Fb/resume"))["mode"] == "auto"
    assert settled(api, shop, "a/b")["result"] == {"invert": 0.25}


def test_a_run_is_paused_signalled_and_cancelled(api, shop):
    for run_id in ("arrives", "lost"):
        assert ok(api.post("/runs", json={"workflow": "parcel", "id": run_id}), 201)["status"] == "waiting"
    assert ok(api.post("/runs/lost/pause"))["mode"] == "step"
    assert ok(api.post("/runs/lost/cancel"))["status"] == "cancelled"
    arrived = {"type": "arrived", "data": {"at": "door"}}
    problem(api.post("/runs/arrives/signals", json=[arrived]), 400)
    assert ok(api.post("/runs/arrives/signals", json=arrived))["result"] == {"wait": {"at": "door"}}
    problem(api.post("/runs/lost/signals", json=arrived), 409)
    assert ok(api.post("/runs", json={"workflow": "parcel", "deadline": 0}), 201)["status"] == "timed_out"


def test_a_cancelled_run_is_retried(api):
    ok(api.post("/runs", json={"workflow": "parcel", "id": "lost"}), 201)
    assert "only one that failed" in problem(api.post("/runs/lost/retry"), 422)["detail"]
    ok(api.post("/runs/lost/cancel"))
    assert [run["undo_failed"] for run in ok(api.get("/runs"))["items"]] == [False]
    assert "no undo that failed" in problem(api.post("/runs/lost/retry_undo"), 422)["detail"]
    assert ok(api.post("/runs/lost/retry"))["status"] == "waiting"


def test_mistakes_start_no_run(api, shop):
    assert "did you mean 'sums'" in problem(api.post("/runs", json={"workflow": "sum"}), 404)["detail"]
    for mistake in ({"mode": "slow"}, {"deadline": -1}, {"params": [1]}, {"parms": {}}):
        assert next(iter(mistake)) in problem(api.post("/runs", json={"workflow": "sums", **mistake}), 422)["detail"]
    problem(api.post("/runs", json={"workflow": "sums", "id": ""}), 400)
    for verb in ("step", "pause", "resume", "cancel"):
        problem(api.post(f"/runs/none/{verb}"), 404)
    assert shop.runs() == []


def test_a_request_takes_one_valid_answer(api, shop):
    shop.start(refund, {"question": "Pay 40?"}, id="r").wait(20)
    (request,) = ok(api.get("/approvals"))["items"]
    assert (request["prompt"], request["workflow"], request["step"]) == ("Pay 40?", "refund", "gate")
    assert request["response_schema"]["required"] == ["amount"]
    assert ok(api.get("/runs/r"))["requests"] == [request]
    path, approval = f"/runs/r/approvals/{request['id']}", {"response": "approved", "data": {"amount": 40}}
    assert "'approved'" in problem(api.post(path, json={"response": "maybe"}), 422)["detail"]
    assert "amount" in problem(api.post(path, json={**approval, "data": {"amount": 0}}), 422)["detail"]
    assert ok(api.get("/overview"))["approvals"] == 1
    assert ok(api.post(path, json=approval))["result"]["gate"]["data"]["amount"] == 40
    ok(api.post(path, json=approval))
    assert problem(api.post(path, json={"response": "rejected"}), 409)["error"]["type"] == "RequestClosedError"
    assert (ok(api.get("/approvals"))["items"], ok(api.get("/overview"))["approvals"]) == ([], 0)


def test_the_request_of_an_agent_is_listed_and_answered_by_signal(api):
    ok(send(api, "desk/d", "claim"))
    (request,) = until(lambda: ok(api.get("/approvals"))["items"])
    assert (request["agent"], request["run_id"]) == ("desk", "d")
    ok(send(api, "desk/d", "run.respond", request_id=request["id"], response="approved", data={"amount": 5}))
    assert ok(api.get("/agents/desk/d"))["state"]["gate"]["response"] == "approved"


def test_runs_and_approvals_are_paged_filtered_and_counted(open_shop, any_storage):
    shop, api = open_shop(storage=any_storage)
    expected = {}
    for number in range(12):
        flow, params = [(sums, {"number": 1}), (sums, {"number": 0}), (refund, {})][number % 3]
        expected[f"r{number:02}"] = shop.start(flow, params, id=f"r{number:02}").wait(20).status
    if any_storage:
        assert shop.find_run("r05")._ref.hibernate()
    listed = all_pages(api, "/runs", limit=5)
    assert [(run["id"], run["status"]) for run in listed] == sorted(expected.items(), reverse=True)
    assert [run["workflow"] for run in listed[:3]] == ["refund", "sums", "sums"]
    assert [run["id"] for run in all_pages(api, "/runs", limit=2, status="failure")] == ["r10", "r07", "r04", "r01"]
    assert [run["id"] for run in all_pages(api, "/runs", limit=1, search="1")] == ["r11", "r10", "r01"]
    assert [request["run_id"] for request in all_pages(api, "/approvals", limit=3)] == ["r02", "r05", "r08", "r11"]
    overview = ok(api.get("/overview"))
    assert {status: n for status, n in overview["runs"].items() if n} == {"success": 4, "failure": 4, "suspended": 4}
    assert overview["approvals"] == 4
    problem(api.get("/runs?status=fine"), 400)


def test_a_blocked_run_is_shown_as_such_and_only_as_such(open_shop, tmp_path):
    gone = Dataflow("gone", {"wait": parcel})
    with Instance("shop", agents=[*DEFINITIONS, gone], storage=tmp_path / "store.db") as before:
        before.start(gone, {}, id="r").wait(20)
    _, api = open_shop(storage=tmp_path / "store.db")
    run = ok(api.get("/runs/r"))
    assert (run["status"], run["error"]["type"], run["graph"]) == ("blocked", "RunBlockedError", None)
    assert [len(ok(api.get("/runs", params={"status": each}))["items"]) for each in ("blocked", "waiting")] == [1, 0]
    assert {status: n for status, n in ok(api.get("/overview"))["runs"].items() if n} == {"blocked": 1}
    problem(api.post("/runs/r/step"), 409)


@pytest.mark.capped
def test_the_steps_of_a_large_run_are_paged(api, shop):
    shop.start(Dataflow("wide", {f"s{number}": sums.nodes["double"] for number in range(600)}), id="r")
    run = ok(api.get("/runs/r"))
    assert (run["step_count"], len(run["steps"]), run["graph"]) == (600, 500, None)
    assert list(ok(api.get("/runs/r?offset=598"))["steps"]) == ["s598", "s599"]
