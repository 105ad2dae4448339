"""Races between senders, stops and crashes. Threads switch every ten microseconds, to make the races likelier."""

import contextlib
import logging
import sys
import threading

import pytest

from tests.actors.samples import Diarist, Puppet, ask, boom, in_threads, puppet, seen
from tests.waiting import WAIT_LIMIT, until
from tutela import ActorDeadError, Child, Instance, Supervisor


@pytest.fixture(autouse=True)
def _frequent_thread_switches():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    logging.disable(logging.ERROR)
    yield
    logging.disable(logging.NOTSET)
    sys.setswitchinterval(interval)


def balanced(diary):
    """Return whether each start is followed by exactly one stop or failure."""
    for name in {entry.split()[1] for entry in diary}:
        starts = [entry.startswith("start") for entry in diary if entry.split()[1] == name]
        if starts != [True, False] * (len(starts) // 2):
            return False
    return True


def test_eight_ask_while_two_stop(instance):
    refs = [Puppet.start() if number % 2 else instance.spawn(Puppet) for number in range(1000)]
    barrier, answers, stops = threading.Barrier(10), [], []

    def asker():
        for ref in refs:
            barrier.wait(WAIT_LIMIT)
            try:
                answers.append(ask(ref, ref) is ref)
            except ActorDeadError:
                answers.append(True)

    def stopper():
        for ref in refs:
            barrier.wait(WAIT_LIMIT)
            stops.append(ref.stop(timeout=WAIT_LIMIT))

    in_threads(*[asker] * 8, *[stopper] * 2)
    assert answers == [True] * 8000 and stops.count(True) == stops.count(False) == 1000


def test_one_message_at_a_time_in_each_senders_order(instance):
    class Exclusive(Puppet):
        def on_receive(self, message):
            assert inside.acquire(False)
            try:
                return super().on_receive(message)
            finally:
                inside.release()

    def send(who):
        return lambda _: [(ref.ask if number % 7 == 0 else ref.tell)((who, number)) for number in range(1000)]

    inside, ref = threading.Lock(), instance.spawn(Child(Exclusive, restart="temporary"))
    in_threads(*(lambda who=who: ask(instance.spawn(Puppet), send(who)) for who in range(4)))
    got = seen(ref)
    assert all([number for sender, number in got if sender == who] == list(range(1000)) for who in range(4))


@pytest.mark.parametrize("strategy", ["one_for_one", "one_for_all", "rest_for_one"])
def test_crashes_from_all_sides_lose_no_message_and_duplicate_no_child(instance, strategy):
    diary, handled = [], []
    children = [Child(Diarist, args=(diary,), name=name, shutdown=WAIT_LIMIT) for name in "abcd"]
    supervisor = instance.spawn(Supervisor(children, strategy=strategy, max_restarts=1000))

    def harass(ref):
        for number in range(40):
            ref.tell(boom)
            ref.tell(handled.append)
            assert ask(ref, number) == number

    in_threads(*(lambda ref=ref: harass(ref) for ref in supervisor.children()))
    supervisor.stop(timeout=WAIT_LIMIT)
    assert len(handled) == 160 and balanced(diary)


def test_a_stop_or_removal_holds_against_a_siblings_crash(instance):
    for _ in range(100):
        diary = []
        children = [Child(Diarist, args=(diary,), name=name, shutdown=WAIT_LIMIT) for name in "abcd"]
        supervisor = instance.spawn(Supervisor(children, strategy="one_for_all"))
        a, b, c, d = supervisor.children()
        a.tell(boom)
        stopped = b.stop(block=False)
        supervisor.remove("c")
        assert stopped.get(timeout=WAIT_LIMIT) and ask(a, 1) == ask(d, 1) == 1
        assert not b.is_alive() and not c.is_alive()
        supervisor.stop(timeout=WAIT_LIMIT)
        assert balanced(diary)


def test_spawning_while_the_instance_closes_leaves_nobody_running():
    def spawn(instance, refs, kind):
        with contextlib.suppress(ActorDeadError):
            for _ in range(50):
                refs.append(instance.spawn(kind))

    for _ in range(15):
        instance, refs = Instance("closing"), []
        kinds = [Puppet, puppet(pinned=True), Supervisor([Puppet])]
        in_threads(
            *(lambda i=instance, r=refs, kind=kind: spawn(i, r, kind) for kind in kinds),
            lambda i=instance, r=refs: until(lambda: r) and i.close(0),
        )
        assert not any(ref.is_alive() for ref in refs)
        until(lambda: not [each for each in threading.enumerate() if each.name.startswith("tutela-closing")])


def test_escalations_from_all_sides_bring_the_whole_tree_back(instance):
    diary = []

    def branch(names, strategy):
        children = [Child(Diarist, args=(diary,), name=name, shutdown=WAIT_LIMIT) for name in names]
        return Child(Supervisor(children, strategy=strategy, max_restarts=1), shutdown=WAIT_LIMIT)

    branches = [branch("ab", "one_for_one"), branch("cd", "rest_for_one")]
    top = instance.spawn(Supervisor(branches, strategy="one_for_all", max_restarts=1000))
    refs = [ref for middle in top.children() for ref in middle.children()]
    in_threads(*(lambda ref=ref: [(ref.tell(boom), ask(ref, 1)) for _ in range(30)] for ref in refs))
    assert [ask(ref, 1) for ref in refs] == [1] * 4
    top.stop(timeout=WAIT_LIMIT)
    assert balanced(diary)
