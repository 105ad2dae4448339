import sqlite3
import threading

import pykka

from tests.actors.samples import Puppet, ask, boom, hold, puppet, threads_of
from tests.waiting import WAIT_LIMIT, until
from tutela import Child, Supervisor
from tutela.actors import dispatcher


def current_thread(_):
    return threading.current_thread()


def test_idle_actors_cost_no_thread(instance):
    before = len(threads_of(instance.name))
    refs = [instance.spawn(Puppet) for _ in range(1000)]
    assert len(threads_of(instance.name)) == before
    assert ask(refs[-1], 1) == 1


def test_blocked_handlers_starve_nobody_and_their_threads_retire(instance, monkeypatch):
    monkeypatch.setattr(dispatcher, "RETIRE_AFTER", 0.02)
    before, barrier = len(threads_of(instance.name)), threading.Barrier(41)
    replies = [instance.spawn(Puppet).ask(lambda _: barrier.wait(WAIT_LIMIT), block=False) for _ in range(40)]
    until(lambda: barrier.n_waiting == 40)
    assert ask(instance.spawn(Puppet), "served") == "served"
    barrier.wait(WAIT_LIMIT)
    assert len(pykka.get_all(replies, timeout=WAIT_LIMIT)) == 40
    until(lambda: len(threads_of(instance.name)) <= before)


def test_actors_that_always_have_messages_let_others_run(instance):
    done = threading.Event()

    def again(actor):
        if not done.is_set():
            actor.actor_ref.tell(again)

    for _ in range(4):
        instance.spawn(Puppet).tell(again)
    instance.spawn(Puppet).tell(lambda _: done.set())
    assert done.wait(WAIT_LIMIT)


def test_a_pinned_actor_has_one_thread_for_life(instance):
    class Store(Puppet):
        pinned = True

        def __init__(self):
            self.db = sqlite3.connect(":memory:")
            threads.append(threading.current_thread())

        def on_stop(self):
            self.db.close()
            threads.append(threading.current_thread())

    threads = []
    store, other = instance.spawn(Store), instance.spawn(Puppet)
    assert ask(other, lambda _: store.ask(lambda actor: actor.db.execute("select 1").fetchone())) == (1,)
    assert ask(store, lambda _: other.ask(current_thread)) is not threads[0]
    store.tell(boom)
    threads.append(ask(store, current_thread))
    store.stop()
    assert len(threads) == 4 and len(set(threads)) == 1
    until(lambda: not threads[0].is_alive())


def test_a_stuck_pinned_actor_restarts_on_a_new_thread(instance):
    children = [Child(Puppet, name="first"), Child(puppet(pinned=True), name="stuck", shutdown=0.01)]
    first, stuck = instance.spawn(Supervisor(children, strategy="one_for_all")).children()
    old = ask(stuck, current_thread)
    gate = hold(stuck)
    first.tell(boom)
    new = ask(stuck, current_thread)
    gate.open()
    until(lambda: not old.is_alive())
    assert new is ask(stuck, current_thread) and new.name == old.name
