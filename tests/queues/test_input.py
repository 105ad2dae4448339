"""Definitions, `bind`, and what is refused. Nothing is stored for a refused call."""

import enum
import math
from datetime import datetime, timedelta

import pytest
from pydantic import BaseModel, ConfigDict, SecretStr

import tutela
from tutela import ConfigurationError, Context, Instance, Instruction, InvalidInputError, Queue, Rate
from tutela.core import codec

jobs = Queue("jobs", timeout=0)


@jobs.action
def resize(ctx: Context, width: int, height: int = 1, *, note: bytes = b"") -> int:
    return width * height


@jobs.action(retries=0)
def identity(value):
    return value


class Size(enum.Enum):
    SMALL = "s"


class Order(BaseModel):
    model_config = ConfigDict(strict=True)
    size: Size
    span: timedelta
    token: SecretStr


@jobs.action
def reorder(order: Order) -> Order:
    assert type(order) is Order
    return order


@pytest.fixture
def shop():
    with Instance("shop", queues=[jobs]) as opened:
        yield opened


def test_bind_serves_run_submit_and_enqueue(shop):
    assert resize.bind(2, height=3) == Instruction(resize, {"width": 2, "height": 3})
    assert shop.run(resize.bind(2, 3)) == shop.submit(resize.bind(6)).result() == 6
    assert shop.enqueue(resize.bind(2, 3), {"height": 5}).result(timeout=10) == 10
    with pytest.raises(InvalidInputError, match="takes 2 arguments by position, got 3"):
        resize.bind(1, 2, b"")
    with pytest.raises(InvalidInputError, match="'width' both"):
        resize.bind(1, width=2)


def test_strict_models_come_back_equal(shop):
    order = Order(size=Size.SMALL, span=timedelta(days=1), token=SecretStr("hunter2"))
    task = shop.enqueue(reorder.bind(order))
    assert task.result(timeout=10) == order
    assert "hunter2" not in repr(task.snapshot())


def test_a_setting_comes_from_the_call_the_action_or_the_queue(clock):
    queue, attempts = Queue("q", timeout=0, retries=1, backoff=0), []

    def fail(ctx: Context):
        attempts.append(ctx.values["who"])
        raise ValueError

    by_queue, by_action = queue.action(name="a")(fail), queue.action(name="b", retries=2)(fail)
    with Instance("shop", queues=[queue], clock=clock, default_retries=7) as shop:
        shop.enqueue(Instruction(by_queue, context={"who": "queue"}))
        shop.enqueue(Instruction(by_action, context={"who": "action"}))
        shop.enqueue(Instruction(by_action, context={"who": "call"}), retries=3)
        clock.advance(0)
    assert [attempts.count(who) for who in ("queue", "action", "call")] == [2, 3, 4]


def test_by_default_a_task_gets_eleven_attempts_with_growing_waits(clock):
    queue, times = Queue("q"), []
    fail = queue.action(name="fail", timeout=0)(lambda: times.append(clock.monotonic()) or 1 / 0)
    with Instance("shop", queues=[queue], clock=clock) as shop:
        shop.enqueue(fail)
        clock.advance(86_400)
    assert len(times) == 11
    assert all(2**n / 2 - 1e-3 <= times[n + 1] - times[n] <= 2**n + 1e-3 for n in range(10))


