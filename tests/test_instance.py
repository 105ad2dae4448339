import asyncio
import json
import math
import signal

import psutil
import pykka
import pytest

import tutela
from tests.actors.samples import Diarist, Gate, Puppet, ask, boom, hold, outcome, puppet, python, seen, threads_of
from tests.waiting import WAIT_LIMIT, Heard, until
from tutela import ActorDeadError, Child, ConfigurationError, Instance, Signal, Supervisor
from tutela.actors.subscription import Subscriber


def test_a_name_is_taken_until_its_instance_closes():
    with Instance("shop"), pytest.raises(ConfigurationError, match="'shop' is already open"):
        Instance("shop")
    with Instance("shop") as again:
        assert again.name == "shop"


@pytest.mark.parametrize(
    "options",
    [{"name": ""}, {"name": "a/b"}, {"name": "tutela.implicit"}, {"max_workers": 0}, {"clock": 1}, {"agents": [1]}],
)
def test_a_bad_option_leaves_nothing_open(options):
    with pytest.raises(ConfigurationError):
        Instance(**{"name": "bad", **options})
    Instance("bad").close()


def test_find_and_tree(instance):
    instance.spawn(Supervisor([Child(Puppet, name="cache")], name="backend"))
    cache = instance.find("backend/cache")
    assert [instance.find(path) for path in ("", "cache", "backend/", "backend/cache/x")] == [None] * 4
    assert cache not in pykka.ActorRegistry.get_all()
    cache.tell(boom)
    gate = hold(cache)
    cache.tell(1)
    tree = instance.tree()
    gate.open()
    backend = tree.children[-1]
    assert (tree.name, tree.kind, backend.kind) == (instance.name, "instance", "supervisor")
    assert json.loads(json.dumps(backend.to_dict()))["children"] == [
        {
            "name": "cache",
            "kind": "actor",
            "status": "running",
            "restarts": 1,
            "mailbox": 1,
            "pid": None,
            "children": [],
        }
    ]
    assert str(tree).endswith("└── backend\n    └── cache (restarts 1, mailbox 1)")


def test_instances_do_not_touch_each_other(instance):
    heard, ours = Heard(instance, "news"), instance.spawn(Child(Puppet, name="same"))
    other = Instance("other")
    gate = hold(other.spawn(Child(Puppet, name="same")))
    other.publish(Signal("news", "theirs"))
    assert ask(ours, 1) == 1
    other.close(0)
    gate.open()
    instance.publish(Signal("news", "ours"))
    assert ask(ours, 2) == 2 and heard.next().data == "ours"


def test_module_level_calls_use_the_callers_instance_then_the_enclosing_one(instance):
    def start_actor() -> str:
        return Puppet.start().path

    ref = instance.spawn(Puppet)
    with Instance("inner") as inner:
        outer_runs, inner_runs = (Heard(each, "tutela.action.finished") for each in (instance, inner))
        assert inner.find(tutela.run(start_actor, timeout=0)) is not None
        assert instance.find(ask(ref, lambda _: tutela.run(start_actor, timeout=0)))
        assert inner_runs.next().source.endswith("inner") and outer_runs.next().source.endswith(instance.name)


def test_close_empties_mailboxes_then_stops_in_reverse(instance):
    diary = []
    a, b = (instance.spawn(Child(Diarist, args=(diary,), name=name)) for name in "ab")
    for _ in range(200):
        a.tell(lambda _: b.tell(lambda _: diary.append("handled")))
    instance.close()
    assert diary[2:] == ["handled"] * 200 + ["stop b", "stop a"]


def test_a_closed_instance_refuses_work(instance):
    ref = instance.spawn(Puppet)
    instance.close()
    instance.close()
    uses = [lambda: instance.spawn(Puppet), lambda: instance.publish(Signal("a")), instance.__enter__]
    for use in (*uses, lambda: instance.subscribe("a", print), lambda: ref.tell(1)):
        with pytest.raises(ActorDeadError):
            use()
    assert instance.tree().status == "stopped" and instance.find("Puppet") is None


