"""A task exists if and only if the transaction that enqueued it commits: the caller's own, a turn's or a step's."""

import asyncio
import contextlib
import sqlite3

import psycopg
import pytest
import sqlalchemy
from psycopg.rows import dict_row
from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine
from sqlalchemy.orm import Session

import tutela
from tutela import (
    Agent,
    ConfigurationError,
    Enqueue,
    Instance,
    InvalidInputError,
    Queue,
    Result,
    Signal,
    Workflow,
    action,
)

orders = Queue("orders", retries=0)


def connect(url):
    if url.startswith("postgres"):
        return contextlib.closing(psycopg.connect(url, row_factory=dict_row, cursor_factory=psycopg.RawCursor))
    connection = sqlite3.connect(url.removeprefix("sqlite:///").partition("?")[0])
    connection.row_factory = lambda cursor, row: {
        each[0]: value for each, value in zip(cursor.description, row, strict=True)
    }
    return contextlib.closing(connection)


@orders.action(timeout=0)
def count_orders(url: str) -> int:
    with connect(url) as connection:
        return connection.execute("SELECT count(*) AS n FROM orders").fetchone()["n"]


@orders.action
def place_order(url: str) -> str:
    with connect(url) as connection:
        connection.execute("INSERT INTO orders VALUES (1)")
        task = tutela.enqueue(count_orders.bind(url), connection=connection)
        connection.commit()
    return task.id


@pytest.fixture
def url(storage_url):
    with connect(storage_url) as connection:
        connection.execute("CREATE TABLE orders (id INTEGER)")
        connection.commit()
    return storage_url + "?shared=true" if storage_url.startswith("sqlite") else storage_url


@pytest.fixture
def shop(url):
    with Instance("shop", storage=url, queues=[orders]) as opened:
        yield opened


def sqlalchemy_url(url, *, is_async):
    if url.startswith("postgres"):
        return url.replace("postgresql:", "postgresql+psycopg:")
    return url.partition("?")[0].replace("sqlite:", "sqlite+aiosqlite:" if is_async else "sqlite:")


@pytest.mark.parametrize("kind", ["driver", "connection", "session"])
def test_a_task_never_starts_before_its_rows_are_committed(shop, url, kind):
    insert = "INSERT INTO orders VALUES (1)"
    engine = sqlalchemy.create_engine(sqlalchemy_url(url, is_async=False), poolclass=sqlalchemy.NullPool)
    opened = connect(url) if kind == "driver" else engine.connect() if kind == "connection" else Session(engine)
    with opened as connection:
        lost = shop.enqueue(count_orders.bind(url), connection=connection, unique="u")
        connection.rollback()
        first = shop.enqueue(count_orders.bind("wrong"), connection=connection, unique="u", debounce=0, key="k")
        assert shop.enqueue(count_orders.bind(url), connection=connection, unique="u", debounce=0) == first
        rest = shop.enqueue_many([count_orders.bind(url)] * 2, connection=connection)
        connection.execute(insert if kind == "driver" else sqlalchemy.text(insert))
        with connect(url) as other:
            assert other.execute("SELECT id FROM tutela_tasks").fetchall() == []
        connection.commit()
    assert [task.result(timeout=30) for task in (first, *rest)] == [1, 1, 1]
    assert shop.find_task(lost.id) is None


@pytest.mark.parametrize("kind", ["driver", "connection", "session"])
def test_async_connections_are_awaited(shop, url, kind):
    if kind == "driver" and url.startswith("sqlite"):
        pytest.skip("sqlite3 has no async form")

    async def main():
        engine = create_async_engine(sqlalchemy_url(url, is_async=True), poolclass=sqlalchemy.NullPool)
        insert = "INSERT INTO orders VALUES (1)"
        if kind == "driver":
            opened = await psycopg.AsyncConnection.connect(url, row_factory=dict_row)
        else:
            opened = engine.connect() if kind == "connection" else AsyncSession(engine)
        async with opened as connection:
            await shop.enqueue(count_orders.bind(url), connection=connection)
            await connection.rollback()
            task = await shop.enqueue(count_orders.bind(url), connection=connection, unique="u", block=False)
            await connection.execute(insert if kind == "driver" else sqlalchemy.text(insert))
            await connection.commit()
        assert await task == 1
        assert await shop.tasks(block=False) == [task]

    asyncio.run(main())


def test_an_action_in_a_worker_can_use_its_own_connection(shop, url):
    assert shop.find_task(shop.enqueue(place_order.bind(url)).result(timeout=30)).result(timeout=30) == 1


def test_a_connection_to_another_database_is_refused_and_its_transaction_goes_on(shop, url, postgres, tmp_path):
    for other in (postgres.new_database(), f"sqlite:///{tmp_path / 'other.db'}"):
        Instance("other", storage=other).close()
        with connect(other) as connection:
            with pytest.raises(ConfigurationError, match="another database"):
                shop.enqueue(count_orders.bind(url), connection=connection)
            assert connection.execute("SELECT id FROM tutela_tasks").fetchall() == []


def test_a_database_of_the_same_name_is_told_apart(postgres_url):
    with Instance("shop", storage=postgres_url) as shop:
        with connect(postgres_url) as connection:
            shop.enqueue(count_orders.bind(""), connection=connection)
        with connect(postgres_url) as connection, pytest.raises(ConfigurationError, match="another server"):
            connection.execute("UPDATE tutela_identity SET token = 'of another store'")
            shop.enqueue(count_orders.bind(""), connection=connection)


def test_an_open_transaction_with_the_same_unique_holds_up_only_its_repeat(postgres_url):
    with Instance("shop", storage=postgres_url) as shop, connect(postgres_url) as connection:
        first = shop.enqueue(count_orders.bind(""), connection=connection, unique="u")
        repeat = shop.enqueue(count_orders.bind(""), unique="u", block=False)
        other = shop.enqueue(count_orders.bind(""), block=False).get(timeout=5)
        assert (shop.tasks(), repeat.done()) == ([other], False)
        connection.commit()
        assert repeat.get(timeout=10) == first


@orders.action(timeout=0)
def ship(order: int) -> int:
    return order


till = Agent("till")


@till.on("sell", timeout=0, retries=0)
def sell(orders: list):
    return Result({"sold": orders}, *(Enqueue(ship.bind(each), key="k", unique=str(each), delay=1) for each in orders))


def test_a_turn_enqueues_all_or_nothing(work, clock):
    shop = work(orders)
    ref = shop.agent(till)
    with pytest.raises(InvalidInputError, match="order"):
        ref.ask(Signal("sell", {"orders": [1, "bad"]}))
    assert (shop.tasks(), ref.state()) == ([], {})
    ref.ask(Signal("sell", {"orders": [1, 2, 2]}))
    assert len(shop.tasks()) == 2
    clock.advance(1)
    assert [task.result(timeout=0) for task in shop.tasks()] == [2, 1]


@action
def pack(order: int):
    return Result({}, Enqueue(ship.bind(order)))


def test_a_step_enqueues_once_with_its_result(work):
    flow = Workflow("packing", initial="pack", nodes={"pack": pack}, transitions={("pack", "ok"): "done"})
    shop = work(orders)
    shop.run(flow, {"order": 7})
    assert [task.result(timeout=30) for task in shop.tasks()] == [7]
