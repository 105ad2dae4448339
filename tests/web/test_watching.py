"""Listings, the tree, failures, metrics and the OpenAPI document."""

import json
import os
import re
import sqlite3
from datetime import UTC, datetime

import pytest
from prometheus_client.parser import text_string_to_metric_families
from pydantic import TypeAdapter

from tests.waiting import is_running, until
from tests.web.serving import all_pages, ok, problem, send
from tests.web.shop import Fragile, counter, refund, sums
from tutela import Child, Signal, Supervisor
from tutela.inspection import monitor, schemas, tree
from tutela.testing import ManualClock


def walk(node):
    return [node, *(each for child in node["children"] for each in walk(child))]


def test_agents_are_paged_in_one_order_wherever_they_are(open_shop, any_storage):
    shop, api = open_shop(storage=any_storage)
    ids = ["a", "B", "a b", "_", "%", "\u00e9", "Z/9", "10", "9", "\U0001f600", "\uff5a"]
    for position, agent_id in enumerate(ids):
        ref = shop.agent(counter, agent_id)
        if position % 3:  # the others have never been stored
            ref.ask(Signal("add", {"by": position}))
        if position % 3 == 2:
            ref.hibernate()
    shop.agent("notes", "n")
    awake = {ref.id for ref in shop.agents()}
    listed = all_pages(api, "/agents", limit=3)
    assert [(each["agent"], each["id"]) for each in listed] == [*(("counter", i) for i in sorted(ids)), ("notes", "n")]
    counts = {each["id"]: json.loads(each["preview"])["count"] for each in listed[:-1]}
    assert counts == {agent_id: position if position % 3 else 0 for position, agent_id in enumerate(ids)}
    assert {each["id"] for each in listed if each["status"] != "stored"} == awake
    assert [each["id"] for each in all_pages(api, "/agents", limit=1, search="9")] == ["9", "Z/9"]
    assert [each["id"] for each in all_pages(api, "/agents", limit=1, search="%")] == ["%"]
    assert [each["id"] for each in all_pages(api, "/agents", limit=9, agent="notes")] == ["n"]
    assert ok(api.get("/agents/counter/a b"))["state"] == {"count": 2}
    problem(api.get("/agents/counter/none"), 404)
    problem(api.get("/agents?search=%00"), 400)
    assert {ref.id for ref in shop.agents()} == awake
    for agent_id in ids[::3]:
        shop.agent(counter, agent_id).ask(Signal("add"))
    assert ok(api.get("/overview"))["agents"] == {"counter": len(ids), "desk": 0, "notes": 1}


def test_an_agent_shows_its_next_tick_and_only_a_glance_of_a_large_state(open_shop):
    shop, api = open_shop(clock=ManualClock(datetime(2030, 1, 1, tzinfo=UTC)))
    shop.agent("notes", "n").ask(Signal("note", list(range(10_000))))
    (listed,) = ok(api.get("/agents"))["items"]
    (job,) = listed["jobs"]
    assert (job["schedule"], job["next_at"]) == ("0 6 * * * (Asia/Tokyo)", "2030-01-02T06:00:00+09:00")
    assert listed["preview"].startswith('{"data": [0, 1, 2, 3, 4, 5, 6, 7, "..."]')
    assert len(ok(api.get("/agents/notes/n"))["state"]["data"]) == 10_000


def test_an_unreadable_record_does_not_hide_its_neighbours(open_shop, tmp_path):
    shop, api = open_shop(storage=tmp_path / "store.db")
    for agent_id in "ab":
        ok(send(api, f"counter/{agent_id}", "add"))
        shop.agent(counter, agent_id).hibernate()
    with (connection := sqlite3.connect(tmp_path / "store.db")):
        connection.execute("UPDATE tutela_agents SET state = x'c1' WHERE id = 'a'")
    connection.close()
    bad, good = ok(api.get("/agents"))["items"]
    assert (bad["status"], bad["error"]["type"], good["preview"]) == ("unreadable", "StorageError", '{"count": 1}')


def test_the_tree_is_the_instances_own_with_cpu_and_memory(api, shop):
    shop.spawn(Supervisor([Child(Fragile, name="fragile")], name="top"))
    shop.find("top/fragile").tell("ouch")
    for _ in range(3):
        shop.agent(counter, "c").tell(Signal("hang"))
    until(
        lambda: (
            {"task", "worker"} <= {node.kind for node in shop.tree().walk() if node.pid and node.status != "starting"}
        )
    )
    fields = ("name", "kind", "status", "restarts", "mailbox")

    def shown():
        nodes = walk(ok(api.get("/tree")))
        expected = [[getattr(node, name) for name in fields] for node in shop.tree().walk()]
        return [[node[name] for name in fields] for node in nodes] == expected and {n["path"]: n for n in nodes}

    until(lambda: ok(api.get("/tree?path=top/fragile"))["restarts"] == 1)
    nodes = until(shown)
    task, host = nodes["agents/counter/c/hang"], nodes[""]
    (worker,) = [node for node in nodes.values() if node["kind"] == "worker" and node["pid"] == task["pid"]]
    assert is_running(worker["pid"]) and worker["memory"] > 2**20 and worker["cpu"] >= 0
    assert (host["pid"], nodes["agents/counter/c"]["mailbox"]) == (os.getpid(), 2)
    assert ok(api.get("/overview"))["workers"]["busy"] == 1
    shop.close(0)