def test_close_gives_up_on_a_stuck_handler_and_still_stops_the_rest(instance, caplog):
    diary = []
    instance.spawn(Child(Diarist, args=(diary,), name="idle"))
    stuck = instance.spawn(Child(Puppet, shutdown=math.inf))
    gate = hold(stuck)
    stuck.tell("lost")
    instance.close(0.02)
    gate.open()
    until(lambda: diary[-1] == "stop idle" or "idle'" in caplog.text)  # under load its last chance can pass
    assert "did not stop" in caplog.text and "1 message(s) left" in caplog.text


def test_close_cuts_short_a_stop_that_began_without_a_limit(instance):
    supervisor = instance.spawn(Supervisor([Child(Puppet, shutdown=math.inf)]))
    [child] = supervisor.children()
    gate = hold(child)
    stopped = supervisor.stop(block=False)
    until(lambda: child._cell.halting)
    instance.close(0)
    assert stopped.get(timeout=WAIT_LIMIT) and not child.is_alive()
    gate.open()


def test_an_actor_closes_its_own_instance(instance):
    ref = instance.spawn(Puppet)
    assert ask(ref, lambda _: instance.close() or "closing") == "closing"
    assert ref.actor_stopped.wait(WAIT_LIMIT)


def test_async_with_closes_without_blocking_the_loop():
    async def main():
        async with Instance("async") as instance:
            ref = instance.spawn(Puppet)
            gate = hold(ref)
            reply = ref.ask(1, block=False)
            asyncio.get_running_loop().call_soon(gate.open)
        return await reply, ref.is_alive()

    assert asyncio.run(main()) == (1, False)


def test_close_leaves_no_thread_or_descriptor():
    before = psutil.Process().num_fds()
    for _ in range(5):
        with Instance("tidy") as instance:
            Heard(instance, "**")
            for ref in instance.spawn(Supervisor([Puppet, puppet(pinned=True)])).children():
                ref.tell(boom)
                ask(ref, 1)
            assert threads_of("tidy")
    until(lambda: not threads_of("tidy") and psutil.Process().num_fds() <= before)


def test_the_bus_delivers_to_functions_and_actors_until_cancelled(instance):
    heard, ref = Heard(instance, "order.*"), instance.spawn(Puppet)
    with instance.subscribe("order.**", ref):
        for kind in ("stock.low", "order.eu.paid", "order.paid"):
            instance.publish(Signal(kind))
    instance.publish(Signal("order.late"))
    assert [heard.next().type, heard.next().type] == ["order.paid", "order.late"]
    assert [each.type for each in seen(ref)] == ["order.eu.paid", "order.paid"]


def test_a_subscription_ends_with_its_actor_and_then_the_bus_is_off(instance):
    ref = instance.spawn(Puppet)
    instance.subscribe("a", ref)
    ref.stop()
    assert not instance._runtime.bus.listening


def test_an_actors_life_is_reported(instance):
    events = Heard(instance, "tutela.actor.*")
    ref = instance.spawn(Child(Puppet, name="a"))
    ref.tell(boom)
    ref.stop()
    heard = [events.next() for _ in range(4)]
    assert 'raise ValueError("boom")' in heard[1].data.pop("traceback")
    assert [(event.type.split(".")[-1], event.data) for event in heard] == [
        ("started", {"actor": "a", "restarts": 0}),
        ("crashed", {"actor": "a", "error": "ValueError: boom"}),
        ("restarted", {"actor": "a", "restarts": 1}),
        ("stopped", {"actor": "a", "reason": "normal"}),
    ]


def test_a_subscriber_gets_the_events_of_the_close(instance, caplog):
    events = Heard(instance, "tutela.actor.stopped")
    paths = {instance.spawn(Puppet).path for _ in range(300)}
    instance.close()
    assert paths <= {event.data["actor"] for event in events.so_far()}
    assert "left in its mailbox" not in caplog.text


