"""Opening and closing a cluster, and the errors that prevent it from opening."""

import importlib
import socket
import subprocess
import sys

import psutil
import pytest

from tests.cluster import app
from tests.waiting import is_running, until
from tutela import ActorDeadError, ConfigurationError, Signal, StorageError
from tutela.cluster import Cluster
from tutela.testing import ManualClock


def node_pids(cluster):
    return {node.pid for node in cluster.tree().children if node.kind == "node"}


@pytest.mark.parametrize(
    ("given", "complaint"),
    [
        ({"storage": "shop.db"}, "must be a postgresql:// URL"),
        ({"storage": "sqlite:///shop.db"}, "must be a postgresql:// URL"),
        ({"storage": None}, "must be a postgresql:// URL"),
        ({"address": "head"}, "host:port"),
        ({"address": "ray://head:10001"}, "host:port"),
        ({"address": 6379}, "host:port"),
        ({"nodes": 0}, "nodes"),
        ({"clock": ManualClock(0)}, "real time"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_reached(given, complaint):
    with pytest.raises(ConfigurationError, match=complaint):
        Cluster("mistaken", **{"agents": [], "storage": "postgresql:///none", "address": "?", **given})


def test_an_unreachable_cluster(cluster, store):
    with socket.create_server(("127.0.0.1", 0)) as another, socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        for end, complaint in ((closed, "refused"), (another, "already connected")):
            with pytest.raises(ConfigurationError, match=f"cannot be reached.*{complaint}"):
                Cluster("far", agents=[], storage=store, address=f"127.0.0.1:{end.getsockname()[1]}")


def test_an_unreachable_store(machines, tmp_path):
    with pytest.raises(StorageError, match="cannot be reached"):
        Cluster("far", agents=[], storage=f"postgresql:///none?host={tmp_path}", address=machines.address)


def test_a_module_that_a_node_lacks(cluster, machines, store, tmp_path, monkeypatch):
    (tmp_path / "only_here.py").touch()
    (tmp_path / "needy.py").write_text(
        "import only_here, tutela\nneedy = tutela.Agent('needy')\n@tutela.action\ndef need(): pass\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    needy = importlib.import_module("needy")
    (tmp_path / "only_here.py").unlink()
    with pytest.raises(ConfigurationError, match=r"node 1 .* cannot start.*No module named 'only_here'"):
        Cluster("needy", agents=[needy.needy], storage=store, address=machines.address, nodes=1)
    with pytest.raises(ConfigurationError, match="No module named 'needy'"):
        cluster.run(needy.need)
    del sys.modules["needy"], sys.modules["only_here"]


def test_a_program_with_other_definitions_does_not_disturb_the_nodes(cluster, store):
    pids = node_pids(cluster)
    newer = "import tutela.cluster, sys; tutela.cluster.Cluster('shop', agents=[tutela.Agent('counter', version=2)], "
    done = subprocess.run([sys.executable, "-c", f"{newer}storage=sys.argv[1])", store], capture_output=True, text=True)
    assert "another program, without 'counter (version 2)'" in done.stderr
    assert node_pids(cluster) == pids


def test_closing_leaves_no_process_and_the_next_opening_goes_on(machines, store, tmp_path):
    def opened(**options):
        return Cluster("again", agents=app.ALL, storage=store, address=machines.address, **options)

    with opened(nodes=2, max_workers=2) as first:
        ref, pids = first.agent(app.counter), node_pids(first)
        first.start(app.sign_and_hold, {"folder": str(tmp_path), "name": "run"}, id="run")
        until(lambda: app.attempts(tmp_path, "run"))
        waiting = first.find_run("run").wait(block=False)
        processes = [*pids, *(child.pid for pid in pids for child in psutil.Process(pid).children(recursive=True))]
        for _ in range(50):
            ref.tell(Signal("add"))
        first.close(3)
    assert len(pids) == 2
    until(lambda: not any(map(is_running, processes)))
    for late in (waiting.get, lambda: ref.ask(Signal("add")), lambda: first.run(app.where)):
        with pytest.raises(ActorDeadError):
            late()
    with opened(nodes=1) as second:
        until(lambda: len(app.attempts(tmp_path, "run")) == 2)  # The run resumes without being asked to.
        (tmp_path / "open").touch()
        assert second.find_run("run").result()["hold"] == {"attempt": 2}
        assert second.agent(app.counter).state().count == 50
