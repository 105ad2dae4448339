import asyncio
import os
import threading

import pytest

import tutela
from tests.exec.journal import first_note, hang, note, noted
from tests.waiting import WAIT_LIMIT, is_running, until
from tutela import ActionTimeoutError, Actor, InvalidInputError, NotOwnerError, TaskCancelledError


def stuck(log):
    try:
        note(log, os.getpid())
        hang()
    finally:
        note(log, "finally")


def double(n: int) -> int:
    return 2 * n


def test_result_and_await(shop, timeout):
    async def gathered():
        return await asyncio.gather(*(shop.submit(double, {"n": n}, timeout=timeout) for n in range(3)))

    task = shop.submit(double, {"n": 2}, timeout=timeout)
    assert task.result() == task.result(0) == 4
    assert task.done() and not task.cancel()
    assert asyncio.run(gathered()) == [0, 2, 4]


@pytest.mark.parametrize("params", [{"n": "two"}, 5])
def test_bad_input_is_the_outcome_of_the_task(shop, params):
    task = shop.submit(double, params)
    with pytest.raises(InvalidInputError):
        task.result()


def test_result_running_out_of_time_kills_the_task(shop, tmp_path):
    task = shop.submit(stuck, {"log": tmp_path / "log"})
    pid = int(first_note(tmp_path / "log"))
    for limit in (0.01, None):
        with pytest.raises(ActionTimeoutError):
            task.result(limit)
    assert task.done() and not is_running(pid)


def test_cancel_lets_finally_blocks_run(shop, tmp_path):
    task = shop.submit(stuck, {"log": tmp_path / "log"}, retries=3)
    first_note(tmp_path / "log")
    assert not task.done() and task.cancel()
    with pytest.raises(TaskCancelledError):
        task.result()
    assert noted(tmp_path / "log")[1:] == ["finally"]


def test_a_cancelled_inline_task_stays_cancelled(shop):
    began, release = threading.Event(), threading.Event()
    task = shop.submit(lambda: began.set() or release.wait(WAIT_LIMIT), timeout=0)
    assert began.wait(WAIT_LIMIT) and task.cancel()
    release.set()
    with pytest.raises(TaskCancelledError):
        task.result()


def test_cancelling_the_coroutine_cancels_the_task(shop, tmp_path):
    task = shop.submit(stuck, {"log": tmp_path / "log"})
    first_note(tmp_path / "log")

    async def give_up_early():
        async with asyncio.timeout(0.01):
            await task

    with pytest.raises(TimeoutError):
        asyncio.run(give_up_early())
    with pytest.raises(TaskCancelledError):
        task.result()


class Caller(Actor):
    def on_receive(self, message):
        return message()


def test_a_task_belongs_to_the_actor_that_submitted_it(shop, tmp_path):
    owner = shop.spawn(Caller)
    task = owner.ask(lambda: tutela.submit(stuck, {"log": tmp_path / "log"}))
    pid = int(first_note(tmp_path / "log"))
    assert [
        (child.name, child.pid) for node in shop.tree().walk() for child in node.children if child.kind == "task"
    ] == [("stuck", pid)]
    for trespass in (task.result, task.cancel):
        with pytest.raises(NotOwnerError):
            shop.spawn(Caller).ask(trespass)
    owner.stop()
    until(task.done)
    with pytest.raises(TaskCancelledError, match="owner"):
        task.result()
    assert not is_running(pid)
