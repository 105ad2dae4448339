"""CloudEvents over HTTP, with the official SDK as the client."""

import gzip
import json
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import pytest
from cloudevents.core.bindings.http import to_binary_event, to_structured_event
from cloudevents.core.v1.event import CloudEvent
from cloudevents.v1 import conversion as older_sdk
from cloudevents.v1.http import CloudEvent as OlderEvent

from tests.waiting import WAIT_LIMIT, until
from tests.web.serving import ok, problem, raw_request, send, serving
from tutela import Agent, Signal
from tutela.durable.actor import DurableActor

BATCH = {"Content-Type": "application/cloudevents-batch+json"}
STRUCTURED = {"Content-Type": "application/cloudevents+json; charset=utf-8"}
BINARY = {"ce-type": "add", "Content-Type": "application/json"}
C1 = "/agents/counter/c1/signals"


def event(signal_type, data, **attributes):
    return CloudEvent({"type": signal_type, "source": "/till", "specversion": "1.0", "id": "e1", **attributes}, data)


def post(api, path, message):
    return api.post(path, headers=message.headers, content=message.body)


def batch(*events):
    return b"[" + b",".join(to_structured_event(each).body for each in events) + b"]"


@pytest.mark.parametrize("encode", [to_structured_event, to_binary_event])
def test_an_event_arrives_whole_and_is_answered_with_the_new_state(api, shop, encode):
    assert ok(post(api, C1, encode(event("add", {"by": 2})))) == {"count": 2}
    assert shop.agent("counter", "c1").state().count == 2
    attributes = {"subject": 'caf\u00e9 "50%" \U0001f600', "datacontenttype": "application/json", "tenant": "a b"}
    sent = event("note", {"list": [1, None]}, time=datetime(2030, 1, 2, tzinfo=UTC), **attributes)
    state = ok(post(api, "/agents/notes/n/signals", encode(sent)))
    assert state["data"] == {"list": [1, None]}
    expected = {**attributes, "id": "e1", "source": "/till", "time": "2030-01-02T00:00:00Z"}
    assert expected.items() <= state["event"].items()

    for data, content_type in [(b"\x00\xff{", "application/octet-stream"), ("gr\u00fc\u00df", "text/plain")]:
        ok(post(api, "/agents/notes/n/signals", encode(event("note", data, datacontenttype=content_type))))
        assert shop.agent("notes", "n").state().data == data


def test_the_older_sdk_is_understood_too(api):
    for count, encode in enumerate([older_sdk.to_binary, older_sdk.to_structured], 1):
        headers, body = encode(OlderEvent({"type": "add", "source": "/till"}, {"by": 3}))
        assert ok(api.post(C1, headers=headers, content=body)) == {"count": 3 * count}


def test_json_as_windows_saves_it_is_read(api):
    for count, encoding in enumerate(["utf-8-sig", "utf-16", "utf-16-le"], 1):
        assert ok(api.post(C1, headers=STRUCTURED, content='{"type": "add"}\r\n'.encode(encoding))) == {"count": count}


def test_a_batch_runs_in_order_and_stops_at_the_first_failure(api):
    one, ten = event("add", {"by": 1}), event("add", {"by": 10})
    assert ok(api.post(C1, headers=BATCH, content=batch(one, ten))) == {"count": 11}
    failed = problem(api.post(C1, headers=BATCH, content=batch(one, event("fail", {}), ten)), 500)
    assert (failed["index"], failed["error"]["type"]) == (1, "ActionError")
    malformed = problem(api.post(C1, headers=BATCH, content=b'[{"type": "add"}, {"data": 1}]'), 400)
    assert malformed["index"] == 1
    assert ok(api.post(C1, headers=BATCH, content=b"[]")) == {"count": 12}


def test_no_signal_is_lost_between_clients(api):
    with ThreadPoolExecutor(8) as pool:
        counts = list(pool.map(lambda _: ok(send(api, "counter/c1", "add"))["count"], range(80)))
    assert sorted(counts) == list(range(1, 81))


def test_an_id_may_hold_anything_that_an_id_can(api, shop):
    ok(send(api, "counter/a%2Fb%20%3F%23%C3%A9%0A%25/signals", "add"))
    assert [ref.id for ref in shop.agents()] == ["a/b ?#\u00e9\n%/signals"]
    assert ok(api.get("/agents/counter/a%2Fb%20%3F%23%C3%A9%0A%25%2Fsignals"))["state"] == {"count": 1}
    assert "NUL" in problem(send(api, "counter/a%00", "add"), 400)["detail"]
    assert "1000" in problem(send(api, "counter/" + "a" * 1001, "add"), 400)["detail"]


def test_values_that_json_lacks_still_give_json(api, shop):
    shop.agent("notes", "n").ask(Signal("note", ["\ud800\x00", float("nan"), 2**70]))
    assert ok(api.get("/agents/notes/n"))["state"]["data"] == ["\ud800\x00", "nan", 2**70]
    assert "nan" in ok(api.get("/agents"))["items"][0]["preview"]


