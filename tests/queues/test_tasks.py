"""A task from `enqueue` to its end, through its handle."""

import asyncio
import os
import time
from datetime import UTC, datetime, timedelta

import psutil
import pytest
from pydantic import BaseModel

import tutela
from tests.waiting import until
from tutela import (
    ActionError,
    ActionTimeoutError,
    ActorDeadError,
    Context,
    DeadlineError,
    Emit,
    Enqueue,
    Instance,
    Instruction,
    InvalidInputError,
    InvalidOutputError,
    Queue,
    Result,
    Snooze,
    TaskCancelledError,
    Timeout,
)

mail = Queue("mail")
DAY = 86_400


class Receipt(BaseModel):
    user_id: int
    pid: int


@mail.action
def welcome(user_id: int) -> Receipt:
    return Receipt(user_id=user_id, pid=os.getpid())


@mail.action
async def double(number: int) -> int:
    return 2 * number


@mail.action(retries=0)
def hang(path: str) -> None:
    with open(path + ".new", "w") as file:
        file.write(str(os.getpid()))
    os.rename(path + ".new", path)
    time.sleep(60)


@mail.action
def fan_out(count: int) -> list[int]:
    first = tutela.enqueue(double, {"number": 100}, unique="first")
    rest = tutela.enqueue_many(Instruction(double, {"number": number}) for number in range(count))
    late = tutela.enqueue(double, {"number": 0}, delay=1000)
    with pytest.raises(Timeout):
        late.result(timeout=0.01)
    assert late.cancel() and late.snapshot().status == "cancelled"
    return [task.result() for task in (first, *rest)]


@mail.action(timeout=0)
def echo(ctx: Context, value=None, fail_until: int = 0):
    if ctx.attempt < fail_until:
        raise ValueError(f"attempt {ctx.attempt}")
    return value


def test_a_task_runs_in_a_worker_and_gives_a_typed_result(storage):
    with Instance("shop", storage=storage, queues=[mail]) as shop:
        task = shop.enqueue(welcome, {"user_id": "7"})
        receipt = task.result(timeout=30)
        assert (type(receipt), receipt.user_id) == (Receipt, 7)
        assert receipt.pid != os.getpid()
        assert shop.find_task(task.id).result(timeout=0) == receipt
        seen = task.snapshot()
        assert (seen.status, seen.result, seen.attempts, seen.errors, seen.progress) == (
            "success",
            receipt,
            1,
            [],
            None,
        )
        assert seen.created_at <= seen.started_at <= seen.finished_at <= datetime.now(UTC)
        assert shop.find_task("nothing") is None
        assert shop.find("queues/mail") is not None
        assert shop.enqueue(fan_out, {"count": 3}).result(timeout=30) == [200, 0, 2, 4]


def test_every_wait_has_a_form_for_an_event_loop():
    async def main():
        async with Instance("shop", queues=[mail]) as shop:
            task = await tutela.enqueue(double, {"number": 4}, block=False)
            late = await shop.enqueue(double, {"number": 1}, delay=100, block=False)
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(late, 0.01)
            assert (await late.snapshot(block=False)).status == "queued"
            assert await late.cancel(block=False)
            assert await task == 8
            assert await shop.tasks(mail, "success", block=False) == [await shop.find_task(task.id, block=False)]

    asyncio.run(main())


def test_a_hung_task_is_killed_by_its_timeout_or_by_a_cancel(storage, tmp_path):
    with Instance("shop", storage=storage, queues=[mail]) as shop:
        with pytest.raises(ActionTimeoutError):
            shop.enqueue(hang, {"path": str(tmp_path / "a")}, timeout=0.05).result(timeout=30)
        task = shop.enqueue(hang, {"path": str(tmp_path / "b")})
        until((tmp_path / "b").exists)
        with pytest.raises(Timeout, match="still running"):
            task.result(timeout=0.01)
        assert task.cancel() is True
        assert (task.status, task.cancel()) == ("cancelled", False)
        assert not psutil.pid_exists(int((tmp_path / "b").read_text()))
        with pytest.raises(TaskCancelledError):
            task.result()


