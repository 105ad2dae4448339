import gc
import threading
import weakref

import pykka
import pytest

from tests.actors.samples import Gate, Puppet, ask, hold, puppet
from tests.waiting import WAIT_LIMIT
from tutela import ActorDeadError, Child, ConfigurationError, DeadlockError, Instance, Timeout, TutelaError


@pytest.mark.parametrize("pinned", [False, True])
@pytest.mark.parametrize(
    "wait",
    [
        lambda ref: ref.ask(1),
        lambda ref: ref.ask(1, timeout=WAIT_LIMIT),
        lambda ref: ref.ask(1, block=False).get(),
        lambda ref: ref.ask(1, block=False).map(str).get(),
        lambda ref: ref.proxy().seen.get(),
        lambda ref: ref.stop(),
    ],
)
def test_a_wait_on_oneself_is_refused(instance, wait, pinned):
    ref = instance.spawn(puppet(pinned=pinned))
    with pytest.raises(DeadlockError, match="Puppet"):
        ask(ref, lambda _: wait(ref))
    assert ask(ref, "alive") == "alive"


@pytest.mark.parametrize("timeout", [None, WAIT_LIMIT])
def test_a_cycle_is_named(instance, timeout):
    a, b, c = (instance.spawn(Child(Puppet, name=name)) for name in "abc")
    with pytest.raises(DeadlockError) as caught:
        ask(a, lambda _: b.ask(lambda _: c.ask(lambda _: a.ask(1), timeout=timeout), timeout=timeout))
    cycle = [label[0] for label in caught.value.details["cycle"]]
    assert "".join(cycle) in "abcabc" and len(cycle) == 4
    assert " -> ".join(caught.value.details["cycle"]) in str(caught.value)


def test_two_that_ask_each_other_at_once_across_instances(instance):
    barrier = threading.Barrier(2)

    def call(other):
        def handler(_):
            barrier.wait(WAIT_LIMIT)
            try:
                return other.ask("answered")
            except DeadlockError:
                return "refused"

        return handler

    with Instance("elsewhere") as elsewhere:
        a, b = instance.spawn(Puppet), elsewhere.spawn(Puppet)
        replies = pykka.get_all([a.ask(call(b), block=False), b.ask(call(a), block=False)], timeout=WAIT_LIMIT)
    assert sorted(replies) == ["answered", "refused"]


def test_a_long_chain_is_no_cycle(instance):
    refs = [instance.spawn(Puppet) for _ in range(40)]

    def relay(position):
        return "end" if position == len(refs) else refs[position].ask(lambda _: relay(position + 1))

    assert relay(0) == "end"


def test_a_late_reply_reaches_nobody_and_is_freed(instance):
    class Reply:
        pass

    ref, made = instance.spawn(Puppet), weakref.WeakSet()
    gate = hold(ref)
    future = ref.ask(lambda _: made.add(reply := Reply()) or reply, block=False)
    for _ in range(3):
        with pytest.raises(Timeout, match="'Puppet'"):
            future.get(timeout=0.001)
    assert future._callbacks == []
    del future
    gate.open()
    assert ask(ref, "mine") == "mine"
    gc.collect()
    assert not made


def test_an_ask_resolves_when_a_base_exception_ends_the_handler(instance):
    def leave(_):
        raise SystemExit(3)

    ref, unsupervised = instance.spawn(Puppet), Puppet.start()
    with pytest.raises(ActorDeadError) as caught:
        ask(ref, leave)
    assert isinstance(caught.value.__cause__, SystemExit)
    assert ask(ref, 1) == ask(unsupervised, 1) == 1


def test_asks_resolve_when_the_instance_abandons_the_handler(instance):
    ref, gate = instance.spawn(Puppet), Gate()
    replies = [ref.ask(gate, block=False), ref.ask(1, block=False)]
    gate.reached()
    instance.close(0)
    for reply in replies:
        with pytest.raises(ActorDeadError):
            reply.get(timeout=WAIT_LIMIT)
    gate.open()


def test_a_bad_timeout_sends_nothing(instance):
    ref = instance.spawn(Puppet)
    for send in (lambda: ref.ask(1, timeout=-1), lambda: ref.stop(timeout="soon")):
        with pytest.raises(ConfigurationError):
            send()
    assert ask(ref, lambda actor: actor.seen) == []


def test_errors_belong_to_both_libraries():
    assert issubclass(Timeout, pykka.Timeout) and issubclass(ActorDeadError, pykka.ActorDeadError)
    assert issubclass(Timeout, TutelaError) and issubclass(ActorDeadError, TutelaError)