def test_slow_and_failing_subscribers_hold_up_nobody_and_stay_bounded(instance, monkeypatch, caplog):
    gate = Gate()
    with monkeypatch.context() as patch:
        patch.setattr(Subscriber, "mailbox_size", 5)
        instance.subscribe("**", gate)
        instance.subscribe("**", gate)
    instance.subscribe("last", boom)
    heard = Heard(instance, "tick")
    for number in range(200):
        instance.publish(Signal("tick", number))
    assert [heard.next().data for _ in range(200)] == list(range(200))
    assert max(node.mailbox for node in instance.tree().walk()) <= 5
    instance.publish(Signal("last"))
    until(lambda: "a subscriber failed on signal 'last'" in caplog.text)
    gate.open()


def test_import_has_no_side_effects_and_the_implicit_instance_starts_at_first_use():
    code, out, err = outcome(
        python("""
        import signal, sys, threading, psutil
        handlers = lambda: [signal.getsignal(number) for number in signal.valid_signals()]
        before = handlers()
        import tutela
        from tutela import *
        assert threading.active_count() == 1 and not psutil.Process().children() and handlers() == before
        assert not {"typer", "rich"} & set(sys.modules)

        class Last(tutela.Actor):
            def on_receive(self, message):
                1 / message
            def on_stop(self):
                print("stopped at exit")

        Last.start().tell(0)
        Last.start().tell(1)
        """)
    )
    assert (code, out) == (0, "stopped at exit\n"), err
    assert "ZeroDivisionError" in err  # although logging was never configured


@pytest.mark.parametrize("ending", ["script ends", "ctrl-c", "ctrl-c twice"])
def test_exit_with_ten_thousand_slow_messages_queued(ending):
    process = python(f"""
        import signal, time, tutela, tutela.instance
        signal.signal(signal.SIGINT, signal.default_int_handler)
        tutela.instance.CLOSE_TIMEOUT = {3600 if ending == "ctrl-c twice" else 0.2}

        class Slow(tutela.Actor):
            def on_receive(self, message):
                time.sleep(0.05)
                if instance.tree().status == "stopping":
                    print("closing", flush=True)

        instance = tutela.Instance()
        ref = instance.spawn(Slow)
        for number in range(10_000):
            ref.tell(number)
        print("queued", flush=True)
        while {ending != "script ends"}:
            time.sleep(0.01)
    """)
    with process:
        try:
            assert process.stdout.readline() == "queued\n"
            if ending != "script ends":
                process.send_signal(signal.SIGINT)
            if ending == "ctrl-c twice":
                assert process.stdout.readline() == "closing\n"
                process.send_signal(signal.SIGINT)
        finally:
            code, _, err = outcome(process)
    assert code == (0 if ending == "script ends" else -signal.SIGINT), err
    assert "message(s) left in its mailbox" in err
    assert err.count("Traceback") == (ending != "script ends")


def test_a_forked_child_is_refused_the_parents_actors_and_can_open_its_own():
    code, out, err = outcome(
        python("""
        import os, sys, threading, tutela

        class Echo(tutela.Actor):
            def on_receive(self, message):
                return message() if callable(message) else message

        with tutela.Instance("shop") as shop:
            idle, busy, gate = shop.spawn(Echo), shop.spawn(Echo), threading.Event()
            pending = busy.ask(gate.wait, block=False)
            if (pid := os.fork()) == 0:
                for use in (idle.tell, idle.tell, busy.tell, busy.ask, shop.spawn, lambda _: pending.get()):
                    try:
                        use(Echo)
                    except tutela.ConfigurationError as error:
                        print("forked" in str(error))
                with tutela.Instance("shop") as own:
                    print(own.spawn(Echo).ask("child"), Echo.start().ask("own"))
                sys.exit()
            status = os.waitpid(pid, 0)[1]
            gate.set()
            print(status, busy.ask("parent"))
        """)
    )
    assert (code, out) == (0, "True\n" * 6 + "child own\n0 parent\n"), err