def test_a_long_delay_is_delivered_once_and_on_time(work, clock):
    shop = work(mail)
    later = shop.enqueue(echo, {"value": 1}, delay=timedelta(days=400))
    sooner = shop.enqueue(echo, {"value": 2}, at=clock.now() + timedelta(hours=1))
    clock.advance(3599)
    assert (later.status, sooner.status) == ("queued", "queued")
    clock.advance(1)
    assert (later.status, sooner.result(timeout=0)) == ("queued", 2)
    clock.advance(401 * DAY)
    seen = later.snapshot()
    assert (seen.attempts, seen.started_at - seen.created_at) == (1, timedelta(days=400))


def test_a_backoff_holds_no_slot_and_each_attempt_leaves_its_error(work, clock):
    narrow = Queue("narrow", concurrency=1, backoff=10, retries=2)
    flaky = narrow.action(echo)
    shop = work(narrow)
    recovers, fails = (shop.enqueue(flaky, {"value": 1, "fail_until": n}, retries=2, backoff=10) for n in (3, 5))
    clock.advance(0)
    seen = recovers.snapshot()
    assert (seen.status, seen.attempts, seen.run_at - clock.now()) == ("queued", 1, timedelta(seconds=10))
    assert shop.enqueue(flaky, {"value": 2}).result(timeout=10) == 2
    clock.advance(30)
    assert recovers.result(timeout=0) == 1
    assert [error.details["attempts"] for error in recovers.snapshot().errors] == [1, 2]
    with pytest.raises(ActionError, match="attempt 3"):
        fails.result(timeout=0)
    assert (recovers.retry(), fails.retry(), fails.retry()) == (False, True, False)
    clock.advance(30)
    assert (fails.status, fails.snapshot().attempts, len(fails.snapshot().errors)) == ("success", 5, 4)


def test_a_deadline_spans_the_backoffs(work, clock):
    task = work(mail).enqueue(echo, {"fail_until": 99}, backoff=10, deadline=35)
    clock.advance(1000)
    assert (task.status, task.snapshot().attempts) == ("failure", 3)


def test_a_snooze_uses_no_attempt(work, clock):
    queue, seen = Queue("polls"), []

    @queue.action(timeout=0, retries=0)
    def poll():
        seen.append(clock.monotonic())
        if len(seen) < 4:
            raise Snooze(60 if len(seen) > 1 else 0)

    task = work(queue).enqueue(poll)
    clock.advance(500)
    assert (seen, task.status, task.snapshot().errors) == ([0, 0, 60, 120], "success", [])


def test_a_task_that_does_not_start_in_time_expires(work, clock):
    shop = work(mail)
    begun = shop.enqueue(echo, {"fail_until": 2}, backoff=100, expires=10)
    clock.advance(0)
    shop.queue(mail).pause()
    late, patient = shop.enqueue(echo, expires=10), shop.enqueue(echo, expires=1000)
    clock.advance(10)
    assert shop.queue(mail).counts()["expired"] == 1
    with pytest.raises(DeadlineError, match="expired"):
        late.result(timeout=0)
    shop.queue(mail).resume()
    assert late.retry()
    clock.advance(100)
    assert [task.status for task in (begun, late, patient)] == ["success"] * 3


def test_unique_holds_while_a_task_is_unfinished(work, clock):
    shop = work(mail)
    first = shop.enqueue(echo, {"value": 1}, unique="u", delay=5)
    assert shop.enqueue(echo, {"value": 2}, unique="u") == first
    assert shop.enqueue_many([echo, echo], unique="u") == [first, first]
    assert first.cancel()
    second = shop.enqueue(echo, {"value": 3}, unique="u", delay=5)
    with pytest.raises(InvalidInputError, match=second.id):
        first.retry()
    clock.advance(5)
    assert first.retry()
    assert (first.result(timeout=10), second.result(timeout=10)) == (1, 3)


