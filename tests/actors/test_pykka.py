"""What pykka documents. Each test runs on pykka's own actor too, which proves that it describes pykka."""

import logging
import threading

import pykka
import pytest

import tutela
from tests.actors.samples import Gate, ask, boom, hold
from tests.waiting import WAIT_LIMIT, until


@pykka.traversable
class Drawer:
    def __init__(self):
        self.socks = 2

    def add(self, count):
        self.socks += count
        return self.socks


@pytest.fixture(params=[tutela.Actor, pykka.ThreadingActor], ids=["tutela", "pykka"])
def kind(request, instance):
    class Sample(request.param):
        def __init__(self, diary=None, *, fails_in=None):
            super().__init__()
            self._diary, self._fails_in = [] if diary is None else diary, fails_in
            self.colour = "red"
            self.drawer = Drawer()
            self._note("init")

        def _note(self, hook):
            self._diary.append(hook)
            if hook == self._fails_in:
                raise KeyError(hook)

        def on_start(self):
            self._note("start")

        def on_stop(self):
            self._note("stop")

        def on_failure(self, kind, error, traceback):
            self._diary.append((kind, str(error), traceback is not None, self.actor_ref.is_alive()))
            self._note("failure")

        def on_receive(self, message):
            return message(self) if callable(message) else super().on_receive(message)

        @property
        def thread(self):
            return threading.current_thread()

        def paint(self, colour, *, coats=1):
            self.colour = colour * coats
            return self.colour

        def fail(self):
            boom()

    yield Sample
    for ref in pykka.ActorRegistry.get_by_class(Sample):
        ref.stop(timeout=WAIT_LIMIT)


def records(caplog, level):
    return [each for each in caplog.records if each.name == "pykka" and each.levelno == level]


def test_hooks_run_in_order_and_stop_comes_after_earlier_messages(kind):
    diary = []
    ref = kind.start(diary)
    ref.tell(lambda _: diary.append("message"))
    assert ref.stop() is True
    assert diary == ["init", "start", "message", "stop"]
    assert ref.stop() is False
    assert ref.stop(block=False).get() is False


def test_types_and_attributes(kind):
    ref = kind.start()
    assert isinstance(ref, pykka.ActorRef) and isinstance(ref.proxy(), pykka.ActorProxy)
    assert isinstance(ref.ask(id, block=False), pykka.Future)
    assert ref.actor_class is kind and ref.actor_urn.startswith("urn:uuid:")
    assert str(ref) == ask(ref, str) == f"Sample ({ref.actor_urn})"
    assert ask(ref, lambda actor: actor.actor_ref) is ref
    assert ref.actor_inbox.empty()


def test_an_error_in_init_goes_to_the_caller(kind):
    with pytest.raises(KeyError):
        kind.start(fails_in="init")
    assert pykka.ActorRegistry.get_by_class(kind) == []


@pytest.mark.parametrize("hook", ["start", "stop"])
def test_an_error_in_a_hook_is_logged_and_skips_on_failure(kind, hook, caplog):
    diary = []
    ref = kind.start(diary, fails_in=hook)
    ref.stop()
    [record] = until(lambda: records(caplog, logging.ERROR))
    assert record.getMessage() == f"Unhandled exception in {ref}:" and record.exc_info[0] is KeyError
    assert diary[-1] == hook and not ref.is_alive()


def test_an_error_under_ask_goes_to_the_asker(kind, caplog):
    caplog.set_level(logging.INFO, "pykka")
    ref = kind.start()
    with pytest.raises(ValueError, match="boom"):
        ask(ref, boom)
    assert ask(ref, lambda _: 1) == 1
    assert [each.getMessage() for each in records(caplog, logging.INFO)] == [
        f"Exception returned from {ref} to caller:"
    ]


def test_an_error_under_tell_ends_the_actor(kind, caplog):
    diary = []
    ref = kind.start(diary, fails_in="failure")
    gate = hold(ref)
    ref.tell(boom)
    behind = ref.ask(id, block=False)
    gate.open()
    with pytest.raises(pykka.ActorDeadError):
        behind.get(timeout=WAIT_LIMIT)
    assert diary == ["init", "start", (ValueError, "boom", True, False), "failure"]
    assert [each.exc_info[0] for each in records(caplog, logging.ERROR)] == [ValueError, KeyError]
    assert pykka.ActorRegistry.get_by_urn(ref.actor_urn) is None


def test_a_base_exception_stops_every_registered_actor(kind):
    def leave(_):
        raise SystemExit

    diary = []
    other, ref = kind.start(), kind.start(diary)
    ref.tell(leave)
    assert other.actor_stopped.wait(WAIT_LIMIT)
    assert diary[-1] == "stop"


