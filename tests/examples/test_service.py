"""The order service under real servers, on loopback."""

import collections
import concurrent.futures
import contextlib
import http.client
import itertools
import json
import os
import re
import signal
import subprocess
import sys
import threading
from pathlib import Path

import psutil
import pytest

from tests.durable.sharing.peer import pause
from tests.waiting import is_running, until

EXAMPLE = Path(__file__).parents[2] / "examples" / "service"
START_UP = 90


class Server:
    def __init__(self, arguments, url, log):
        self._log = log
        settings = {**os.environ, "SHOP_STORAGE": url, "SHOP_REPORT_SECONDS": "0.1"}
        with log.open("a") as output:
            self.process = subprocess.Popen(
                [sys.executable, "-m", *arguments], cwd=EXAMPLE, env=settings, stdout=output, stderr=output
            )
        self.port = int(until(lambda: self.said(r"http://127.0.0.1:(\d+)"), START_UP)[0])

    def said(self, pattern):
        return re.findall(pattern, self._log.read_text())

    def send(self, method, path, body=None, patience=30, **headers):
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=patience)
        connection.request(method, path, body and json.dumps(body), {"Content-Type": "application/json", **headers})
        return connection

    def call(self, *request, **options):
        with contextlib.closing(self.send(*request, **options)) as connection:
            response = connection.getresponse()
            return response.status, json.loads(response.read())

    def family(self):
        return psutil.Process(self.process.pid).children(recursive=True)

    def kill(self):
        if self.process.poll() is None:
            for each in [psutil.Process(self.process.pid), *self.family()]:
                with contextlib.suppress(psutil.NoSuchProcess):
                    each.kill()
        self.process.wait()


@pytest.fixture
def serve(tmp_path):
    with contextlib.ExitStack() as started:

        def serve(url, *arguments):
            server = Server(arguments, url, tmp_path / "log")
            started.callback(server.kill)
            return server

        yield serve


class Shoppers:
    """Each adds one new item after another, and sends it again until it is acknowledged."""

    def __init__(self, server, count=4):
        self.added = collections.defaultdict(dict)
        self._server, self._skus, self._over = server, itertools.count(), threading.Event()
        self._pool = concurrent.futures.ThreadPoolExecutor(count)
        self._shopping = [self._pool.submit(self._shop) for _ in range(count)]

    def wait_for_more(self, count=40):
        def total():
            return sum(map(len, list(self.added.values())))

        goal = total() + count
        until(lambda: total() >= goal, 60)

    def stop(self):
        self._over.set()
        for each in self._shopping:
            each.result()

    def _shop(self):
        while not self._over.is_set():
            cart, sku = f"c{(number := next(self._skus)) % 8}", str(number)
            until(lambda cart=cart, sku=sku: self._add(cart, sku), 60)
            self.added[cart][sku] = 1
            self._over.wait(0.02)  # a steady load, which leaves the machine to other tests

    def _add(self, cart, sku):
        with contextlib.suppress(OSError, http.client.HTTPException):
            path = f"/carts/{cart}/items/{sku}"
            return self._server.call("POST", path, patience=3, **{"Idempotency-Key": sku})[0] == 200


@pytest.mark.timeout(240)
def test_four_uvicorn_processes_through_a_kill_a_pause_and_a_sigterm(serve, storage_url):
    options = "--workers 4 --port 0 --no-access-log --timeout-worker-healthcheck 40"  # longer than the pause
    server = serve(storage_url, "uvicorn", "fastapi_app:app", *options.split())
    until(lambda: len(server.said("startup complete")) == 4, START_UP)
    pids = [int(pid) for pid in server.said(r"Started server process \[(\d+)")]

    assert server.call("PUT", "/orders/small", {"cents": 500}) == (200, {"status": "success", "approvals": []})
    [approval] = server.call("PUT", "/orders/large", {"cents": 200_000})[1]["approvals"]

    with contextlib.closing(server.send("GET", "/quote?carrier_seconds=50")):
        until(lambda: server.said("asking the carrier"))
    until(lambda: server.said("nobody wants it"))

    shoppers = Shoppers(server)
    try:
        shoppers.wait_for_more()
        os.kill(pids[0], signal.SIGKILL)
        shoppers.wait_for_more()
        pause(pids[1], storage_url)
        until(lambda: server.said(f"process {pids[1]} .* did not renew its lease"))
        shoppers.wait_for_more()
        os.kill(pids[1], signal.SIGCONT)
        until(lambda: server.said("ran out, and other processes took over"))
        shoppers.wait_for_more()
    finally:
        shoppers.stop()
    assert {cart: server.call("GET", f"/carts/{cart}")[1]["items"] for cart in shoppers.added} == shoppers.added

    answer = f"/orders/large/approvals/{approval}"
    assert server.call("POST", answer, {"response": "maybe"})[0] == 422
    assert server.call("POST", answer, {"response": "approved"})[1]["status"] == "success"
    assert server.call("POST", answer, {"response": "rejected"})[0] == 409
    until(lambda: server.said("report for .*: 2 orders"))
    assert server.call("GET", "/sales")[1]["cents"] == 200_500

    until(lambda: len(server.said("startup complete")) == 5, START_UP)
    with contextlib.closing(server.send("GET", "/quote?carrier_seconds=1")) as draining:
        until(lambda: len(server.said("asking the carrier")) == 2)
        family = server.family()
        server.process.terminate()
        assert json.loads(draining.getresponse().read()) == {"cents": 499}
    server.process.wait(30)
    until(lambda: not any(is_running(each.pid) for each in family))
    ticks = server.said(r"report for (\S+ \d+:\d+:\d+\.\d{3})")
    assert len(set(ticks)) == len(ticks) > 10


def test_flask_under_gunicorn_with_preload(serve, tmp_path):
    options = "--preload --workers 2 --bind 127.0.0.1:0 --no-control-socket"
    server = serve(str(tmp_path / "shop.db"), "gunicorn", "flask_app:app", *options.split())
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        carts = list(pool.map(lambda _: server.call("POST", "/carts/c/items/tea")[1], range(40)))
    assert sorted(cart["items"]["tea"] for cart in carts) == list(range(1, 41))
    assert server.call("GET", "/quote") == (200, {"cents": 499})
    family = server.family()
    server.process.terminate()
    assert server.process.wait(30) == 0
    assert not any(is_running(each.pid) for each in family)
    assert not server.said("Traceback")
