"""`tutela serve` and `tutela top`."""

import contextlib
import io
import json
import os
import pty
import signal
import socket
import subprocess
import sys
from pathlib import Path

import httpx
import psutil
import pytest
from rich.console import Console

from tests.waiting import WAIT_LIMIT, is_running, until
from tests.web.serving import TOKEN, listening, ok, problem
from tests.web.shop import counter
from tutela.cli import exit_code_of
from tutela.cli.render import top_screen

EXAMPLE = str(Path(__file__).parents[2] / "examples" / "watch" / "shop.py")
TUTELA = [sys.executable, "-m", "tutela"]


@pytest.fixture(autouse=True)
def no_settings(monkeypatch):
    for name in ("TUTELA_TOKEN", "TUTELA_URL", "TUTELA_STORAGE"):
        monkeypatch.delenv(name, raising=False)


@contextlib.contextmanager
def command(*arguments, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*TUTELA, *arguments], **{**pipes, **options}) as process:
        try:
            yield process
        finally:
            process.kill()


def address_of(server):
    assert server.stdout.readline().startswith("Serving "), server.stderr.read()
    return server.stdout.readline().split()[-1]


def client(url, token):
    headers = {"Authorization": f"Bearer {token}"}
    return httpx.Client(base_url=url, headers=headers, timeout=WAIT_LIMIT, trust_env=False, verify=False)


def test_the_example_is_served_on_loopback_with_a_made_token_and_closes_in_order():
    with command("serve", EXAMPLE, "--port", "0") as server:
        url, _, token = address_of(server).partition("#token=")
        assert url.startswith("http://127.0.0.1:") and len(token) >= 32
        with client(url, token) as api:
            problem(api.get("/tree", headers={"Authorization": "Bearer wrong"}), 401)
            (request,) = until(lambda: ok(api.get("/approvals"))["items"])
            ok(
                api.post(
                    f"/runs/refund-17/approvals/{request['id']}", json={"response": "approved", "data": {"amount": 9}}
                )
            )
            assert until(lambda: ok(api.get("/runs/refund-17"))["result"])["pay_back"] == {"refunded": 9}
            assert ok(api.get("/runs/step-through-me"))["status"] == "paused"
            until(lambda: ok(api.get("/agents?agent=stock"))["items"])
            children = [child.pid for child in psutil.Process(server.pid).children(recursive=True)]
            with listening(api, "never") as events:
                server.send_signal(signal.SIGINT)
                assert list(events) == []
        assert server.wait(WAIT_LIMIT) == 130
        assert "Traceback" not in server.stderr.read()
    assert children and not any(map(is_running, children))


def test_a_given_token_is_not_printed_and_state_is_kept(tmp_path, capsys):
    store, environment = tmp_path / "store.db", {**os.environ, "TUTELA_TOKEN": TOKEN}
    with command("serve", "tests.web.shop", "--port", "0", "--storage", str(store), env=environment) as server:
        url = address_of(server)
        with client(url, TOKEN) as api:
            ok(api.post("/runs", json={"workflow": "parcel", "id": "kept"}), 201)
        server.terminate()
        assert TOKEN not in url + "".join(server.communicate(timeout=WAIT_LIMIT))
    assert (server.returncode, exit_code_of(["runs", "--storage", str(store)])) == (143, 0)
    assert "kept" in capsys.readouterr().out


def mistake(capsys, *arguments):
    assert exit_code_of(list(arguments)) == 2
    (line,) = capsys.readouterr().err.splitlines()
    return line


def test_serve_says_what_is_wrong(capsys, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "in use" in mistake(capsys, "serve", EXAMPLE, "--port", str(taken.getsockname()[1]))
    assert "no app file" in mistake(capsys, "serve", "missing.py", "--port", "0")
    assert "token" in mistake(capsys, "serve", "tests.web.shop", "--port", "0", "--token", "")

    async def on_serve(instance):
        pass

    monkeypatch.setattr("tests.web.shop.on_serve", on_serve, raising=False)
    assert "plain function" in mistake(capsys, "serve", "tests.web.shop", "--port", "0")
    monkeypatch.setitem(sys.modules, "prometheus_client", None)
    assert "pip install '.[web]'" in mistake(capsys, "serve", EXAMPLE, "--port", "0")


def test_top_says_what_is_wrong(api, capsys):
    url = str(api.base_url)
    assert "TUTELA_TOKEN" in mistake(capsys, "top", url)
    assert "token is wrong" in mistake(capsys, "top", f"{url}/#token=wrong")
    assert "no actor at 'nope'" in mistake(capsys, "top", url, "--token", TOKEN, "--path", "nope")
    for bad in ("ftp://127.0.0.1", "http://127.0.0.1:port", "http://["):
        assert "must look like" in mistake(capsys, "top", bad, "--token", TOKEN)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        line = mistake(capsys, "top", f"127.0.0.1:{closed.getsockname()[1]}/#token={TOKEN}")
    assert "nothing answers" in line and TOKEN not in line


def test_top_prints_users_text_as_text(api, shop, capsys):
    shop.agent(counter, "[red]:smile:\x1b[2J\n")
    assert exit_code_of(["top", f"{api.base_url}/#token={TOKEN}"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].startswith("shop: 1 agent, 0 active runs")
    assert lines[-1].split() == ["└─", r"counter/[red]:smile:\x1b[2J\n", "agent", "running", "0", "0"]
    assert str(os.getpid()) in lines[4] and lines[4].endswith("MiB")


def test_top_fits_a_crowd_on_a_small_screen_without_losing_other_branches(api, shop):
    for number in range(100):
        shop.agent(counter, f"\u00e9{number}")
    shop.subscribe("never", print)
    with command("top", str(api.base_url), "--token", TOKEN, "--json") as top:
        snapshot = json.loads(top.communicate(timeout=WAIT_LIMIT)[0])
    screen = io.TextIOWrapper(io.BytesIO(), "ascii")
    Console(file=screen, width=80).print(top_screen.screen(snapshot, 24, encoding="ascii"))
    lines = screen.buffer.getvalue().decode().splitlines()
    assert len(lines) <= 24
    assert all(any(text in line for line in lines) for text in ("tutela.subscribers", r"counter/\xe90", " more"))


def test_top_follows_the_tree_on_a_terminal_and_gives_the_screen_back(api, shop):
    controller, terminal = pty.openpty()
    environment, shown = {**os.environ, "TUTELA_TOKEN": TOKEN, "TERM": "xterm", "COLUMNS": "100", "LINES": "30"}, b""

    def read_until(text):
        nonlocal shown
        while text not in shown:
            shown += os.read(controller, 65536)

    with command("top", str(api.base_url), "--interval", "0.1", stdout=terminal, env=environment) as top:
        os.close(terminal)
        read_until(b"MAILBOX")
        shop.agent(counter, "newcomer")
        read_until(b"counter/newcomer")
        top.send_signal(signal.SIGINT)
        read_until(b"\x1b[?1049l")
        assert (top.wait(WAIT_LIMIT), top.stderr.read()) == (0, "")
    os.close(controller)
