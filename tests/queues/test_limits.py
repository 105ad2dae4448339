"""Order, limits and fairness within one process, under the manual clock."""

import random
import threading
from collections import Counter

import pytest

from tests.waiting import until
from tutela import Backoff, Enqueue, Instance, Queue, Rate


def recording(clock, **limits):
    """Return a queue, its one action, and the list of the times and labels of that action's starts."""
    queue, starts = Queue("q", timeout=0, backoff=0, **limits), []

    @queue.action
    def note(label, fails: bool = False):
        starts.append((round(clock.monotonic(), 3), label))
        if fails:
            raise ValueError

    return queue, note, starts


def test_higher_priority_goes_first_and_then_the_oldest(work, clock):
    queue, note, starts = recording(clock, concurrency=1)
    shop = work(queue)
    shop.queue(queue).pause()
    for label, priority, key in ("a", 0, None), ("b", 5, "k"), ("c", -1, "k"), ("d", 0, None), ("e", 9, None):
        shop.enqueue(note.bind(label), priority=priority, key=key)
    shop.enqueue(note.bind("f"), priority=7, key="j", delay=1)
    shop.enqueue(note.bind("not due"), priority=99, delay=100)
    clock.advance(1)
    assert starts == []
    shop.queue(queue).resume()
    clock.advance(0)
    assert "".join(label for _, label in starts) == "efbadc"


def test_keys_take_turns_so_that_a_backlog_starves_nobody(work, clock):
    queue, note, starts = recording(clock, concurrency=1)
    shop = work(queue)
    shop.queue(queue).pause()
    for key, count in (("a", 8), (None, 3), ("b", 2), ("c", 1)):
        shop.enqueue_many([note.bind(key or "-")] * count, key=key)
    shop.queue(queue).resume()
    clock.advance(0)
    assert "".join(label for _, label in starts) == "a-bca-ba-aaaaa"


def test_a_rate_bounds_every_window_and_counts_retries(work, clock):
    queue, note, starts = recording(clock, rate=Rate(3, per=10))
    shop = work(queue)
    shop.enqueue(note.bind("first"))
    clock.advance(8)
    shop.enqueue(note.bind("retried", fails=True), retries=2)
    clock.advance(0)
    shop.enqueue_many([note.bind("rest")] * 4)
    clock.advance(100)
    assert [time for time, _ in starts] == [0, 8, 8, 10, 18, 18, 20, 28]


def test_a_rate_for_the_queue_and_one_for_each_key_hold_at_once(work, clock):
    queue, note, starts = recording(clock, rate=Rate(3, per=1), key_rate=Rate(2, per=10))
    shop = work(queue)
    shop.enqueue_many(Enqueue(note.bind(key), key=key) for key in "aaaaabbb")
    clock.advance(2)
    shop.enqueue_many([note.bind("-")] * 3)
    clock.advance(100)
    assert sorted(starts) == [
        *((0, "a"), (0, "a"), (0, "b"), (1, "b"), (2, "-"), (2, "-"), (2, "-")),
        *((10, "a"), (10, "a"), (10, "b"), (20, "a")),
    ]


def test_a_task_held_by_its_key_holds_no_slot(storage):
    queue, running, release = Queue("q", concurrency=3, key_concurrency=2, timeout=0), [], threading.Event()

    @queue.action
    def block(key: str):
        running.append(key)
        release.wait(30)

    with Instance("shop", storage=storage, queues=[queue]) as shop:
        tasks = shop.enqueue_many([block.bind("a")] * 10, key="a", priority=1)
        tasks += shop.enqueue_many([block.bind("b")] * 2, key="b")
        until(lambda: len(running) == 3)
        assert (sorted(running), shop.queue(queue).counts()["running"]) == (["a", "a", "b"], 3)
        release.set()
        for task in tasks:
            task.result(timeout=30)


@pytest.mark.parametrize("seed", range(2))
def test_random_mixes_run_each_task_once_within_the_limits(work, clock, seed):
    chance = random.Random(seed)
    queue, note, starts = recording(
        clock, concurrency=chance.choice([2, 7]), key_concurrency=2, rate=Rate(25, per=3), key_rate=Rate(2, per=5)
    )
    shop, keys = work(queue), {}
    for number in range(120):
        keys[number] = chance.choice([None, "busy", f"k{chance.randrange(30)}", f"k{chance.randrange(30)}"])
    options = [{"priority": chance.randrange(3), "delay": chance.choice([0, 0, 4])} for _ in keys]
    tasks = shop.enqueue_many(Enqueue(note.bind(number), key=key, **options[number]) for number, key in keys.items())
    cancelled = {number for number in keys if options[number]["delay"] and number % 5 == 0 and tasks[number].cancel()}
    clock.advance(200)
    assert sorted(number for _, number in starts) == sorted(keys.keys() - cancelled)
    for began, _ in starts:
        assert sum(began <= time < began + 3 for time, _ in starts) <= 25
        by_key = Counter(keys[number] for time, number in starts if began <= time < began + 5 and keys[number])
        assert max(by_key.values(), default=0) <= 2
    assert max(time for time, number in starts if keys[number] is None) < 15


def test_a_tick_is_skipped_while_the_last_is_unfinished(work, clock):
    queue, times = Queue("q", timeout=0, backoff=Backoff(90, cap=90)), []

    @queue.action(cron="* * * * *", timezone="Europe/Oslo")
    def digest():
        times.append(clock.monotonic())
        if len(times) == 2:
            raise ValueError

    shop = work(queue)
    clock.advance(300)
    assert times == [60, 120, 210, 240, 300]
    assert len(shop.tasks(queue, "success")) == 4
