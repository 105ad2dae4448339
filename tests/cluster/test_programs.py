"""Whole programs, each in a process of its own: commands, examples and the manual's."""

import contextlib
import json
import os
import re
import signal
import subprocess
import sys

import httpx

from tests.cluster import app
from tests.test_docs import FENCE, ROOT
from tests.waiting import is_running, until
from tutela import Signal
from tutela.cli.loader import load_app
from tutela.cluster import Cluster
from tutela.core.codec import PLAIN
from tutela.storage.backends.urls import connect
from tutela.storage.database import Database

SURVEY = ROOT / "examples" / "code_survey"
EVENT = {"ce-specversion": "1.0", "ce-id": "1", "ce-source": "/test"}
PAGE = [block[2] for block in FENCE.finditer((ROOT / "docs" / "cluster.md").read_text("utf-8")) if block[1] == "py"]


def python(*arguments, cwd=ROOT, **options):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=100, cwd=cwd, **options)


def test_tutela_run_with_an_example(machines, postgres_url):
    signals = python(SURVEY / "signals.py", ROOT / "tutela" / "core").stdout + '{"type": "nonsense"}\n'
    command = "-m", "tutela", "run", SURVEY / "app.py", "--signals", "-", "--json"
    alone = python(*command, input=signals)
    spread = python(*command, "--storage", postgres_url, "--cluster", machines.address, input=signals)
    assert spread.returncode == alone.returncode == 1, spread.stderr
    assert json.loads(spread.stdout) == json.loads(alone.stdout)
    assert json.loads(spread.stdout)["handled"] > 10


def test_the_other_examples_run_unchanged(machines, store, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    apps = [load_app(str(ROOT / "examples" / name / "app.py")) for name in ("etl", "release", "daily_report")]
    etl, release, reports = (each.module for each in apps)
    definitions = [definition for each in apps for definition in each.definitions]
    with Cluster("examples", agents=definitions, storage=store, address=machines.address, nodes=1) as shop:
        source = ROOT / "examples" / "etl"
        assert shop.run(etl.etl, {"source": source / "orders.csv", "warehouse": tmp_path})["load"] > 0
        run = shop.start(release.release, {"project": source, "version": "2.1", "shelf": tmp_path})
        run.respond(*run.wait().requests, "approved")
        assert run.result()["publish"].is_file()
        assert [job.job_id for job in shop.agent(reports.reports).jobs()] == ["daily"]


def test_tutela_serve_shares_the_nodes_and_shows_them_all(cluster, machines, store, ids):
    command = "serve", app.__name__, "--port", "0", "--instance", "shop", "--cluster", machines.address
    environment = {**os.environ, "TUTELA_STORAGE": store, "TUTELA_TOKEN": "test"}
    name, pids = *ids(1), {node.pid for node in cluster.tree().children if node.kind == "node"}
    with subprocess.Popen(
        [sys.executable, "-m", "tutela", *command], cwd=ROOT, env=environment, stdout=subprocess.PIPE, text=True
    ) as server:
        try:
            url = next(found[0] for line in server.stdout if (found := re.search(r"http://\S+", line)))
            with httpx.Client(base_url=url, headers={"Authorization": "Bearer test"}, trust_env=False) as http:
                cluster.agent(app.counter, name).ask(Signal("add"))
                state = http.post(f"/agents/counter/{name}/signals", json={}, headers={"ce-type": "add", **EVENT})
                assert state.json()["count"] == 2
                nodes = http.get("/tree").json()["children"]
                assert {(node["kind"], node["pid"]) for node in nodes} == {("node", pid) for pid in pids}
                path = next(node["path"] for node in nodes if node["pid"] == state.json()["pid"])
                assert http.get("/tree", params={"path": f"{path}/agents/counter/{name}"}).json()["kind"] == "agent"
                http.post(f"/agents/counter/{name}/signals", json={}, headers={"ce-type": "fail", **EVENT})
                assert "no luck" in http.get("/failures").json()["items"][0]["error"]["message"]
                run = http.post("/runs", json={"workflow": "release"}).json()
                [approval] = [each for each in http.get("/approvals").json()["items"] if each["run_id"] == run["id"]]
                answered = http.post(f"/runs/{run['id']}/approvals/{approval['id']}", json={"response": "approved"})
                assert answered.json()["status"] == "waiting"
                assert http.get("/overview").json()["turns"] >= 3
                assert http.get("/metrics").status_code == 200
        finally:
            server.send_signal(signal.SIGTERM)
    assert server.returncode == 128 + signal.SIGTERM
    assert cluster.agent(app.counter, name).ask(Signal("add")).pid in pids  # The nodes stay up for this client.


def test_nodes_outlive_a_crashed_program_until_the_next_one_replaces_them(machines, store, tmp_path):
    (tmp_path / "crashing.py").write_text(f"""
import os, tutela
from tutela.cluster import Cluster

@tutela.action(timeout=0)
def note(ctx: tutela.Context):
    return {{"ticks": ctx.state.get("ticks", 0) + 1, "pid": os.getpid()}}

clock = tutela.Agent("clock", routes={{"tick": note}}, schedules=[tutela.Every(0.1, "tick")])
shop = Cluster("crashed", agents=[clock], storage={store!r}, address={machines.address!r}, nodes=1)
""")
    program = "from crashing import *; print(shop.agent(clock).ask(tutela.Signal('tick'))['pid'], flush=True)"
    done = python("-c", f"{program}; os.kill(os.getpid(), 9)", cwd=tmp_path)
    assert done.returncode == -signal.SIGKILL, done.stderr
    old = int(done.stdout)
    with contextlib.closing(connect(store)) as connection:

        def ticks():
            return PLAIN.decode(Database(connection, "crashed").state_row(("clock", "default")).state)["ticks"]

        at_the_crash = ticks()
        until(lambda: ticks() > at_the_crash + 2)
    with Cluster("crashed", agents=[app.counter], storage=store, address=machines.address, nodes=1) as shop:
        assert shop.agent(app.counter).ask(Signal("add")).pid != old
        until(lambda: not is_running(old))


def test_the_manual(machines, postgres_url, tmp_path):
    assert PAGE
    for code in PAGE:
        (tmp_path / "shop.py").write_text(code)
        done = python("shop.py", cwd=tmp_path, env={**os.environ, "SHOP_STORAGE": postgres_url})
        assert done.returncode == 0, done.stderr
        assert done.stdout.count("── node ") == 3
