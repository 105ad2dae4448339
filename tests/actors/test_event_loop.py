"""Each awaited thing here can finish only after the loop has run something else, so one that blocked it would hang."""

import asyncio
import threading

import pykka
import pytest

from tests.waiting import WAIT_LIMIT
from tutela import Actor, Future, MailboxFullError


class Gate(Actor):
    mailbox_size = 2

    def wait(self, opened):
        return [opened.wait(WAIT_LIMIT)]

    on_receive = wait


def after_a_tell(ref, opened):
    ref.tell(opened)
    return ref


def with_a_hook_set_later(ref, opened):
    future = Future()
    asyncio.get_running_loop().call_soon(future.set_get_hook, lambda _: opened.wait(WAIT_LIMIT))
    return future


def joined_to_pykkas_own(ref, opened):
    theirs = pykka.ThreadingFuture()
    theirs.set_get_hook(lambda _: opened.wait(WAIT_LIMIT))
    return ref.proxy().mailbox_size.join(theirs).map(all)


AWAITABLES = {
    "ask": lambda ref, opened: ref.ask(opened, block=False).map(all),
    "stop": lambda ref, opened: after_a_tell(ref, opened).stop(block=False),
    "call": lambda ref, opened: ref.proxy().wait(opened).filter(bool).reduce(min),
    "attribute": lambda ref, opened: after_a_tell(ref, opened).proxy().mailbox_size,
    "join": lambda ref, opened: ref.ask(opened, block=False).join(ref.ask(opened, block=False)),
    "late hook": with_a_hook_set_later,
    "late hook, derived": lambda ref, opened: with_a_hook_set_later(ref, opened).map(bool),
    "foreign": joined_to_pykkas_own,
}


@pytest.mark.parametrize("name", AWAITABLES)
def test_awaiting_leaves_the_loop_free(instance, name):
    opened = threading.Event()

    async def main():
        asyncio.get_running_loop().call_later(0.01, opened.set)
        assert await AWAITABLES[name](instance.spawn(Gate), opened)
        assert opened.is_set()

    asyncio.run(main())


def test_a_wait_can_be_cancelled_and_a_full_mailbox_refuses_at_once(instance):
    ref, opened = instance.spawn(Gate), threading.Event()

    async def main():
        reply = ref.ask(opened, block=False)
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(reply, 0.01)
        assert reply._callbacks == []
        with pytest.raises(MailboxFullError) as raised:
            for _ in range(3):
                ref.ask(opened, block=False)
        assert "stayed so" not in raised.value.message
        opened.set()
        assert await reply == [True]

    asyncio.run(main())
