"""Stored tasks through closes, lost leases, new code and damage."""

import os
import threading
import time
from pathlib import Path

import psycopg
import pytest

from tests.waiting import is_running, until
from tutela import Backoff, Context, Instance, Queue, StorageError, TutelaError

work = Queue("work")


@work.action(timeout=0)
def attempt_number(ctx: Context, fail_until: int = 0) -> int:
    if ctx.attempt < fail_until:
        raise ValueError
    return ctx.attempt


@work.action
def slow_at_first(ctx: Context, folder: str) -> int:
    may_go = Path(folder, "go").exists()
    Path(folder, f"{ctx.idempotency_key}-{os.getpid()}-{ctx.attempt}.ran").touch()
    if not may_go:
        time.sleep(60)
    return ctx.attempt


def test_a_pause_and_a_backoff_outlive_a_restart(reopen, clock):
    shop = reopen(queues=[work])
    backing_off = shop.enqueue(attempt_number.bind(fail_until=2), backoff=Backoff(100, cap=100)).id
    clock.advance(0)
    shop.queue(work).pause()
    waiting = shop.enqueue(attempt_number).id
    shop = reopen(queues=[work], down=50)
    assert (shop.queue("work").paused, shop.find_task(waiting).status) == (True, "queued")
    shop.queue(work).resume()
    clock.advance(49)
    assert (shop.find_task(waiting).status, shop.find_task(backing_off).status) == ("success", "queued")
    clock.advance(1)
    assert shop.find_task(backing_off).result(timeout=0) == 2


def test_a_close_costs_no_attempt_unless_the_task_may_run_only_once(storage_url, tmp_path):
    call = slow_at_first.bind(str(tmp_path))
    with Instance("shop", storage=storage_url, queues=[work], max_workers=2) as shop:
        once, forgiven = shop.enqueue(call, retries=0).id, shop.enqueue(call, retries=1).id
        until(lambda: len(list(tmp_path.glob("*.ran"))) == 2)
        backlog = [task.id for task in shop.enqueue_many([call] * 3, retries=0)]
        shop.close(0)
    with Instance("shop", storage=storage_url) as shop:
        assert shop.queue(work).counts()["queued"] == 4
        with pytest.raises(TutelaError, match="cut off"):
            shop.find_task(once).result(timeout=0)
    (tmp_path / "go").touch()
    with Instance("shop", storage=storage_url, queues=[work]) as shop:
        assert [shop.find_task(each).result(timeout=30) for each in (forgiven, *backlog)] == [2, 1, 1, 1]


def test_a_lost_lease_kills_the_attempt_before_the_next_begins(storage_url, sql, tmp_path):
    with Instance("shop", storage=storage_url, queues=[work]) as shop:
        task = shop.enqueue(slow_at_first.bind(str(tmp_path)))
        until(lambda: list(tmp_path.glob("*.ran")))
        first_pid = int(next(tmp_path.glob("*.ran")).name.split("-")[1])
        sql("DELETE FROM tutela_leases")
        until(lambda: len(list(tmp_path.glob("*.ran"))) == 2)
        with pytest.raises(ProcessLookupError):
            os.kill(first_pid, 0)
        assert task.snapshot().attempts == 2
        shop.close(0)


def test_a_task_whose_action_is_unknown_waits_and_blocks_nobody(reopen, clock):
    old = Queue("work", concurrency=1)
    known = old.action(name="known", timeout=0)(lambda: "ran")
    shop = reopen(queues=[old])
    new = shop.enqueue_many([attempt_number] * 3, priority=1) + shop.enqueue_many([attempt_number] * 2, key="k")
    assert shop.enqueue(known, key="k").result(timeout=10) == "ran"
    assert {(seen.status, seen.unknown_action, seen.attempts) for seen in (task.snapshot() for task in new)} == {
        ("queued", True, 0)
    }
    shop = reopen(queues=[work])
    assert [shop.find_task(task.id).result(timeout=10) for task in new] == [1] * 5


