import gc
import pickle
import threading

import pytest

from tests.isolated.samples import Runner, Till, kept, look_up, pid, process_child, segfault
from tests.waiting import is_running, until
from tutela import ActorDeadError, Agent, Child, Context, DeadlockError, Exited, Signal, Timeout


def test_it_tells_and_asks_refs_here_and_in_other_processes(spawn, runner):
    for other in (spawn(Runner), spawn(process_child())):

        def use(actor, other=other):
            for number in range(20):
                other.tell(number)
            return other.ask(pid), other.ask(kept, block=False).map(len).get(), other.is_alive(), other.path

        assert runner.ask(use) == (other.ask(pid), 20, True, other.path)
        assert other.ask(kept) == list(range(20))


def test_refs_and_proxies_come_back_as_they_were(spawn, runner):
    till = spawn(Till)
    runner.tell({"ref": till, "proxy": till.proxy()})
    assert runner.ask(kept) == [{"ref": till, "proxy": till.proxy()}]
    assert runner.ask(lambda actor: actor.actor_ref) is runner
    assert runner.ask(lambda actor: actor.kept[0]["proxy"].add(2).get()) == 2
    assert runner.ask(lambda actor: till.proxy().drawer.open().get()) == "opened"
    with pytest.raises(TypeError, match="only in the process"):
        pickle.dumps(till)


def test_it_asks_an_agent(shared, runner):
    counter = Agent("counter")

    @counter.on("add", timeout=0)
    def add(ctx: Context):
        return {"count": ctx.state.get("count", 0) + 1}

    ref = shared.agent(counter)
    assert runner.ask(lambda actor: ref.ask(Signal("add"))) == {"count": 1}


def test_errors_and_timeouts_reach_it(spawn, runner):
    other, release = spawn(Runner), threading.Event()
    with pytest.raises(KeyError):
        runner.ask(lambda actor: other.ask(look_up))
    other.tell(lambda actor: release.wait())
    with pytest.raises(Timeout):
        runner.ask(lambda actor: other.ask(pid, timeout=0.01))
    with pytest.raises(Timeout):
        runner.ask(lambda actor: other.ask(pid, block=False).get(timeout=0.01))
    release.set()


def test_a_ref_that_is_long_dead_is_still_a_dead_ref(shared, runner):
    other = shared.spawn(Child(Runner, name="gone"))
    runner.tell(other)
    assert runner.ask(lambda actor: actor.kept[0].stop())
    del other
    gc.collect()
    with pytest.raises(ActorDeadError, match="gone"):
        runner.ask(lambda actor: actor.kept[0].tell("hello"))
    (ref,) = runner.ask(kept)
    assert (ref.path, ref.is_alive()) == ("gone", False)


def test_a_thread_of_its_own_sends_while_it_is_idle(runner, inbox, tmp_path):
    def later():
        until((tmp_path / "go").exists)
        inbox.tell("later")

    runner.ask(lambda actor: threading.Thread(target=later).start())
    (tmp_path / "go").touch()
    assert inbox.next() == "later"


def test_a_futures_callback_may_send(spawn, runner, inbox, tmp_path):
    other = spawn(Runner)

    def ask_and_pass_on(actor):
        reply = other.ask(lambda _: until((tmp_path / "go").exists), block=False)
        reply.add_done_callback(lambda done: inbox.tell(done.get()))

    runner.ask(ask_and_pass_on)
    (tmp_path / "go").touch()
    assert inbox.next() is True


def test_deadlocks_are_seen_across_processes(spawn, runner):
    for other in (spawn(Runner), spawn(process_child())):
        for cycle in (
            lambda actor: actor.actor_ref.ask(pid),
            lambda actor: actor.actor_ref.ask(pid, block=False).get(),
            lambda actor: actor.actor_ref.stop(),
            lambda actor, other=other: other.ask(lambda _: runner.ask(pid)),
        ):
            with pytest.raises(DeadlockError):
                runner.ask(cycle)


def test_it_schedules_and_cancels(runner):
    def schedule(actor):
        actor.schedule(100, "never").cancel()
        actor.schedule(0, "now")

    runner.ask(schedule)
    assert until(lambda: runner.ask(kept)) == ["now"]
    until(lambda: not runner._cell.node().children)


def test_it_stops_itself(runner):
    process = runner.ask(lambda actor: actor.stop() or pid(actor))
    until(lambda: not runner.is_alive())
    assert not is_running(process)


def raise_with_a_lock(actor):
    raise ValueError(threading.Lock())


def test_it_watches(spawn, runner):
    stopped, crashed = spawn(Runner), spawn(Child(Runner, restart="temporary"))
    runner.ask(lambda actor: (actor.watch(stopped), actor.watch(crashed)))
    stopped.stop()
    assert until(lambda: runner.ask(kept)) == [Exited(stopped, "normal")]
    crashed.tell(raise_with_a_lock)
    assert "ValueError" in str(until(lambda: runner.ask(kept)[1:])[0].reason)


def test_its_children_are_in_the_tree_and_end_with_it(shared, runner):
    near, far = runner.ask(lambda actor: (actor.spawn(Runner), actor.spawn(process_child(name="far"))))
    assert shared.find(f"{runner.path}/far") is far
    process = far.ask(pid)
    runner.tell(segfault)
    runner.ask(pid)
    assert (near.is_alive(), far.is_alive(), is_running(process)) == (False, False, False)
