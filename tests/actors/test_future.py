import asyncio
import queue
import threading
from datetime import timedelta

import pykka
import pytest

from tests.actors.samples import Puppet, boom, hold
from tests.waiting import WAIT_LIMIT
from tutela import ConfigurationError, Future, Timeout


def test_it_is_set_once():
    future = Future()
    assert not future.done()
    future.set(1)
    for again in (future.set, future.set_exception, lambda: future.set_get_hook(id)):
        with pytest.raises(queue.Full):
            again()
    assert future.done() and future.get() == future.get(timeout=0) == 1


def test_set_exception_takes_the_current_error():
    future = Future()
    try:
        boom()
    except ValueError:
        future.set_exception()
    with pytest.raises(ValueError, match="boom"):
        future.get()


def test_timeouts():
    with pytest.raises(Timeout):
        Future().get(timeout=timedelta(milliseconds=1))
    with pytest.raises(ConfigurationError):
        Future().get(timeout=-1)


def test_callbacks_run_once_early_or_late_even_if_one_fails(caplog):
    future, calls = Future(), []
    future.add_done_callback(boom)
    future.add_done_callback(calls.append)
    future.set()
    future.add_done_callback(calls.append)
    assert calls == [future, future] and "callback failed" in caplog.text


def test_a_get_hook_runs_once():
    future, calls = Future(), []
    future.set_get_hook(lambda timeout: calls.append(timeout) or 7)
    assert [future.get(timeout=2), future.get()] == [7, 7] and calls == [2]


def test_a_derived_future_is_done_when_all_its_sources_are():
    first, second = Future(), Future()
    total = first.join(second, first).map(sum)
    first.set(1)
    assert not total.done()
    second.set(2)
    assert total.done() and total.get() == 4


def test_await_leaves_the_loop_free(instance):
    ref = instance.spawn(Puppet)
    gate = hold(ref)

    async def main():
        asyncio.get_running_loop().call_soon(gate.open)
        assert await ref.ask("a", block=False).map(str.upper) == "A"
        assert await asyncio.gather(ref.ask(1, block=False), ref.ask(2, block=False)) == [1, 2]
        with pytest.raises(ValueError, match="boom"):
            await ref.ask(boom, block=False)

    asyncio.run(main())


@pytest.mark.parametrize("derive", [lambda future: future, lambda future: future.map(str)], ids=["plain", "derived"])
def test_a_cancelled_await_leaves_nothing_behind(derive):
    source = Future()
    future = derive(source)

    async def main():
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(future, 0.01)
        return [each for each in threading.enumerate() if each.name.startswith("asyncio")]

    assert asyncio.run(main()) == [] and future._callbacks == []
    source.set(1)
    assert future.done()


def test_await_on_a_join_with_pykkas_own_future():
    ours, theirs = Future(), pykka.ThreadingFuture()
    ours.set(1)

    async def main():
        asyncio.get_running_loop().call_later(0.001, theirs.set, 2)
        return await asyncio.wait_for(ours.join(theirs), WAIT_LIMIT)

    assert asyncio.run(main()) == [1, 2]