@pytest.mark.capped
def test_the_tree_is_paged_ordered_and_bounded(api, shop, monkeypatch):
    shop.spawn(Supervisor([Child(Fragile, name=f"f{number}") for number in range(30)], name="top"))
    shop.find("top/f17").tell("ouch")

    def names(**params):
        top = ok(api.get("/tree", params={"path": "top", **params}))
        assert top["child_count"] == 30
        return [child["name"] for child in top["children"]]

    assert names(limit=2) == ["f0", "f1"]
    assert names(offset=28) == ["f28", "f29"]
    assert names(depth=0) == []
    until(lambda: names(order="restarts", limit=2) == ["f17", "f0"])
    monkeypatch.setattr(tree, "MAX_NODES", 10)
    assert len(walk(ok(api.get("/tree")))) == 11
    problem(api.get("/tree?path=top/none"), 404)


def test_each_failure_is_listed_once_with_its_traceback(api, shop):
    problem(send(api, "counter/c", "fail", message="first"), 500)
    shop.start(sums, {"number": 0}, id="r").wait(20)
    shop.spawn(Child(Fragile, name="fragile")).tell("third")
    until(lambda: ok(api.get("/failures"))["items"][0]["kind"] == "actor")
    crash, run, turn = all_pages(api, "/failures", limit=2)
    assert turn["about"] == {"agent": "counter", "id": "c", "signal": "fail", "action": "fail", "attempt": "1"}
    assert "raise ValueError(message)" in turn["traceback"]
    assert (run["about"]["run_id"], "1 / double" in run["traceback"]) == ("r", True)
    assert (crash["error"]["type"], crash["error"]["message"]) == ("RuntimeError", "third")
    assert "raise RuntimeError(message)" in crash["traceback"]


@pytest.mark.capped
def test_a_flood_of_failures_is_counted_but_not_kept(api, shop):
    for _ in range(monitor.KEPT_FAILURES + 50):
        shop.publish(Signal("tutela.action.failed", {"action": "a", "error": {"type": "E", "message": "x" * 10_000}}))
    shop.publish(Signal("tutela.action.failed", "not a report"))
    kept = all_pages(api, "/failures", limit=500)
    assert (len(kept), len(kept[0]["error"]["message"])) == (monitor.KEPT_FAILURES, 2000)
    assert ok(api.get("/overview"))["failures"]["action"] == monitor.KEPT_FAILURES + 50


def test_watching_leaves_the_reports_of_the_hot_paths_off(api, shop):
    ok(api.get("/overview"))
    assert not shop._runtime.bus.listening


def test_throughput_is_sampled_and_exported(api):
    for signal_type in ("add", "add", "fail"):
        send(api, "counter/c", signal_type)
    families = text_string_to_metric_families(api.get("/metrics").text)
    samples = [sample for family in families for sample in family.samples]
    assert {sample.labels.pop("tutela_instance") for sample in samples} == {"shop"}
    values = {(sample.name, *sample.labels.values()): sample.value for sample in samples}
    assert values["tutela_turns_total",] == values["tutela_attempts_total",] == 3
    assert values["tutela_failures_total", "agent"] == values["tutela_agents", "counter"] == 1
    busy = until(lambda: [sample for sample in ok(api.get("/overview"))["samples"] if sample["failures"]])
    assert busy[0]["time"] not in [
        each["time"] for each in ok(api.get(f"/overview?since={busy[0]['time']}"))["samples"]
    ]


def test_answers_have_the_shapes_that_the_document_promises(api, shop):
    send(api, "notes/n", "note")
    send(api, "counter/c", "fail")
    shop.start(refund, id="r").wait(20)
    document = ok(api.get("/openapi.json"))
    assert set(re.findall(r'"#/components/schemas/([^"]+)"', json.dumps(document))) <= {
        *document["components"]["schemas"]
    }
    assert (document["security"], document["paths"]["/healthz"]["get"]["security"]) == ([{"token": []}], [])
    assert (
        "application/cloudevents+json"
        in document["paths"]["/agents/{agent}/{id}/signals"]["post"]["requestBody"]["content"]
    )
    for path, shape in {
        "/agents": schemas.Page[schemas.AgentSummary],
        "/agents/notes/n": schemas.AgentDetail,
        "/runs": schemas.Page[schemas.RunSummary],
        "/runs/r": schemas.RunDetail,
        "/approvals": schemas.Page[schemas.Approval],
        "/failures": schemas.Page[schemas.Failure],
        "/workflows": list[schemas.WorkflowSummary],
        "/tree": schemas.Node,
        "/overview": schemas.Overview,
    }.items():
        answer = api.get(path)
        assert TypeAdapter(shape).validate_json(answer.text, strict=True) and '"items": []' not in answer.text, path


def test_an_actor_in_a_process_of_its_own_shows_that_process(api, shop):
    shop.spawn(Child(Fragile, name="apart", process=True))
    node = ok(api.get("/tree?path=apart"))
    assert node["pid"] != os.getpid() and is_running(node["pid"]) and node["memory"] > 2**20
