"""The token, other origins, ambient values, and mounting inside another app."""

import json
import re
import subprocess
import sys

import pytest
from fastapi import FastAPI

from tests.waiting import until
from tests.web.serving import TOKEN, listening, ok, problem, send, serving
from tests.web.shop import SECRET, refund
from tutela import ConfigurationError, Signal, TutelaError
from tutela.web import create_app


def every_route(api):
    """List the routes from the OpenAPI document, so that a new route is covered too."""
    paths = ok(api.get("/openapi.json"))["paths"]
    filled = {path: re.sub(r"{\w+}", "r", path.replace("{agent}", "counter")) for path in paths}
    documented = [(method, filled[path]) for path in paths for method in paths[path] if path != "/healthz"]
    assert len(documented) >= 19
    return [*documented, ("get", "/"), ("get", "/openapi.json"), ("get", "/unknown"), ("get", "/agents/x/healthz")]


def test_without_the_right_token_every_route_but_health_is_401(api, shop):
    run, routes = shop.start(refund, id="r", mode="step"), every_route(api)
    del api.headers["Authorization"]
    wrong = [b"Bearer", b"Bearer \xff", *(each.encode() for each in (TOKEN, f"Basic {TOKEN}", f"Bearer {TOKEN[:-1]}"))]
    for headers in [{}, *({"Authorization": each} for each in wrong)]:
        for method, path in routes:
            response = api.request(method, path, headers=headers, params={"token": TOKEN}, json={"type": "add"})
            problem(response, 401)
            assert response.headers["www-authenticate"] == "Bearer"
    assert ok(api.get("/healthz")) == {"status": "ok"}
    assert api.head("/healthz").status_code == 200
    assert (shop.agents(), run.status) == ([], "paused")


def test_a_browser_without_the_token_gets_only_the_sign_in_page(api):
    dashboard = api.get("/")
    sign_in = api.get("/", headers={"Authorization": "", "Accept": "text/html"})
    assert (dashboard.status_code, sign_in.status_code) == (200, 401)
    assert 'id="sign-in"' in sign_in.text and 'id="main"' not in sign_in.text
    for page in (dashboard, sign_in):
        assert TOKEN not in page.text and "set-cookie" not in page.headers
        assert {"default-src 'none'", "frame-ancestors 'none'"} <= {
            *page.headers["content-security-policy"].split("; ")
        }
        assert set(re.findall(r"https?://[\w.]+", page.text)) <= {"http://www.w3.org"}  # SVG's namespace


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "https://other.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1", "Sec-Fetch-Site": "same-site", "Sec-Fetch-Mode": "navigate"},
        {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Mode": "no-cors"},
    ],
)
def test_another_origin_changes_nothing_even_with_the_token(api, shop, headers):
    run = shop.start(refund, id="r", mode="step")
    for method, path in [*every_route(api), ("options", "/runs")]:
        response = api.request(method, path, headers=headers, json={"type": "add"})
        problem(response, 403)
        assert "access-control-allow-origin" not in response.headers
    assert (shop.agents(), run.status) == ([], "paused")


def test_its_own_origin_is_let_in_also_behind_a_proxy(api):
    own = {"Origin": str(api.base_url)}
    proxied = {"Origin": "https://public.example", "Sec-Fetch-Site": "same-origin"}
    for count, headers in enumerate([own, proxied], 1):
        assert ok(api.post("/agents/counter/c/signals", headers=headers, json={"type": "add"})) == {"count": count}


def test_ambient_values_and_secret_fields_appear_nowhere(open_shop, any_storage):
    shop, api = open_shop(storage=any_storage)
    given, seen = {"key": SECRET}, []
    with listening(api) as events:
        seen.append(api.post("/runs", json={"workflow": "refund", "id": "r", "params": given}))
        seen.append(api.post("/runs", json={"workflow": "refund", "params": {"key": [SECRET], "question": 1}}))
        seen.append(api.post("/runs", json={"workflow": "refund", "params": SECRET, **given}))
        seen.append(send(api, "desk/d", "claim", **given))
        assert [response.status_code for response in seen] == [201, 422, 422, 200]
        until(lambda: len(ok(api.get("/approvals"))["items"]) == 2)
        shop.agent("notes", "n")
        assert ok(api.get("/runs/r"))["steps"]["check"]["output"] == {"length": len(SECRET)}
        paths = [
            "/agents/desk/d",
            "/agents/notes/n",
            *(path for _, path in every_route(api) if not path.endswith(("/events", "/stream"))),
        ]
        seen += [api.get(path) for path in paths]
        if any_storage:
            assert shop.agent("desk", "d").hibernate()
            seen += [api.get(path) for path in ("/agents", "/agents/desk/d", "/approvals")]
        (stopped := shop.agent("desk", "gone")).stop()
        with pytest.raises(TutelaError):
            stopped.tell(Signal("claim", given))
        heard = []
        while not heard or heard[-1]["type"] != "tutela.dead_letter":
            heard.append(next(events))
    seen.append(api.get("/failures"))
    assert "tutela.run.suspended" in {event["type"] for event in heard}
    assert [response.url for response in seen if SECRET in response.text] == []
    assert SECRET not in json.dumps(heard)


def test_it_works_under_a_prefix_in_another_app(shop):
    def around(inner):
        outer = FastAPI()
        outer.get("/mine")(lambda: "mine")
        outer.mount("/ops/tutela", inner)
        return outer

    with serving(shop, around) as api:
        assert ok(api.post("/ops/tutela/agents/counter/c/signals", json={"type": "add"})) == {"count": 1}
        assert ok(api.get("/ops/tutela/openapi.json"))["servers"] == [{"url": "/ops/tutela"}]
        problem(api.get("/ops/tutela/runs/none"), 404)
        del api.headers["Authorization"]
        problem(api.get("/ops/tutela/tree"), 401)
        assert ok(api.get("/ops/tutela/healthz")) == {"status": "ok"}
        assert ok(api.get("/mine")) == "mine"


def test_there_is_no_app_without_a_token(instance, monkeypatch):
    monkeypatch.delenv("TUTELA_TOKEN", raising=False)
    for token in (None, "", "two words", "caf\u00e9", b"bytes"):
        with pytest.raises(ConfigurationError, match="token") as raised:
            create_app(instance, token=token)
        assert "two words" not in str(raised.value)
    monkeypatch.setenv("TUTELA_TOKEN", "from-the-environment")
    assert create_app(instance).title == "Tutela"


def test_the_command_line_imports_no_part_of_the_extra():
    script = "import sys, tutela.cli; print([m for m in ('fastapi', 'uvicorn', 'tutela.web') if m in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"
