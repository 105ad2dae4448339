"""A store that is shared with another process, or is down."""

import os

from tests.durable.sharing import peer as program
from tests.waiting import until
from tests.web.serving import ok, problem, send, serving
from tutela import Instance


def test_what_another_process_owns_is_listed_signalled_and_answered(tmp_path, monkeypatch):
    monkeypatch.setenv("JOURNAL", os.devnull)
    url = f"sqlite:///{tmp_path / 'store.db'}"
    peer = program.Peer(url)
    try:
        peer("shop.agent(counter, 'c').ask(item(1)) and None")
        assert peer("shop.start(release, {}, id='r').wait().status") == "suspended"
        with Instance("shop", storage=url, agents=program.AGENTS) as shop, serving(shop) as api:
            assert [(each["id"], each["status"]) for each in ok(api.get("/agents"))["items"]] == [("c", "stored")]
            state = ok(send(api, "counter/c", "add", item=2))
            assert state == ok(api.get("/agents/counter/c"))["state"] == peer("shop.agent(counter, 'c').state()")
            assert ok(api.get("/runs/r"))["graph"] is not None
            (request,) = ok(api.get("/approvals"))["items"]
            assert ok(api.get("/overview"))["approvals"] == 1
            ok(api.post(f"/runs/r/approvals/{request['id']}", json={"response": "approved"}))
            assert until(lambda: ok(api.get("/runs/r"))["result"])["deploy"] == {"pid": peer.pid}
            assert [run["status"] for run in ok(api.get("/runs"))["items"]] == ["success"]
    finally:
        peer.kill()


def test_while_the_store_is_down_the_overview_and_the_tree_say_so_and_go_on(open_shop, postgres, postgres_url):
    _, api = open_shop(storage=postgres_url)
    ok(send(api, "counter/c", "add"))
    postgres.stop()
    try:
        assert problem(send(api, "counter/c", "add"), 503)["error"]["type"] == "StorageError"
        problem(api.get("/runs"), 503)
        overview = ok(api.get("/overview"))
        assert overview["storage_error"] and overview["agents"]["counter"] == 1
        assert ok(api.get("/tree"))["status"] == "running"
        until(lambda: api.get("/healthz").status_code == 503)
    finally:
        postgres.start()
    until(lambda: api.get("/healthz").status_code == 200 and ok(api.get("/overview"))["storage_error"] is None)
    assert ok(send(api, "counter/c", "add")) == {"count": 2}
