"""Several real processes on one store, some of which are killed. This one only enqueues."""

import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from tests.queues import host
from tests.waiting import until
from tutela import Enqueue, Instance
from tutela.storage.leases import LEASE_SECONDS

pytestmark = pytest.mark.system


@pytest.fixture
def start_hosts(storage_url):
    started = {}

    def start_hosts(count):
        command = [sys.executable, "-m", "tests.queues.host", storage_url]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "cwd": Path(__file__).parents[2]}
        new = [subprocess.Popen(command, **pipes) for _ in range(count)]
        started.update({each.pid: each for each in new})
        assert [each.stdout.readline() for each in new] == [b"ready\n"] * count
        return started

    yield start_hosts
    for each in started.values():
        each.kill()
        each.communicate()


@pytest.fixture
def shop(storage_url):
    with Instance("shop", storage=storage_url) as opened:
        yield opened


def lines(path):
    return [line.split() for line in path.read_text().splitlines()] if path.exists() else []


def test_concurrency_holds_for_the_queue_and_each_key_and_a_dead_host_frees_its_slots(shop, start_hosts, tmp_path):
    hosts, starts = start_hosts(3), tmp_path / "starts"
    keys = "aaaabbc" * 6
    tasks = shop.enqueue_many(Enqueue(host.occupy.bind(str(tmp_path), key, 0.1), key=key) for key in keys)
    for count in (6, 18):
        until(lambda count=count: len(lines(starts)) >= count and hosts[int(lines(starts)[-1][2])].poll() is None)
        victim = hosts[int(lines(starts)[-1][2])]
        victim.kill()
        victim.wait()
    attempts = [task.result(timeout=60) for task in tasks]
    seen = lines(starts)
    assert {line[3] for line in seen} == {"ok"}
    assert len({(line[0], line[1]) for line in seen}) == len(seen) <= len(tasks) + 6
    assert [len(task.snapshot().errors) for task in tasks] == [each - 1 for each in attempts]
    shop.enqueue_many(host.occupy.bind(str(tmp_path), key, 60) for key in "xyz")
    until(lambda: len(lines(starts)) == len(seen) + 3)


def test_rates_hold_across_processes_and_through_a_kill(shop, start_hosts, tmp_path):
    hosts, stamps = start_hosts(3), tmp_path / "stamps"
    tasks = shop.enqueue_many(Enqueue(host.stamp.bind(str(tmp_path), key), key=key) for key in "aabcde" * 5)
    until(lambda: len(lines(stamps)) >= 8)
    next(iter(hosts.values())).kill()
    for task in tasks:
        task.result(timeout=60)
    seen = [(float(time), key) for time, key in lines(stamps)]
    for began, _ in seen:
        window = Counter(key for time, key in seen if began <= time < began + 0.5)
        assert window.total() <= 6
        assert max(window.values()) <= 2


def test_a_backlog_survives_the_kill_of_every_host_and_no_attempt_runs_twice(shop, start_hosts, tmp_path):
    hosts, notes = start_hosts(2), tmp_path / "notes"
    tasks = shop.enqueue_many([host.note.bind(str(tmp_path))] * 3000)
    until(lambda: len(lines(notes)) >= 300)
    for each in hosts.values():
        each.kill()
    start_hosts(2)
    until(lambda: shop.queue(host.free).counts()["success"] == len(tasks), 60)
    seen = [tuple(line) for line in lines(notes)]
    assert len(set(seen)) == len(seen)
    assert {task_id for task_id, _ in seen} == {task.id for task in tasks}


@pytest.mark.parametrize("storage_url", ["postgres"], indirect=True)
def test_a_task_slower_than_the_lease_is_not_handed_out_again_and_any_process_can_cancel(shop, start_hosts, tmp_path):
    start_hosts(2)
    slow, hung = (shop.enqueue(host.occupy.bind(str(tmp_path), "k", each)) for each in (LEASE_SECONDS + 1, 100))
    until(lambda: len(lines(tmp_path / "starts")) == 2)
    assert hung.cancel()
    assert hung.status == "cancelled"
    with host.lock_one([tmp_path / f"{hung.id}.lock"]):
        assert slow.result(timeout=60) == 1
    assert len(lines(tmp_path / "starts")) == 2


RACE = """
import sys, tutela
from tests.queues import host
with tutela.Instance("shop", storage=sys.argv[1]) as shop:
    print(flush=True), sys.stdin.readline()
    print(*(shop.enqueue(host.note.bind(""), unique=str(number)).id for number in range(100)))
"""


def test_processes_that_race_for_a_unique_all_get_the_same_task(shop, storage_url):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "cwd": Path(__file__).parents[2], "text": True}
    racers = [subprocess.Popen([sys.executable, "-c", RACE, storage_url], **pipes) for _ in range(3)]
    for racer in racers:
        racer.stdout.readline()
    for racer in racers:
        print(file=racer.stdin, flush=True)
    assert len({racer.communicate(timeout=60)[0] for racer in racers}) == 1
    assert shop.queue(host.free).counts()["queued"] == 100


TICK = """
import sys, tutela
from tutela.testing import ManualClock
queue, clock = tutela.Queue("ticks", timeout=0), ManualClock()
queue.action(name="tick", cron="* * * * *")(lambda: None)
with tutela.Instance("shop", storage=sys.argv[1], queues=[queue], clock=clock) as shop:
    print(flush=True)
    for line in sys.stdin:
        clock.advance(60)
        print(flush=True)
"""


def test_a_tick_makes_one_task_however_many_processes_have_it(shop, storage_url):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    hosts = [subprocess.Popen([sys.executable, "-c", TICK, storage_url], **pipes) for _ in range(3)]
    for each in hosts:
        each.stdout.readline()
    for minute in range(1, 5):
        for together in (hosts[:2], hosts[2:]):  # The last one is late, and comes after the task has ended.
            for each in together:
                print(file=each.stdin, flush=True)
            for each in together:
                each.stdout.readline()
            until(lambda minute=minute: shop.queue("ticks").counts()["success"] >= minute)
        assert len(shop.tasks()) == minute
    for each in hosts:
        each.communicate(timeout=30)
