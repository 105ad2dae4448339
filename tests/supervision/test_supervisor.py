import gc
import math
import queue
import weakref

import pytest

from tests.actors.samples import Diarist, Gate, Puppet, ask, boom, hold, in_threads, itself, puppet, seen
from tests.supervision.clock import HandClock
from tests.waiting import WAIT_LIMIT, Heard, until
from tutela import ActorDeadError, Backoff, Child, ConfigurationError, Instance, RestartLimitError, Supervisor


def diarists(diary, names, **options):
    return [Child(Diarist, args=(diary,), name=name, **options) for name in names]


def on_restart(hook):
    """An actor class whose second start calls `hook`."""
    starts = []
    return puppet(on_start=lambda self: starts.append(1) or (len(starts) == 2 and hook(self)))


@pytest.fixture
def clock():
    return HandClock()


@pytest.fixture
def timed(clock):
    with Instance("timed", clock=clock) as opened:
        yield opened


@pytest.mark.parametrize("pinned", [False, True])
def test_each_child_starts_after_the_one_before_and_they_stop_in_reverse(instance, pinned):
    diary, gate, spawned = [], Gate(), []
    slow = Child(puppet(on_start=gate, pinned=pinned))
    nested = Supervisor(diarists(diary, "bc"), name="inner")

    def look():
        gate.reached()
        diary.append("opened")
        gate.open()

    in_threads(lambda: spawned.append(instance.spawn(Supervisor([*diarists(diary, "a"), slow, nested]))), look)
    spawned[0].stop()
    assert diary == ["start a", "opened", "start b", "start c", "stop c", "stop b", "stop a"]


@pytest.mark.parametrize("hook", ["__init__", "on_start"])
def test_a_failed_start_stops_the_others_and_raises(instance, hook):
    diary = []
    with pytest.raises(ValueError, match="boom"):
        instance.spawn(Supervisor([*diarists(diary, "ab"), puppet(**{hook: boom}), *diarists(diary, "c")], name="top"))
    assert diary == ["start a", "start b", "stop b", "stop a"]
    assert instance.find("top") is None and instance.spawn(Supervisor(name="top")).is_alive()


def test_arguments_reach_each_incarnation(instance):
    kind = puppet(__init__=lambda self, a, *, b: setattr(self, "seen", [a, b]))
    ref = instance.spawn(Child(kind, args=(1,), kwargs={"b": 2}))
    ref.tell(3)
    ref.tell(boom)
    assert seen(ref) == [1, 2]


def test_queued_messages_reach_the_new_incarnation_and_the_old_one_is_freed(instance, caplog):
    caplog.set_level("CRITICAL", "tutela")  # a captured record would hold the traceback
    ref = instance.spawn(Puppet)
    old, gate = weakref.ref(ask(ref, itself)), hold(ref)
    for message in ("before", boom, "after"):
        ref.tell(message)
    gate.open()
    assert seen(ref) == ["after"] and instance.tree().children[-1].restarts == 1
    until(lambda: gc.collect() is not None and old() is None)


def test_an_unnamed_child_leaves_a_later_sibling_its_name(instance):
    supervisor = instance.spawn(Supervisor([Puppet, Child(Puppet, name="Puppet"), Puppet]))
    assert [ref.name for ref in supervisor.children()] == ["Puppet-2", "Puppet", "Puppet-3"]


def test_a_spent_budget_goes_to_the_parent_and_refs_survive(instance):
    diary = []
    inner = Supervisor(diarists(diary, "abc"), max_restarts=0, name="inner")
    instance.spawn(Supervisor([inner], name="outer"))
    supervisor = instance.find("outer/inner")
    a, b, c = supervisor.children()
    c.stop()
    [added] = [supervisor.add(child) for child in diarists(diary, "d")]
    diary.clear()
    a.tell(boom)
    assert ask(a, 1) == ask(b, 1) == ask(added, 1) == 1
    assert diary == ["fail a", "stop d", "stop b", "start a", "start b", "start d"]
    assert supervisor.children() == [a, b, added]


