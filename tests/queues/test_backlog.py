"""A long backlog is neither scanned nor loaded."""

import contextlib
import sqlite3
import threading
import time

import psycopg

from tests.waiting import until
from tutela import Instance, Queue, Rate
from tutela.storage.backends.urls import connect

SIZE = 10_000
backlog = Queue("backlog", concurrency=8, key_rate=Rate(1, per=86_400), timeout=0)


@backlog.action
def add_one(number: int) -> int:
    return number + 1


def fill(storage: str, size: int, *, priority: int = 0, key: str | None = None, delay: float = 0) -> None:
    """Store `size` more queued tasks like one that is enqueued with these options."""
    with Instance("bench", storage=storage) as instance:
        first = instance.enqueue(add_one.bind(0), priority=priority, key=key, delay=delay).id
    numbers = f"WITH RECURSIVE numbers (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < {size})"
    copied = "instance, queue, action, stage, priority, key, debounced, created_at, run_at, payload"
    with contextlib.closing(connect(storage)) as connection, connection.transaction():
        if no_timeout := connection.dialect["no_timeout"]:
            connection.execute(no_timeout)
        connection.execute(
            f"{numbers} INSERT INTO tutela_tasks (id, {copied}) SELECT id || (10000000 + n), {copied} "
            "FROM numbers, tutela_tasks WHERE id = ?",
            [first],
        )


def fill_every_way(storage):
    fill(storage, SIZE, priority=2, key="busy")
    fill(storage, SIZE, priority=2, delay=86_400)
    fill(storage, SIZE)


def use_the_queue(shop):
    """Claim, complete, list, cancel and retry a few tasks."""
    tasks = [shop.enqueue(add_one.bind(1), priority=1, key=key, unique=key) for key in (None, "a", "b")]
    assert [task.result(timeout=30) for task in tasks] == [2, 2, 2]
    late = shop.enqueue(add_one.bind(1), delay=50, expires=100)
    assert late.cancel() and late.retry()
    assert shop.tasks(limit=1) == [late]


def test_sqlite_reads_no_more_than_the_head_of_each_index(tmp_path):
    fill_every_way(path := str(tmp_path / "store.db"))
    steps = []
    with Instance("bench", storage=path, queues=[backlog]) as shop:
        raw: sqlite3.Connection = shop._services.store._database.connection._sqlite
        raw.set_progress_handler(lambda: steps.append(1), 1000)
        use_the_queue(shop)
        shop.queue("backlog").pause()
        raw.set_progress_handler(None, 0)
        done = shop.queue("backlog").counts()["success"]
    # Reading a row takes at least three steps, so one scan of any part of the backlog would pass the bound.
    assert len(steps) * 1000 < 3 * SIZE + 1500 * done


def test_postgres_reads_no_more_than_the_head_of_each_index_whatever_its_statistics(postgres_url):
    def rows_read():
        with psycopg.connect(postgres_url, autocommit=True) as session:
            others = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database()"
            until(lambda: session.execute(others).fetchone() == (1,))  # A session reports its counts as it ends.
            query = (
                "SELECT seq_tup_read + (SELECT sum(idx_tup_read) FROM pg_stat_user_indexes i WHERE i.relid = t.relid) "
                "FROM pg_stat_user_tables t WHERE relname = 'tutela_tasks'"
            )
            return session.execute(query).fetchone()[0]

    with Instance("bench", storage=postgres_url) as shop, psycopg.connect(postgres_url, autocommit=True) as session:
        shop.enqueue_many([add_one.bind(0)] * 50)
        session.execute("ALTER TABLE tutela_tasks SET (autovacuum_enabled = false); ANALYZE tutela_tasks")
    fill_every_way(postgres_url)
    before = rows_read()
    with Instance("bench", storage=postgres_url, queues=[backlog]) as shop:
        use_the_queue(shop)
        shop.queue("backlog").pause()
        done = len(shop.tasks(status="success", limit=SIZE))
    assert rows_read() - before < SIZE / 2 + 30 * done


def test_a_process_holds_no_more_tasks_than_it_has_workers(storage):
    queue, release, running = Queue("q", timeout=0), threading.Event(), []
    block = queue.action(name="block")(lambda: running.append(1) or release.wait(30))
    with Instance("shop", storage=storage, queues=[queue], max_workers=3) as shop, contextlib.ExitStack() as stack:
        stack.callback(release.set)
        shop.enqueue_many([block] * 500)
        until(lambda: len(running) == 3)
        assert shop.queue(queue).counts()["running"] == 3
        assert shop.queue(queue).purge() == 497


def test_spare_tasks_go_back_when_quick_work_turns_slow():
    queue = Queue("q")

    @queue.action
    def nap(seconds: float) -> None:
        if seconds:
            time.sleep(seconds)

    with Instance("shop", queues=[queue], max_workers=1) as shop:
        tasks = shop.enqueue_many([nap.bind(0)] * 1000 + [nap.bind(60)] * 1000)
        tasks[999].result(timeout=30)
        until(lambda: shop.queue(queue).counts()["running"] == 1)
        assert {task.snapshot().attempts for task in tasks[1001:1100]} == {0}
        shop.close(0)