@pytest.mark.parametrize(
    ("target", "params", "options", "error", "says"),
    [
        (resize, {"width": "wide"}, {}, InvalidInputError, "width"),
        (resize, {"widht": 1}, {}, InvalidInputError, "did you mean 'width'"),
        (identity, {"value": [object()]}, {}, InvalidInputError, r"params\['value'\]\[0\]"),
        (print, None, {}, ConfigurationError, "@queue.action"),
        (tutela.action(lambda: 1), None, {}, ConfigurationError, "@queue.action"),
        (resize.bind(1), None, {"at": datetime(2030, 1, 1)}, ConfigurationError, "time zone"),
        (resize.bind(1), None, {"at": datetime.now().astimezone(), "delay": 1}, ConfigurationError, "not both"),
        (resize.bind(1), None, {"delay": -1}, ConfigurationError, "delay"),
        (resize.bind(1), None, {"delay": math.inf}, ConfigurationError, "finite"),
        (resize.bind(1), None, {"expires": math.nan}, ConfigurationError, "expires"),
        (resize.bind(1), None, {"priority": 2**40}, ConfigurationError, "priority"),
        (resize.bind(1), None, {"priority": False}, ConfigurationError, "priority"),
        (resize.bind(1), None, {"key": 7}, ConfigurationError, "key"),
        (resize.bind(1), None, {"unique": "a\0b"}, ConfigurationError, "NUL"),
        (resize.bind(1), None, {"debounce": 5}, ConfigurationError, "needs unique"),
        (resize.bind(1), None, {"dealy": 5}, ConfigurationError, "did you mean 'delay'"),
        (resize, None, {"width": 5}, ConfigurationError, "params mapping"),
        (resize.bind(1), None, {"retry_if": lambda _: True}, ConfigurationError, "retry_if"),
        (resize.bind(1), None, {"connection": "postgresql://u:secret@h/d"}, ConfigurationError, "got builtins.str$"),
    ],
)
def test_a_bad_call_is_refused_and_stores_nothing(shop, target, params, options, error, says):
    with pytest.raises(error, match=says):
        shop.enqueue(target, params, **options)
    with pytest.raises(error, match=says):
        shop.enqueue_many([resize.bind(1), Instruction(target, params) if params else target], **options)
    assert shop.tasks() == []


def test_an_oversize_payload_is_refused(shop):
    with pytest.raises(InvalidInputError, match="MiB"):
        shop.enqueue(resize.bind(1, note=bytes(codec.MAX_BYTES + 1)))
    assert shop.tasks() == []


def test_a_large_payload_and_result_pass(work):
    data = bytes(range(256)) * 4096
    assert work(jobs).enqueue(identity.bind(data)).result(timeout=30) == data


def test_a_result_that_cannot_be_stored_fails_its_task(clock):
    queue = Queue("q", timeout=0)
    unstorable = queue.action(name="unstorable")(lambda: object())
    with Instance("shop", queues=[queue], clock=clock) as shop:
        task = shop.enqueue(unstorable)
        with pytest.raises(tutela.InvalidOutputError, match="cannot be stored"):
            task.result(timeout=10)
        assert task.snapshot().attempts == 1


def test_a_task_that_nothing_could_run_is_refused():
    with Instance("shop") as shop, pytest.raises(ConfigurationError, match="would never run"):
        shop.enqueue(resize.bind(1))


@pytest.mark.parametrize(
    ("define", "says"),
    [
        (lambda: Rate(0, per=1), "count"),
        (lambda: Rate(1, per=0), "per"),
        (lambda: Queue("q", rate=5), "a Rate"),
        (lambda: Queue("q", concurrency=0), "concurrency"),
        (lambda: Queue("q", concurency=1), "did you mean 'concurrency'"),
        (lambda: Queue("q", keep=-1), "keep"),
        (lambda: Queue("a/b"), "name"),
        (lambda: Queue("q" * 201), "200 bytes"),
        (lambda: Queue("q").action(cron="every day"), "cron"),
        (lambda: Queue("q").action(timezone="UTC"), "zone of cron"),
        (lambda: Queue("q").action(cron="@daily")(resize), "gets no params"),
        (lambda: jobs.action(name="resize")(lambda: 1), "already has"),
        (lambda: Instance("shop", queues=[jobs, Queue("jobs")]), "two different queues"),
        (lambda: Instance("shop", queues=["jobs"]), "a Queue"),
    ],
)
def test_a_bad_definition_is_refused_where_it_is_written(define, says):
    with pytest.raises(ConfigurationError, match=says):
        define()
