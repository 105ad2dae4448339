"""Each fault strikes under load, while runs are in a step and jobs are ticking."""

import contextlib
import itertools
import os
import signal
import threading

import psutil
import pytest

import tutela
from tests.cluster import app
from tests.cluster.load import Load
from tests.waiting import is_running, until
from tutela import Signal


class Scenario:
    def __init__(self, cluster, machines, ids, folder):
        self.cluster, self.machines, self.folder = cluster, machines, folder
        self.load = Load(cluster, ids(30))
        self.tickers = [cluster.agent(app.ticker, each) for each in ids(24)]
        for reply in [ticker.ask(Signal("begin"), block=False) for ticker in self.tickers]:
            reply.get()
        self.runs = {}
        self.machine, self.host = list(self.hosts().items())[-1]
        for name in ids(100):  # Start runs until one is on the node that will get the fault.
            self.runs[name] = cluster.start(app.sign_and_hold, {"folder": str(folder), "name": name})
            host, self.worker, _ = until(lambda name=name: app.attempts(folder, name))[0]
            if host == self.host:
                self.struck_run = name
                break

    def hosts(self):
        """Return the pid of each machine's instance."""
        pids = {node.pid for node in self.cluster.tree().children}
        nodes = self.machines.nodes
        return {node: each.pid for node in nodes for each in self.machines.processes(node) if each.pid in pids}

    def wait_for_hosts(self, count):
        return until(lambda: len(hosts := self.hosts()) == count and hosts, 40)

    def ticking_on(self):
        return {ticker.state().pid for ticker in self.tickers}

    def check_all_went_on(self):
        self.load.check_counted_once()
        (self.folder / "open").touch()
        for name, run in self.runs.items():
            assert run.result(20)["hold"]["attempt"] == len(attempts := app.attempts(self.folder, name))
            assert len({key for _, _, key in attempts}) == 1
            assert (self.folder / f"{name}.signed").read_text() == "x"
        for ticker, seen in [(ticker, len(ticker.state().times)) for ticker in self.tickers]:
            times = until(lambda ticker=ticker, seen=seen: len(times := ticker.state().times) > seen and times)
            assert min((later - earlier for earlier, later in itertools.pairwise(times)), default=1) > 0.25


@pytest.fixture
def scenario(cluster, machines, ids, tmp_path):
    made = Scenario(cluster, machines, ids, tmp_path)
    yield made
    (tmp_path / "open").touch()
    for ticker in made.tickers:
        ticker.delete()


def send_to_all(processes, signal_number):
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.send_signal(signal_number)


def test_a_node_is_killed_and_a_new_one_takes_its_share(scenario):
    with scenario.load as load:
        below = psutil.Process(scenario.host).children(recursive=True)
        os.kill(scenario.host, signal.SIGKILL)
        scenario.machines.remove(scenario.machine)
        try:
            load.wait_for_service()
            until(lambda: not any(is_running(process.pid) for process in below))
            until(lambda: scenario.host not in scenario.ticking_on())
            homes = dict(load.pids)
        finally:
            added = scenario.machines.add()
        newcomer = scenario.wait_for_hosts(3)[added]
        until(lambda: newcomer in scenario.ticking_on())  # The tickers move although no signal was sent to them.
        until(lambda: newcomer in load.pids.values())
        load.wait_for_service()
    assert all(pid in (homes[name], newcomer) for name, pid in load.pids.items())
    assert not load.refused
    scenario.check_all_went_on()
    assert len(app.attempts(scenario.folder, scenario.struck_run)) == 2


def test_a_node_is_paused_past_its_lease_and_continued(scenario):
    with scenario.load as load:
        paused = scenario.machines.processes(scenario.machine)
        send_to_all(paused, signal.SIGSTOP)
        try:
            load.wait_for_service()
            assert scenario.host not in load.pids.values()
            until(lambda: len(app.attempts(scenario.folder, scenario.struck_run)) == 2)
        finally:
            send_to_all(paused, signal.SIGCONT)
        until(lambda: not is_running(scenario.worker))
        until(lambda: scenario.host in load.pids.values())
        load.wait_for_service()
    assert not load.refused
    scenario.check_all_went_on()


def test_ray_restarts_an_instance_that_dies(scenario, tmp_path):
    def held(retries):
        """Submit tasks until one runs on the node that will be killed, and return it."""
        while True:
            name = f"task-{next(numbers)}"
            task = scenario.cluster.submit(app.hold, {"folder": str(tmp_path), "name": name}, retries=retries)
            if until(lambda name=name: app.attempts(tmp_path, name))[0][0] == scenario.host:
                return task, name

    numbers = itertools.count()
    (once, _), (again, name) = held(0), held(1)
    with scenario.load as load:
        os.kill(scenario.host, signal.SIGKILL)
        load.wait_for_service()
        reborn = scenario.wait_for_hosts(3)[scenario.machine]
        until(lambda: reborn in load.pids.values())
    assert not load.refused
    scenario.check_all_went_on()
    with pytest.raises(tutela.WorkerCrashedError, match="node"):
        once.result()
    assert again.result() == {"attempt": 2}
    assert len({key for _, _, key in app.attempts(tmp_path, name)}) == 1


def test_turns_whose_answers_died_with_their_node_count_once(cluster, ids):
    ref, killed = cluster.agent(app.counter, *ids(1)), threading.Event()
    host = ref.ask(Signal("add", {"by": 0})).pid
    replies = [ref.ask(Signal("add", {"place": place}), block=False) for place in range(400)]
    # This callback blocks the transport's thread, so the client collects no answers. If the reply is already done,
    # the callback runs on the main thread and must not wait.
    replies[100].add_done_callback(lambda _: threading.current_thread() is threading.main_thread() or killed.wait(20))
    until(lambda: ref.state().count >= 300)
    os.kill(host, signal.SIGKILL)
    killed.set()
    states = [reply.get(timeout=20) for reply in replies]
    assert (states[-1].count, states[-1].disorder, ref.state().count) == (400, 0, 400)
    until(lambda: len({node.pid for node in cluster.tree().children} - {None, host}) == 3, 40)


def test_postgres_restarts(scenario, postgres):
    with scenario.load as load:
        postgres.stop()
        try:
            until(lambda: load.refused)
        finally:
            postgres.start()
        load.wait_for_service()
    assert set(load.refused) == {"StorageError"}
    scenario.check_all_went_on()