def test_debounce_keeps_the_last_params_and_is_bounded(work, clock):
    queue, ran, made_while_running = Queue("index"), [], []

    @queue.action(timeout=0)
    def reindex(version: int):
        ran.append((clock.monotonic(), version))
        if len(ran) == 1:
            made_while_running.append(tutela.enqueue(reindex, {"version": -1}, unique="doc"))
            made_while_running.append(tutela.enqueue(reindex, {"version": 99}, unique="doc", debounce=10))

    shop, tasks = work(queue), set()
    for version in range(12):
        tasks.add(shop.enqueue(reindex, {"version": version}, unique="doc", debounce=10))
        clock.advance(9)
    clock.advance(100)
    assert ran == [(100, 11), (110, 99)]
    assert tasks == {made_while_running[0]} != {made_while_running[1]}


def test_a_task_can_enqueue_with_its_result(work, clock):
    queue = Queue("chain")

    @queue.action(timeout=0)
    def countdown(left: int):
        return Result(left, Enqueue(countdown, {"left": left - 1}, delay=1) if left else Emit("done"))

    shop = work(queue)
    assert shop.enqueue(countdown, {"left": 2}).result(timeout=10) == 2
    clock.advance(2)
    assert [task.status for task in shop.tasks()] == ["failure", "success", "success"]
    with pytest.raises(InvalidOutputError, match="only Enqueue"):
        shop.tasks()[0].result()


def test_listing_counting_retrying_and_purging(work, clock):
    other = Queue("other")
    elsewhere = other.action(echo)
    shop = work(mail, other)
    done = shop.enqueue(echo)
    failed = shop.enqueue_many([Instruction(echo, {"fail_until": 2})] * 2, retries=0)
    foreign = shop.enqueue(elsewhere, delay=50)
    waiting = shop.enqueue_many([echo, Enqueue(echo, delay=70, priority=3)], delay=50)
    clock.advance(0)
    assert shop.tasks() == [done, *failed, foreign, *waiting][::-1]
    assert shop.tasks("mail", "queued", limit=1) == waiting[1:]
    assert waiting[1].snapshot().run_at - waiting[0].snapshot().run_at == timedelta(seconds=20)
    handle = shop.queue(mail)
    assert handle.counts() == {"queued": 2, "running": 0, "success": 1, "failure": 2, "cancelled": 0, "expired": 0}
    assert (handle.purge(), handle.retry_failed()) == (2, 2)
    with pytest.raises(TaskCancelledError, match="deleted"):
        waiting[0].result()
    clock.advance(100)
    assert (handle.purge("success"), shop.tasks()) == (3, [foreign])


def test_ended_tasks_are_deleted_so_that_the_table_does_not_grow(work, clock):
    shop = work(mail)
    done, failed = shop.enqueue(echo, unique="u"), shop.enqueue(echo, {"fail_until": 9}, retries=0)
    waiting = shop.enqueue(echo, delay=100 * DAY)
    clock.advance(7 * DAY - 1)
    assert len(shop.tasks()) == 3
    clock.advance(61)
    assert shop.tasks() == [waiting, failed]
    clock.advance(23 * DAY)
    assert shop.tasks() == [waiting]
    assert shop.enqueue(echo, unique="u") != done
    assert shop.find_task(done.id) is None


def test_events_tell_of_each_end(clock):
    events = []
    with Instance("shop", queues=[mail], clock=clock) as shop:
        shop.subscribe("tutela.task.*", lambda signal: events.append((signal.data["task_id"], signal.type)))
        tasks = [shop.enqueue(echo), shop.enqueue(echo, {"fail_until": 9}, retries=0)]
        tasks += [shop.enqueue(echo, delay=5), shop.enqueue(echo, delay=5, expires=1)]
        tasks[2].cancel()
        clock.advance(10)
    for task, end in zip(tasks, ("succeeded", "failed", "cancelled", "expired"), strict=True):
        assert [kind for each, kind in events if each == task.id] == ["tutela.task.enqueued", f"tutela.task.{end}"]


def test_closing_drains_a_queue_in_memory_and_says_what_it_loses(caplog):
    queue, ran = Queue("q", concurrency=1), []
    note = queue.action(name="note", timeout=0)(lambda: ran.append(1))
    with Instance("shop", queues=[queue]) as shop:
        shop.enqueue_many([note] * 20)
        late = shop.enqueue(note, delay=100)
    assert len(ran) == 20
    assert "1 queued tasks were lost" in caplog.text
    with pytest.raises(ActorDeadError):
        late.result()
