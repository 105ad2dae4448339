"""A real server on loopback, and ways to read its answers."""

import contextlib
import json
import socket

import httpx

from tests.waiting import WAIT_LIMIT
from tutela.web import create_app
from tutela.web.server import Server

TOKEN = "a-token-for-tests"


@contextlib.contextmanager
def serving(instance, around=None, **options):
    """Serve an instance. `around` wraps its app, as a user's own app would."""
    app = create_app(instance, token=TOKEN, **options)
    if around is not None:
        app, inner = around(app), app
        app.state.streams = inner.state.streams
    with socket.socket(proto=socket.IPPROTO_TCP) as listener:
        listener.bind(("127.0.0.1", 0))
        listener.listen()
        url, headers = f"http://127.0.0.1:{listener.getsockname()[1]}", {"Authorization": f"Bearer {TOKEN}"}
        server = Server(app, listener)
        server.start()
        try:
            with httpx.Client(
                base_url=url, headers=headers, timeout=WAIT_LIMIT, trust_env=False, verify=False
            ) as client:
                yield client
        finally:
            server.stop()
            server.join(WAIT_LIMIT)
    assert not server.is_alive()


def ok(response, status=200):
    assert response.status_code == status, response.text
    return response.json()


def problem(response, status):
    assert (response.status_code, response.headers["content-type"]) == (status, "application/problem+json")
    body = response.json()
    assert body["status"] == status
    return body


def send(api, where, signal_type, **data):
    return api.post(f"/agents/{where}/signals", json={"type": signal_type, "data": data})


def all_pages(api, path, **params):
    items, page = [], {"next": None}
    while True:
        page = ok(api.get(path, params={**params, **({"after": page["next"]} if page["next"] else {})}))
        assert len(page["items"]) <= params["limit"]
        items += page["items"]
        if page["next"] is None:
            return items


@contextlib.contextmanager
def listening(api, pattern="**"):
    with api.stream("GET", "/events", params={"pattern": pattern}) as response:
        assert response.headers["content-type"] == "text/event-stream"
        yield (json.loads(line[6:]) for line in response.iter_lines() if line.startswith("data: "))


@contextlib.contextmanager
def raw_request(api, line, *headers):
    """Send the head of a request, and leave the socket to the test."""
    with socket.socket() as connection:
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        connection.settimeout(WAIT_LIMIT)
        connection.connect((api.base_url.host, api.base_url.port))
        head = [f"{line} HTTP/1.1", "Host: test", f"Authorization: Bearer {TOKEN}", *headers, "", ""]
        connection.sendall("\r\n".join(head).encode())
        yield connection