def test_each_failure_has_its_status(api, shop):
    assert "did you mean 'counter'" in problem(send(api, "countr/c1", "add"), 404)["detail"]
    for not_an_agent in ("tutela.run", "refund"):
        problem(send(api, f"{not_an_agent}/c1", "run.cancel"), 404)
    assert problem(send(api, "counter/c1", "subtract"), 422)["error"]["type"] == "NoRouteError"
    assert "by" in problem(send(api, "counter/c1", "add", by="many"), 422)["error"]["details"]["fields"]
    assert "no luck" in problem(send(api, "counter/c1", "fail"), 500)["detail"]
    assert problem(send(api, "counter/c1", "overrun"), 504)["error"]["type"] == "ActionTimeoutError"
    problem(api.get("/nowhere"), 404)
    problem(api.delete("/tree"), 405)
    assert "limit" in problem(api.get("/agents?limit=0"), 400)["detail"]
    assert ok(api.get("/agents/counter/c1"))["state"] == {"count": 0}
    shop.close(0)
    problem(send(api, "counter/c1", "add"), 503)
    problem(api.get("/healthz"), 503)


def test_a_full_mailbox_is_429_and_a_waiting_request_holds_up_no_other(open_shop, monkeypatch):
    monkeypatch.setattr(DurableActor, "mailbox_size", 1)
    entered, release, slow = threading.Event(), threading.Event(), Agent("slow")

    @slow.on("wait", timeout=0)
    def wait():
        entered.set()
        release.wait(WAIT_LIMIT)

    _, api = open_shop(slow)
    with ThreadPoolExecutor() as pool:
        running = pool.submit(send, api, "slow/s", "wait")
        assert entered.wait(WAIT_LIMIT)
        queued = pool.submit(send, api, "slow/s", "wait")
        until(lambda: ok(api.get("/agents/slow/s"))["mailbox"] == 1)
        refused = send(api, "slow/s", "wait")
        assert ok(send(api, "counter/c1", "add")) == {"count": 1}
        release.set()
    assert problem(refused, 429)["error"]["type"] == "MailboxFullError"
    assert refused.headers["retry-after"] == "1"
    assert ok(running.result()) == ok(queued.result()) == {}


def nested(levels):
    return b"[" * levels + b"]" * levels


BAD_BODIES = [
    (STRUCTURED, b"", 400, "not valid JSON"),
    (STRUCTURED, b'{"type": "add"', 400, "not valid JSON"),
    (STRUCTURED, b'{"type": "\xff"}', 400, "not valid JSON"),
    (STRUCTURED, b'{"type": "add", "data": {"by": NaN}}', 400, "not a finite number"),
    (STRUCTURED, b'{"type": "add", "data": {"by": 1e999}}', 400, "not a finite number"),
    (STRUCTURED, b'{"type": "add", "data": {"by": ' + b"9" * 500_000 + b"}}", 400, "digits"),
    (STRUCTURED, b'[{"type": "add"}]', 400, "must be a JSON object"),
    (STRUCTURED, b'{"data": {}}', 400, "needs a 'type'"),
    (STRUCTURED, b'{"type": "add", "specversion": "0.3"}', 400, "specversion"),
    (STRUCTURED, b'{"type": "add", "time": "noon"}', 400, "'time'"),
    (STRUCTURED, b'{"type": "add", "data": ' + nested(100) + b"}", 400, "nested more than 100"),
    (STRUCTURED, b"[" * 1_000_000, 400, "nested more than 100"),
    (STRUCTURED, b" " * (2**20 + 1), 413, "1,048,576 bytes"),
    (BATCH, b'{"type": "add"}', 400, "must be a JSON array"),
    (BINARY, b"{by: 1}", 400, "not valid JSON"),
    (BINARY, nested(101), 400, "nested more than 100"),
    ({"ce-id": "1"}, b"", 400, "needs a 'type'"),
    ({**BINARY, "ce-subject": "%C0%A0"}, b"{}", 400, "ce-subject"),
    ({**BINARY, "ce-data": "1"}, b"", 400, "the data is the body"),
    ({**BINARY, "Content-Type": "text/plain; charset=zlib"}, b"x", 400, "charset"),
    ({**BINARY, "Content-Encoding": "gzip"}, gzip.compress(b"{}"), 415, "compressed"),
    ({"Content-Type": "text/plain"}, b'{"type": "add"}', 415, "text/plain"),
    ({"Content-Type": "application/cloudevents+avro", "ce-type": "add"}, b"", 415, "avro"),
]


def test_a_bad_body_is_refused_with_its_cause_and_starts_nothing(api, shop):
    for headers, body, status, cause in BAD_BODIES:
        detail = problem(api.post(C1, headers=headers, content=body), status)["detail"]
        assert cause in detail and len(detail) < 400, body[:60]
    for body, status in [(b"{", 400), (b"[]", 400), (nested(101), 400), (b" " * (2**20 + 1), 413), (b"{}", 422)]:
        for path in ("/runs", "/runs/r/approvals/1"):
            problem(api.post(path, content=body), status)
    assert shop.agents() == shop.runs() == []
    deepest = ok(api.post("/agents/notes/n/signals", headers={**BINARY, "ce-type": "note"}, content=nested(100)))
    assert deepest["data"] == json.loads(nested(100))


def test_a_body_over_the_limit_is_refused_before_its_end(shop):
    with serving(shop, max_body=100) as api:
        exactly = b'{"type": "add"}'.ljust(100)
        assert ok(api.post(C1, headers=STRUCTURED, content=iter([exactly[:9], exactly[9:]]))) == {"count": 1}
        with raw_request(api, f"POST {C1}", "Content-Length: 101") as never_sent:
            assert never_sent.recv(4096).startswith(b"HTTP/1.1 413")
        with raw_request(api, f"POST {C1}", "Transfer-Encoding: chunked") as never_ending:
            never_ending.sendall((b"40\r\n" + b" " * 64 + b"\r\n") * 2)
            assert never_ending.recv(4096).startswith(b"HTTP/1.1 413")