@pytest.mark.capped
def test_at_the_top_a_spent_budget_ends_that_subtree_alone_and_loudly(instance, caplog):
    bystander = instance.spawn(Puppet)
    top = instance.spawn(Supervisor([Child(Puppet, name="a")], max_restarts=1, within=math.inf, name="top"))
    [child] = top.children()
    ask(bystander, lambda actor: actor.watch(top))
    gate = hold(child)
    child.tell(boom)
    child.tell(boom)
    gate.open()
    [exited] = until(lambda: seen(bystander))
    assert isinstance(exited.reason, RestartLimitError) and isinstance(exited.reason.__cause__, ValueError)
    assert "'top/a' needed more than 1 restarts" in caplog.text
    assert not child.is_alive() and instance.find("top") is None
    with pytest.raises(ActorDeadError):
        top.add(Puppet)


def test_a_lone_actor_has_a_budget_of_its_own(timed, caplog):
    ref, other = timed.spawn(Puppet), timed.spawn(Puppet)
    for _ in range(3):
        ref.tell(boom)
        other.tell(boom)
    assert ask(ref, 1) == 1
    ref.tell(boom)
    assert ref.actor_stopped.wait(WAIT_LIMIT) and "it stays down" in caplog.text
    assert ask(other, 1) == 1


def test_a_failed_restart_is_tried_again_on_the_budget(instance):
    diary = []
    supervisor = Supervisor([on_restart(boom), *diarists(diary, "b")], strategy="rest_for_one", max_restarts=2)
    first, b = instance.spawn(supervisor).children()
    first.tell(boom)
    assert ask(first, 1) == ask(b, 1) == 1
    assert diary == ["start b", "stop b", "start b"]


def test_backoff_grows_and_resets_once_the_child_has_stayed_up(timed, clock):
    [ref] = timed.spawn(Supervisor([Child(Puppet, backoff=Backoff(1, 3))], max_restarts=math.inf)).children()
    delays = []
    for uptime in (0, 0, 0, 0, 60, 0):
        clock.now += uptime
        ref.tell(boom)
        delays.append(clock.ring_next())
        ask(ref, 1)
    assert delays == [1, 2, 3, 3, 1, 2]


def test_a_child_removed_during_its_backoff_stays_away(timed, clock):
    diary = []
    children = diarists(diary, "ab", backoff=Backoff(), restart="permanent")
    supervisor = timed.spawn(Supervisor(children, strategy="one_for_all"))
    a, b = supervisor.children()
    a.tell(boom)
    _, alarm = clock.next_alarm()
    queued = a.ask(1, block=False)
    assert [node.status for node in timed.tree().children[-1].children] == ["restarting"] * 2
    supervisor.remove("a")
    alarm.ring()
    assert ask(b, 1) == 1 and diary[2:] == ["fail a", "stop b", "start b"]
    with pytest.raises(ActorDeadError):
        queued.get(timeout=0)


def test_a_child_removed_during_a_failing_restart_leaves_no_sibling_down(instance):
    gate = Gate()
    supervisor = instance.spawn(Supervisor([on_restart(lambda _: boom(gate())), Puppet], strategy="rest_for_one"))
    first, second = supervisor.children()
    first.tell(boom)
    gate.reached()
    in_threads(lambda: supervisor.remove(first.name), lambda: until(lambda: first._cell.halting) and gate.open())
    assert ask(second, 1) == 1


def test_add_remove_and_children(instance):
    supervisor = instance.spawn(Supervisor(name="pool"))
    ref = supervisor.add(Child(Puppet, name="a", restart="permanent"))
    with pytest.raises(ConfigurationError, match="'pool/a' is taken"):
        supervisor.add(Child(Puppet, name="a"))
    with pytest.raises(ConfigurationError, match=r"no child named 'b'.*'a'"):
        supervisor.remove("b")
    with pytest.raises(ValueError, match="boom"):
        supervisor.add(puppet(on_start=boom))
    assert supervisor.children() == [ref] and ref.path == "pool/a"
    assert ask(ref, lambda _: supervisor.remove("a") or "removed itself") == "removed itself"
    assert ref.actor_stopped.wait(WAIT_LIMIT) and supervisor.children() == []


