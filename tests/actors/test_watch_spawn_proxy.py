"""`watch`, `spawn` and proxies, as actors end and restart."""

import queue

import pykka
import pytest

from tests.actors.samples import Diarist, Gate, Puppet, ask, boom, itself, puppet, seen
from tests.waiting import WAIT_LIMIT, Heard, until
from tutela import Actor, ActorDeadError, Child, ConfigurationError, DeadlockError, Exited, Supervisor


class Watcher(Actor):
    def __init__(self, watched, notices):
        self.watch(watched)
        self.on_receive = notices.put


@pytest.mark.parametrize("already", [False, True])
@pytest.mark.parametrize("supervised", [False, True])
def test_a_watcher_hears_of_a_stop_before_or_after_it_began(instance, already, supervised):
    watched, notices = instance.spawn(Puppet), queue.SimpleQueue()
    if already:
        watched.stop()
    if supervised:
        instance.spawn(Child(Watcher, args=(watched, notices)))
    else:
        Watcher.start(watched, notices)
    watched.stop()
    assert notices.get(timeout=WAIT_LIMIT) == Exited(watched, "normal")


def test_exited_gives_the_reason(instance):
    supervisor, notices = instance.spawn(Supervisor([Child(Puppet, restart="temporary"), Puppet])), queue.SimpleQueue()
    crashing, removed = supervisor.children()
    for ref in (crashing, removed):
        Watcher.start(ref, notices)
    crashing.tell(boom)
    assert isinstance(notices.get(timeout=WAIT_LIMIT).reason, ValueError)
    supervisor.remove(removed.name)
    assert notices.get(timeout=WAIT_LIMIT) == Exited(removed, "shutdown")


def test_a_restart_is_no_exit_and_two_watches_are_one(instance):
    watched, watcher = instance.spawn(Puppet), instance.spawn(Puppet)
    ask(watcher, lambda actor: [actor.watch(watched), actor.watch(watched)])
    watched.tell(boom)
    watched.stop()
    assert seen(watcher) == [Exited(watched, "normal")]


def test_a_watcher_that_ends_leaves_nothing_behind(instance):
    watched = instance.spawn(Puppet)
    Watcher.start(watched, queue.SimpleQueue()).stop()
    assert not watched._cell.termination_callbacks


def test_only_a_ref_can_be_watched(instance):
    with pytest.raises(ConfigurationError, match="ref"):
        ask(instance.spawn(Puppet), lambda actor: actor.watch("cache"))


def test_an_actor_that_was_never_started_says_so():
    with pytest.raises(ActorDeadError, match=r"start\(\) or spawn\(\)"):
        Puppet().stop()


def test_children_are_supervised_and_stop_with_their_parent(instance):
    diary, parent = [], instance.spawn(Child(Puppet, name="parent"))
    a, b = ask(parent, lambda actor: [actor.spawn(Child(Diarist, args=(diary,), name=name)) for name in "ab"])
    a.tell(boom)
    assert ask(a, 1) == 1 and instance.find("parent/b") is b
    parent.stop()
    assert diary == ["start a", "start b", "fail a", "start a", "stop b", "stop a"]
    assert not a.is_alive() and not b.is_alive()


def test_a_parents_crash_does_not_duplicate_its_child(instance):
    diary = []
    parent = instance.spawn(puppet(on_start=lambda self: self.spawn(Child(Diarist, args=(diary,), name="kid"))))
    parent.tell(boom)
    ask(parent, 1)
    assert diary == ["start kid", "stop kid", "start kid"]
    assert [node.name for node in instance.tree().walk()].count("kid") == 1


def test_a_parent_that_waits_on_its_crashed_child_sees_it_come_back(instance):
    def handler(actor):
        child = actor.spawn(Puppet)
        child.tell(boom)
        return child.ask("back")

    assert ask(instance.spawn(Puppet), handler) == "back"


def test_a_failed_init_stops_the_children_it_spawned(instance):
    diary = []
    with pytest.raises(ValueError, match="boom"):
        puppet(__init__=lambda self: boom(self.spawn(Child(Diarist, args=(diary,), name="kid")))).start()
    until(lambda: instance.find("Puppet") is None)
    assert diary == ["start kid", "stop kid"]


def test_a_starting_child_cannot_wait_on_the_parent_that_waits_for_it(instance):
    parent = instance.spawn(Puppet)
    with pytest.raises(DeadlockError):
        ask(parent, lambda actor: actor.spawn(puppet(on_start=lambda _: parent.ask(1))))


def test_a_child_stops_its_parent(instance):
    parent = instance.spawn(Puppet)
    child = ask(parent, lambda actor: actor.spawn(Child(Puppet, shutdown=3 * WAIT_LIMIT)))
    assert ask(child, lambda _: parent.stop()) is True
    assert parent.actor_stopped.wait(WAIT_LIMIT)


def test_a_proxy_outlives_restarts(instance):
    @pykka.traversable
    class Tally:
        count = 0

    class Counter(Puppet):
        def on_start(self):
            self.tally = Tally()

        def bump(self):
            self.tally.count += 1
            return self.tally.count

    ref = instance.spawn(Counter)
    proxy = ref.proxy()
    tally = proxy.tally
    assert [proxy.bump().get(), proxy.bump().get()] == [1, 2]
    ref.tell(boom)
    assert proxy.bump().get() == tally.count.get() == 1


def test_a_proxy_made_between_incarnations_works(instance):
    crashes, gate, starts = Heard(instance, "tutela.actor.crashed"), Gate(), []

    class Slow(Puppet):
        def __init__(self):
            starts.append(self)
            if len(starts) == 2:
                gate()
            super().__init__()

    ref = instance.spawn(Slow)
    ref.tell(boom)
    crashes.next()
    gate.reached()
    proxy = ref.proxy()
    replies = [proxy.seen, proxy.on_receive(itself)]
    gate.open()
    assert pykka.get_all(replies, timeout=WAIT_LIMIT) == [[], starts[1]]
