"""A signal's data is applied or refused, and never acknowledged and ignored."""

import base64

from tutela import Agent, Context

till = Agent("till")
URL, BODY = "/agents/till/a/signals", b'{"by": 50}'
ENCODED = base64.b64encode(BODY).decode()


@till.on("add", timeout=0)
def add(ctx: Context, by: int = 1) -> dict:
    return {"count": ctx.state.get("count", 0) + by}


@till.on("upload", timeout=0)
def upload(ctx: Context, limit: int = 3) -> dict:
    return {"text": ctx.signal.data[:limit]}


def binary(content_type, body=BODY, type="add"):
    return {"content": body, "headers": {"ce-type": type, "content-type": content_type}}


def test_json_is_applied_however_it_is_wrapped(open_shop):
    _, api = open_shop(till)
    event = {"type": "add", "datacontenttype": "application/json; charset=utf-8", "data_base64": ENCODED}
    assert api.post(URL, json=event).json() == {"count": 50}
    assert api.post(URL, **binary("application/x-www-form-urlencoded")).json() == {"count": 100}
    assert api.post(URL, **binary("text/plain", b"abcd", "upload")).json()["text"] == "abc"


def test_data_that_would_be_ignored_is_refused(open_shop):
    shop, api = open_shop(till)
    for request in [
        binary("text/plain"),
        binary("application/octet-stream"),
        binary("application/x-www-form-urlencoded", b"by=50"),
        {"json": {"type": "add", "data_base64": ENCODED}},
        {"json": {"type": "add", "data": BODY.decode()}},
        {"json": {"type": "add", "data": [50]}},
        {"json": {"type": "add", "data": 0}},
        {"json": {"type": "add", "by": 50}},
        {"json": [{"type": "add"}, {"type": "add", "data": 50}]},
    ]:
        answer = api.post(URL, **request)
        assert (answer.status_code, "data" in answer.json()["detail"]) == (422, True), request
    assert shop.agent(till, "a").state() == {}