@pytest.mark.parametrize("column", ["payload", "options", "errors"])
def test_a_task_that_cannot_be_read_fails_alone_and_is_kept(reopen, sql, column):
    damaged, sound = (task.id for task in reopen().enqueue_many([attempt_number] * 2))
    sql(f"UPDATE tutela_tasks SET {column} = 'damaged' WHERE id = '{damaged}'")
    shop = reopen(queues=[work])
    with pytest.raises(StorageError, match="cannot be read, and is kept"):
        shop.find_task(damaged).result(timeout=10)
    assert shop.find_task(damaged).snapshot().status == "failure"
    assert shop.find_task(sound).result(timeout=10) == 1


def test_params_that_new_code_refuses_fail_without_an_attempt(reopen):
    task = reopen().enqueue(attempt_number.bind(fail_until=1))
    new = Queue("work")
    new.action(name="attempt_number", timeout=0)(lambda other: 1)
    seen = reopen(queues=[new]).find_task(task.id).snapshot()
    assert (seen.status, seen.attempts, seen.errors[0].type) == ("failure", 0, "InvalidInputError")


def test_a_task_expires_even_with_no_consumer(reopen, clock):
    task = reopen().enqueue(attempt_number, expires=5)
    clock.advance(5)
    assert task.status == "expired"


def test_instances_on_one_store_keep_their_tasks_apart(storage_url):
    with Instance("a", storage=storage_url) as a, Instance("b", storage=storage_url, queues=[work]) as b:
        theirs = a.enqueue(attempt_number, unique="u")
        assert b.enqueue(attempt_number, unique="u").result(timeout=10) == 1
        assert (b.find_task(theirs.id), theirs.status) == (None, "queued")


def test_two_exchanges_in_one_commit_lose_no_claim(reopen):
    shop, release = reopen(queues=[work]), threading.Event()
    service = shop._services.queues.service
    service.store.read(lambda _: release.wait(30))
    tasks = shop.enqueue_many([attempt_number] * 3, block=False)
    service.consumers["work"].look_once_more()
    service.consumers["work"].look_once_more()
    service.store.read(lambda _: None)
    release.set()
    assert [task.result(timeout=10) for task in tasks.get()] == [1, 1, 1]


def test_a_consumer_that_crashes_is_restarted_and_its_task_runs_again(storage_url, tmp_path):
    with Instance("shop", storage=storage_url, queues=[work]) as shop:
        task = shop.enqueue(slow_at_first.bind(str(tmp_path)), retries=1)
        until(lambda: list(tmp_path.glob("*.ran")))
        (tmp_path / "go").touch()
        shop.find("queues/work")._cell.notify(lambda: 1 / 0)
        assert task.result(timeout=30) == 2


@pytest.mark.system
def test_a_process_that_cannot_renew_its_lease_kills_its_attempts_before_a_peer_may_take_them(postgres_url, tmp_path):
    with Instance("shop", storage=postgres_url, queues=[work]) as shop, psycopg.connect(postgres_url) as session:
        session.execute(
            "INSERT INTO tutela_leases VALUES ('shop', 2, '', 1e12, 0, 2); UPDATE tutela_fences SET fence = 2"
        )
        session.commit()
        until(lambda: len(shop._services.store.membership.snapshot.leases) == 2)
        task = shop.enqueue(slow_at_first.bind(str(tmp_path)), retries=1)
        until(lambda: list(tmp_path.glob("*.ran")))
        [(expires,)] = session.execute("SELECT expires FROM tutela_leases WHERE fence = 1 FOR UPDATE").fetchall()
        until(lambda: not is_running(int(next(tmp_path.glob("*.ran")).name.split("-")[1])))
        assert time.time() < expires
        (tmp_path / "go").touch()
        session.rollback()
        assert task.result(timeout=30) == 2
