"""Large values cross the socket in pieces, and leave no memory behind however their call ends."""

import asyncio
import os
import signal
import threading
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

import tutela
from tests.waiting import until
from tutela.process.buffers import LARGE
from tutela.process.framing import ONE_WRITE, SMALL

MIB = 2**20


def echo(value):
    return value


async def echo_later(value):
    await asyncio.sleep(0)
    return value


def echo_nested(value):
    return tutela.run(echo, {"value": value})


def echo_with_context(value, ctx: tutela.Context):
    value[0] += 1
    assert ctx.params["value"][0] == value[0] - 1
    value[0] -= 1
    return value


def shout(value):
    print("a" * LARGE)
    raise ValueError(value)


def hang(value):
    time.sleep(600)


def crash(value):
    os.kill(os.getpid(), signal.SIGKILL)


def pid_after(value):
    return os.getpid()


def resident(pid):
    return psutil.Process(pid).memory_info().rss


@pytest.mark.parametrize("action", [echo, echo_later, echo_nested, echo_with_context])
def test_an_array_comes_back_equal_writable_and_apart(pool, action):
    array = np.arange(700_001.0)
    first, second = (pool.run(action, {"value": array}) for _ in range(2))
    first += 1
    assert first.flags.aligned and np.array_equal(first, array + 1) and np.array_equal(second, array)


def test_messages_of_every_size_follow_each_other(pool):
    sizes = [edge + off for edge in (SMALL, 2**16, ONE_WRITE, LARGE, 2 * MIB) for off in (-70, -30, 0)]
    values = [os.urandom(size) for size in sizes]
    assert [pool.run(echo, {"value": value}) for value in values] == values
    for action in (echo, echo_later):
        assert [task.result() for task in [pool.submit(action, {"value": value}) for value in values]] == values


@pytest.mark.parametrize("make", [lambda: np.zeros(5 * MIB, "u1"), lambda: bytearray(5 * MIB)])
def test_a_submitted_value_may_be_changed_at_once(pool, make):
    value = make()
    task = pool.submit(echo, {"value": value})
    value[-1] = 1
    assert task.result()[-1] == 0


def test_a_bytearray_may_be_resized_while_its_call_waits(pool, marks):
    def wait_for_resize(value, marks):
        marks.add("begun")
        until(lambda: len(marks.all()) == 2)
        return len(value)

    value, lengths = bytearray(MIB), []
    caller = threading.Thread(
        target=lambda: lengths.append(pool.run(wait_for_resize, {"value": value, "marks": marks}))
    )
    caller.start()
    try:
        until(marks.all)
        value.clear()
    finally:
        marks.add("resized")
        caller.join()
    assert lengths == [MIB]


def test_long_output_and_a_long_error_arrive(pool, capsys):
    with pytest.raises(tutela.ActionError) as caught:
        pool.run(shout, {"value": "b" * LARGE}, retries=0)
    assert caught.value.__cause__.args == ("b" * LARGE,)
    assert capsys.readouterr().out == "a" * LARGE + "\n"


def test_an_argument_counts_toward_the_memory_limit(pool):
    limit = {"memory_limit": 150 * MIB}
    assert pool.run(echo, {"value": np.zeros(MIB, "u1")}, **limit).size == MIB
    with pytest.raises(tutela.MemoryLimitError):
        pool.run(pid_after, {"value": np.zeros(150 * MIB, "u1")}, **limit)


def test_an_idle_worker_keeps_nothing_of_a_large_call(pool):
    pid = pool.run(pid_after, {"value": np.zeros(1)})
    before = resident(pid)
    assert pool.run(pid_after, {"value": np.zeros(48 * MIB, "u1")}) == pid
    until(lambda: resident(pid) < before + 16 * MIB)


@pytest.mark.parametrize(
    ("action", "timeout", "error"), [(hang, 0.05, tutela.ActionTimeoutError), (crash, 30, tutela.WorkerCrashedError)]
)
def test_the_host_keeps_nothing_of_a_call_that_was_killed(pool, action, timeout, error):
    array = np.ones(48 * MIB, "u1")
    before = resident(os.getpid())
    task = pool.submit(action, {"value": array}, timeout=timeout, retries=0)
    with pytest.raises(error):
        task.result()
    until(lambda: resident(os.getpid()) < before + 16 * MIB)


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="it reads Linux's table of mappings")
def test_a_large_value_is_in_private_memory_which_ends_with_its_process(pool):
    """So a `kill -9` leaves nothing behind, and the size of /dev/shm does not matter."""

    def mapping_of(value):
        for line in Path("/proc/self/maps").read_text().splitlines():
            span, permissions, _, _, inode, *_ = line.split()
            start, end = (int(address, 16) for address in span.split("-"))
            if start <= value.ctypes.data < end:
                return permissions, inode
        raise LookupError("the array is in no mapping")

    array = np.ones(8 * MIB, "u1")
    assert pool.run(mapping_of, {"value": array}) == mapping_of(pool.run(echo, {"value": array})) == ("rw-p", "0")
