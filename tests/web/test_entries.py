"""Streams, queued tasks and the counts of queues, over HTTP."""

import contextlib
import json

import pytest
from pydantic import TypeAdapter

from tests.streams.actions import count, counting, jobs
from tests.waiting import WAIT_LIMIT, until
from tests.web.serving import ok, problem
from tutela.inspection import schemas
from tutela.web import stream


@contextlib.contextmanager
def following(api, path, **options):
    """Yield each event's first line and its data."""
    with api.stream("GET", path, **options) as response:
        assert response.headers["content-type"] == "text/event-stream"
        lines = (line for line in response.iter_lines() if line and not line.startswith(":"))
        yield ((line, json.loads(next(lines).removeprefix("data: "))) for line in lines)


def entries_and_end(events):
    return [(name, data.get("data", data)) for name, data in events if name != "event: progress"]


@pytest.mark.parametrize("kind", [pytest.param("runs", marks=pytest.mark.system), "tasks"])
def test_a_stream_is_followed_live_and_resumed(open_shop, any_storage, tmp_path, kind):
    shop, api = open_shop(counting, queues=[jobs], storage=any_storage)
    params, step = {"to": 2, "gate": str(tmp_path / "gate")}, "first" if kind == "runs" else None
    path = f"/{kind}/{(shop.start(counting, params) if step else shop.enqueue(count, params)).id}/stream"
    wanted = [
        ("id: 2", {"data": 1, "step": step, "attempt": 1, "number": 2}),
        ("event: progress", {"step": step, "done": 2, "total": 2, "message": "counting"}),
    ]
    with following(api, path) as events:
        while wanted:
            if (event := next(events)) in wanted:
                wanted.remove(event)
    assert [each["data"] for each in ok(api.get(path, params={"format": "json", "after": 1}))["items"]] == [1]
    (tmp_path / "gate").touch()
    later = [("id: 4", "try 1"), ("id: 5", "try 2")] if step else []
    with following(api, path, params={"after": 1}, headers={"Last-Event-ID": "2"}) as events:
        assert entries_and_end(events) == [("id: 3", "last"), *later, ("event: end", {"status": "success"})]
    assert "Last-Event-ID" in problem(api.get(path, headers={"Last-Event-ID": "-1"}), 400)["detail"]


def test_a_deleted_task_ends_its_stream_with_an_error_and_a_reader_frees_its_place(open_shop, monkeypatch):
    shop, api = open_shop(queues=[jobs])
    path = f"/tasks/{shop.enqueue(count, delay=1000).id}/stream"
    monkeypatch.setattr(stream, "MAX_STREAMS", 1)
    with following(api, path):
        problem(api.get(path), 429)

    def is_served():
        with api.stream("GET", path) as response:
            if response.status_code == 200:
                shop.queue(jobs).purge()
                return response.read().decode()
        return None

    assert "event: error\ndata: " in (text := until(is_served)) and "there is no task" in text


def test_a_run_whose_id_ends_like_the_route_can_still_be_read(open_shop):
    shop, api = open_shop(counting)
    shop.start(counting, id="a/stream", mode="step")
    assert list(ok(api.get("/runs/a/stream?offset=1"))["steps"]) == ["second"]
    shop.start(counting, id="a", mode="step")
    assert ok(api.get("/runs/a%2Fstream"))["id"] == "a/stream"
    problem(api.get("/runs/a%2Fstream?limit=0"), 400)
    for path in ("/runs/b/stream", "/tasks/b", "/tasks/b/stream"):
        problem(api.get(path), 404)
    assert ok(api.get("/queues")) == []


@pytest.mark.system
def test_tasks_and_counts_are_read(open_shop, any_storage):
    shop, api = open_shop(queues=[jobs], storage=any_storage)
    (task := shop.enqueue(count, {"to": 2})).result(WAIT_LIMIT)
    shop.queue(jobs).pause()
    shop.enqueue(count)
    shown = TypeAdapter(schemas.TaskDetail).validate_json(api.get(f"/tasks/{task.id}").text, strict=True)
    assert (shown["status"], shown["result"], shown["progress"]["done"]) == ("success", {"counted": 2}, 2)
    counts = {"queued": 1, "running": 0, "success": 1, "failure": 0, "cancelled": 0, "expired": 0}
    assert ok(api.get("/queues")) == [{"name": "jobs", "paused": True, "counts": counts}]
    metrics = api.get("/metrics").text
    assert 'tutela_queue_tasks{queue="jobs",status="queued",tutela_instance="shop"} 1.0' in metrics
    assert 'tutela_queue_paused{queue="jobs",tutela_instance="shop"} 1.0' in metrics