def test_a_dead_actor_refuses_everything(kind):
    ref = kind.start()
    ref.tell(lambda actor: actor.stop())
    assert ref.actor_stopped.wait(WAIT_LIMIT)
    later = ref.ask(1, block=False)
    for use in (lambda: ref.tell(1), lambda: ref.ask(1), later.get, ref.proxy):
        with pytest.raises(pykka.ActorDeadError):
            use()


def test_ask_and_stop_time_out(kind):
    ref = kind.start()
    gate = hold(ref)
    with pytest.raises(pykka.Timeout):
        ref.ask(id, timeout=0.01)
    with pytest.raises(pykka.Timeout):
        ref.stop(timeout=0)
    gate.open()


def test_start_does_not_wait_for_on_start(kind):
    gate = Gate()
    ref = type("Slow", (kind,), {"on_start": gate}).start()
    reply = ref.ask(lambda _: "up", block=False)
    gate.reached().open()
    assert reply.get(timeout=WAIT_LIMIT) == "up"


def test_the_registry(kind):
    diary = []
    first, second = kind.start(), kind.start()
    registry = pykka.ActorRegistry
    assert registry.get_by_class(kind) == registry.get_by_class_name("Sample") == [first, second]
    assert registry.get_by_urn(second.actor_urn) is second
    registry.broadcast(diary.append, kind)
    assert registry.stop_all() == [True, True]
    assert len(diary) == 2 and registry.get_all() == []


def test_debug_and_warning_records(kind, caplog):
    caplog.set_level(logging.DEBUG, "pykka")
    ref = kind.start()
    ref.tell("hello")
    ref.stop()
    assert [each.getMessage() for each in caplog.records if each.name == "pykka"] == [
        f"Registered {ref}",
        f"Starting {ref}",
        f"Unexpected message received by {ref}: hello",
        f"Unregistered {ref}",
        f"Stopped {ref}",
    ]


def test_a_proxy_calls_reads_and_writes(kind):
    ref = kind.start()
    proxy = ref.proxy()
    assert proxy.paint("ab", coats=2).get() == "abab"
    proxy.colour = "blue"
    assert proxy.colour.get() == "blue"
    assert proxy.paint.defer("green") is None
    assert proxy.colour.get() == "green"
    assert proxy.thread.get() is not threading.current_thread()
    assert proxy.actor_ref is ref and "paint" in dir(proxy)
    assert {proxy} == {ref.proxy()} and proxy != kind.start().proxy()
    for name in ("missing", "_diary"):
        with pytest.raises(AttributeError):
            getattr(proxy, name)
    ask(ref, lambda actor: setattr(actor, "late", 1))
    assert proxy.late.get() == 1


def test_a_proxy_call_returns_its_error_but_a_deferred_one_crashes(kind):
    proxy = kind.start().proxy()
    with pytest.raises(ValueError, match="boom"):
        proxy.fail().get()
    proxy.fail.defer()
    assert proxy.actor_ref.actor_stopped.wait(WAIT_LIMIT)


def test_a_proxy_goes_through_traversable_attributes(kind):
    proxy = kind.start().proxy()
    assert proxy.drawer.add(3).get() == 5
    proxy.drawer.socks = 0
    assert proxy.drawer.socks.get() == 0


def test_an_actor_defers_work_through_its_own_proxy(kind):
    class Later(kind):
        def __init__(self):
            super().__init__()
            self._later = self.actor_ref.proxy()
            self._later.paint.defer("white")

    assert Later.start().proxy().colour.get() == "white"


def test_futures_combine(kind):
    ref = kind.start()
    numbers, word = ref.ask(lambda _: [1, 2, 3], block=False), ref.ask(lambda _: "a", block=False)
    assert numbers.filter(lambda n: n > 1).map(sum).get(timeout=WAIT_LIMIT) == 5
    assert numbers.reduce(lambda a, b: a * b, 10).get() == 60
    assert numbers.join(word).get() == pykka.get_all([numbers, word]) == [[1, 2, 3], "a"]


def test_a_failure_that_is_read_again_has_the_same_traceback(kind):
    failed = kind.start().proxy().fail()
    lengths = set()
    for _ in range(3):
        with pytest.raises(ValueError) as caught:
            failed.get(timeout=WAIT_LIMIT)
        lengths.add(len(caught.traceback))
    assert len(lengths) == 1


def test_proxies_text_and_dead_errors_follow_pykka():
    class Idle(tutela.Actor):
        pass

    unstarted, ref = Idle(), Idle.start()
    assert unstarted.actor_urn in str(unstarted)
    assert len({pykka.ActorProxy(actor_ref=ref), ref.proxy()}) == 1
    ref.stop()
    with pytest.raises(pykka.ActorDeadError) as raised:
        ref.tell("late")
    assert str(raised.value) == f"{ref} not found"