def test_a_stop_on_purpose_holds_when_a_siblings_crash_overlaps_it(instance):
    gate = Gate()
    supervisor = instance.spawn(Supervisor([Puppet, puppet(on_stop=gate)], strategy="one_for_all"))
    first, leaving = supervisor.children()
    leaving.stop(block=False)
    gate.reached()
    first.tell(boom)
    until(lambda: leaving._cell.halting)
    gate.open()
    assert ask(first, 1) == 1 and supervisor.children() == [first]


def test_a_halt_during_the_clean_up_does_not_stop_the_next_incarnation(instance):
    gate = Gate()
    children = [Puppet, Child(Puppet, shutdown=0)]
    first, parent = instance.spawn(Supervisor(children, strategy="one_for_all")).children()
    ask(parent, lambda actor: actor.spawn(Child(puppet(on_stop=gate), shutdown=math.inf)))
    parent.tell(boom)
    gate.reached()
    first.tell(boom)
    until(lambda: parent._cell.halting)
    assert not parent._cell.system_queue
    gate.open()
    assert ask(parent, 1) == ask(first, 1) == 1 and parent._cell.restarts == 1


@pytest.mark.parametrize("where", ["handler", "on_stop"])
def test_a_child_that_exceeds_its_shutdown_timeout_is_abandoned(instance, where, caplog):
    gate = Gate()
    supervisor = instance.spawn(Supervisor())
    ref = supervisor.add(Child(puppet(on_stop=gate), name="stuck", shutdown=0.01))
    if where == "handler":
        ref.tell(gate)
        gate.reached()
    supervisor.remove("stuck")
    assert not ref.is_alive() and "stuck'" in caplog.text
    gate.open()


def test_an_abandoned_handler_cannot_harm_its_successor(instance, caplog):
    first, ref = instance.spawn(Supervisor([Puppet, Child(Puppet, shutdown=0.01)], strategy="one_for_all")).children()
    gate = Gate()
    ref.tell(lambda old: boom(gate(), old.stop(), ref.ask("from the old one")))
    gate.reached()
    first.tell(boom)
    new = ask(ref, itself)
    gate.open()
    until(lambda: "raised after it had been given up" in caplog.text)
    assert ask(ref, itself) is new and new.seen == ["from the old one"]


@pytest.mark.parametrize("asks_first", [True, False])
def test_a_sibling_that_waits_on_the_crashed_child_does_not_hold_up_the_restart(instance, asks_first):
    children = [Child(Puppet, name="db"), Child(Puppet, name="api", shutdown=math.inf)]
    db, api = instance.spawn(Supervisor(children, strategy="rest_for_one")).children()
    db_gate, api_gate = hold(db), Gate()
    db.tell(boom)
    reply = api.ask(lambda _: api_gate() or db.ask(1), block=False)
    api_gate.reached()
    first, second = (api_gate, db_gate) if asks_first else (db_gate, api_gate)
    first.open()
    until(lambda: api._cell.waiting_on or api._cell.halting)
    second.open()
    with pytest.raises(ActorDeadError, match="db' is down"):
        reply.get(timeout=WAIT_LIMIT)
    assert ask(api, lambda _: db.ask(2)) == 2


@pytest.mark.parametrize("hook", ["on_stop", "restart"])
def test_a_hook_cannot_wait_for_ever_on_a_later_sibling(instance, hook):
    errors = queue.SimpleQueue()

    def call(_):
        try:
            later.ask(1)
        except ActorDeadError as error:
            errors.put(error)

    kind = puppet(on_stop=call) if hook == "on_stop" else on_restart(call)
    supervisor = instance.spawn(Supervisor([Child(kind, shutdown=math.inf), Puppet], strategy="one_for_all"))
    _, later = supervisor.children()
    later.tell(boom)
    assert "is down" in str(errors.get(timeout=WAIT_LIMIT))
    assert ask(later, 1) == 1


def test_a_base_exception_crashes_only_that_child(instance):
    def interrupt(_):
        raise KeyboardInterrupt

    restarts, diary = Heard(instance, "tutela.actor.restarted"), []
    a, _ = instance.spawn(Supervisor(diarists(diary, "ab"))).children()
    a.tell(interrupt)
    restarts.next()
    assert diary == ["start a", "start b", "fail a", "start a"]
