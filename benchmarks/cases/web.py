"""The HTTP API and the dashboard, on loopback. Run as a module, this is the client that sends the signals."""

from __future__ import annotations

import contextlib
import json
import os
import socket
import statistics
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

from benchmarks.cases.agents import one_more
from benchmarks.cases.counter import counter
from benchmarks.figures import KEPT, RATE, Figures, check, seconds_for
from tutela import Instance

SLOWEST = "ms for the slowest page"
CONNECTIONS = 16

_TOKEN = "bench"
_OVERVIEW_PAGE = ("/overview", "/tree?depth=4&limit=10", "/failures?limit=5", "/runs?limit=6")
"""The paths that an open dashboard requests every second."""


@contextlib.contextmanager
def _served(app: Any) -> Iterator[int]:
    import uvicorn

    server = uvicorn.Server(uvicorn.Config(app, log_config=None, access_log=False, timeout_keep_alive=600))
    with socket.socket(proto=socket.IPPROTO_TCP) as listener:
        listener.bind(("127.0.0.1", 0))
        listener.listen()
        thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
        thread.start()
        try:
            yield listener.getsockname()[1]
        finally:
            server.should_exit = True
            thread.join(10)


def _served_instance(instance: Instance) -> contextlib.AbstractContextManager[int]:
    from tutela.web import create_app

    return _served(create_app(instance, token=_TOKEN))


@contextlib.contextmanager
def tutela_route() -> Iterator[tuple[int, bool]]:
    """Serve an instance. Yield the port, and True because the route's answers hold the agent's count."""
    with Instance("bench", agents=[counter]) as instance, _served_instance(instance) as port:
        yield port, True


@contextlib.contextmanager
def empty_route() -> Iterator[tuple[int, bool]]:
    from fastapi import FastAPI

    app = FastAPI()

    @app.post("/agents/counter/c/signals")
    async def nothing() -> None:
        pass

    with _served(app) as port:
        yield port, False


class _Connection:
    """A minimal HTTP client. It does as little as possible, so that the figures measure the server."""

    def __init__(self, port: int) -> None:
        self._socket = socket.create_connection(("127.0.0.1", port), timeout=60)
        self._answers = self._socket.makefile("rb")

    def send(self, line: str, body: str = "") -> None:
        head = f"Host: bench\r\nAuthorization: Bearer {_TOKEN}\r\nContent-Type: application/cloudevents+json"
        self._socket.sendall(f"{line} HTTP/1.1\r\n{head}\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode())

    def receive(self) -> bytes:
        check(self._answers.readline(), b"HTTP/1.1 200 OK\r\n")
        headers = dict(line.split(b": ", 1) for line in iter(self._answers.readline, b"\r\n"))
        return self._answers.read(int(headers[b"content-length"]))

    def get(self, path: str) -> bytes:
        self.send(f"GET {path}")
        return self.receive()

    def close(self) -> None:
        self._answers.close()
        self._socket.close()


def _send_signals(port: int, connections: int, rounds: int) -> None:
    event = json.dumps({"specversion": "1.0", "type": "counter.add", "source": "/bench", "id": "1", "data": {"by": 1}})
    opened = [_Connection(port) for _ in range(connections)]
    for count in (rounds // 10 + 1, rounds):  # The first pass is a warm-up.
        began = time.perf_counter()
        for _ in range(count):
            for connection in opened:
                connection.send("POST /agents/counter/c/signals", event)
            answers = [connection.receive() for connection in opened]
        elapsed = time.perf_counter() - began
    print(json.dumps([elapsed, [json.loads(answer) for answer in answers]]))


def signals(size: int, served: tuple[int, bool], connections: int = 1) -> Figures:
    (port, counts), rounds = served, max(1, size // connections)
    command = [sys.executable, "-m", __name__, *map(str, (port, connections, rounds))]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    elapsed, answers = json.loads(subprocess.check_output(command, env=environment, timeout=600))
    if counts:
        check(max(answer["count"] for answer in answers), (rounds + rounds // 10 + 1) * connections)
    return {RATE: rounds * connections / elapsed}


def signals_at_once(size: int, served: tuple[int, bool]) -> Figures:
    return signals(size, served, CONNECTIONS)


def open_dashboard(size: int, instance: Instance) -> Figures:
    """Measure how much an open dashboard slows busy agents.

    It compares `size` pairs of seconds: one with no requests, and one with a refresh of the overview.
    """
    refs = [instance.agent(counter, str(index)) for index in range(1000)]
    counted = 0

    def rate() -> float:
        nonlocal counted
        began, before = time.perf_counter(), counted
        while time.perf_counter() - began < 1:
            replies = [ref.ask(one_more(), block=False) for ref in refs]
            counted += 1
            check({reply.get().count for reply in replies}, {counted})
        return (counted - before) / (time.perf_counter() - began)

    with _served_instance(instance) as port, contextlib.ExitStack() as stack:
        browser = {path: stack.enter_context(contextlib.closing(_Connection(port))) for path in _OVERVIEW_PAGE}

        def rate_while_watched() -> float:
            for path, connection in browser.items():
                connection.send(f"GET {path}")
            watched = rate()
            for connection in browser.values():
                connection.receive()
            return watched

        rate_while_watched()
        return {KEPT: statistics.median(rate_while_watched() / rate() for _ in range(size))}


def large_pages(size: int, instance: Instance) -> Figures:
    """Measure the large pages. Each is requested only once, so that nothing it needs is cached."""
    for start in range(0, size, 1000):
        refs = [instance.agent(counter, str(index)) for index in range(start, min(size, start + 1000))]
        check({reply.get().count for reply in [ref.ask(one_more(), block=False) for ref in refs]}, {1})
    last = size - 1
    pages = {
        "/overview": b'"counter": %d' % size,
        "/agents": b'"id": "0"',
        "/agents?after=counter/0&limit=500": b'"id": "1"',
        f"/agents?search={last}": b'"id": "%d"' % last,
        f"/agents/counter/{last}": b'"count": 1',
        "/tree": b'"child_count": %d' % size,
        f"/tree?path=agents&offset={last}": b'"counter/%d"' % last,
        "/tree?order=mailbox": b'"counter/0"',
        "/tree?order=restarts": b'"counter/0"',
        "/metrics": b'agent="counter"',
        **dict.fromkeys(("/runs", "/approvals", "/failures"), b'"items": []'),
    }
    with _served_instance(instance) as port, contextlib.closing(_Connection(port)) as connection:
        connection.get("/workflows")
        waits = [seconds_for(lambda path=path: pages[path] in connection.get(path), True) for path in pages]
    return {SLOWEST: max(waits) * 1000}


if __name__ == "__main__":
    _send_signals(*map(int, sys.argv[1:]))
