"""Actors whose hooks and methods are `async def`."""

import asyncio
import contextvars
import functools
import queue
import signal
import threading

import pytest

import tutela
from tests.waiting import WAIT_LIMIT
from tutela import Actor, ActorDeadError, Child, DeadlockError, Exited, Instance, MailboxFullError, Supervisor
from tutela.testing import ManualClock

tenant = contextvars.ContextVar("tenant", default=None)


def on_a_loop(test):
    """Run an `async def` test, with an instance that is open on its loop as the first argument."""

    def run():
        async def main():
            async with asyncio.timeout(WAIT_LIMIT), Instance("async") as instance:
                await test(instance)

        asyncio.run(main())

    return run


class Runner(Actor):
    """Awaits the function that it is sent."""

    async def on_receive(self, function):
        return await function(self)


class Recorder(Actor):
    def __init__(self, events):
        self._events = events

    async def _note(self, event):
        await asyncio.sleep(0)
        self._events.append(event)

    async def on_start(self):
        await self._note("start")

    async def on_receive(self, message):
        await self._note(("begin", message))
        await self._note(("end", 1 / message))

    async def on_stop(self):
        await self._note("stop")

    async def on_failure(self, kind, error, traceback):
        await self._note(kind)


class Mixed(Actor):
    async def where(self):
        await asyncio.sleep(0)
        return threading.get_ident(), tenant.get()

    async def fail(self):
        raise ValueError

    def plain(self, name):
        tenant.set(name)
        return asyncio.run(self.where())


async def running_loop(_):
    return asyncio.get_running_loop()


def test_hooks_are_awaited_one_at_a_time_through_a_crash(instance):
    events = []
    ref = instance.spawn(Child(Recorder, args=(events,)))
    assert events == ["start"]
    with pytest.raises(ZeroDivisionError):
        ref.ask(0)
    for message in (1, 0, 2):
        ref.tell(message)
    assert ref.stop()
    assert events == [
        *("start", ("begin", 0), ("begin", 1), ("end", 1), ("begin", 0), ZeroDivisionError),
        *("start", ("begin", 2), ("end", 0.5), "stop"),
    ]


def test_the_instances_own_loop_ends_with_it():
    with Instance("own") as instance:
        loop = instance.spawn(Runner).ask(running_loop)
        assert Runner.start().ask(running_loop) is loop
    assert loop.is_closed()


@on_a_loop
async def test_an_ask_stays_on_the_services_loop_and_leaves_no_task(instance):
    ref, mixed, loop = instance.spawn(Runner), instance.spawn(Mixed).proxy(), asyncio.get_running_loop()
    await ref.ask(running_loop, block=False)
    await mixed.where()
    await asyncio.to_thread(instance._runtime.wait_until_quiet, WAIT_LIMIT)
    before = instance._runtime.dispatcher.activity()
    assert await ref.ask(running_loop, block=False) is loop
    assert await mixed.where() == (threading.get_ident(), None)
    assert instance._runtime.dispatcher.activity() == before
    assert asyncio.all_tasks() == {asyncio.current_task()}


@on_a_loop
async def test_plain_methods_beside_async_ones_stay_on_threads_and_in_order(instance):
    mixed = instance.spawn(Mixed).proxy()
    calls = [call for name in range(100) for call in (mixed.plain(name), mixed.where())]
    answers = await asyncio.gather(*calls)
    assert [name for _, name in answers] == sorted([*range(100)] * 2)
    assert [ident == threading.get_ident() for ident, _ in answers] == [False, True] * 100
    mixed.fail.defer()
    assert (await mixed.where())[1] is None  # the restart gave it new context variables
    with pytest.raises(TypeError):
        await mixed.where("extra")


def test_a_coroutine_from_a_plain_wrapper_is_awaited(instance):
    def wrapped(function):
        return functools.wraps(function)(lambda *args: function(*args))

    events = []
    hooks = {name: wrapped(getattr(Recorder, name)) for name in ("on_start", "on_receive", "on_stop")}
    wrapping = type("Wrapping", (Actor,), {**hooks, "__init__": Recorder.__init__, "_note": Recorder._note})
    ref = instance.spawn(Child(wrapping, args=(events,)))
    ref.tell(1)
    ref.ask(2)
    ref.stop()
    assert events == ["start", ("begin", 1), ("end", 1), ("begin", 2), ("end", 0.5), "stop"]


@on_a_loop
async def test_blocking_the_loop_is_refused_with_the_cure(instance):
    class Relay(Actor):
        def on_receive(self, ref):
            return ref.ask(running_loop)

    events = []
    child = Child(Recorder, args=(events,), name="recorder")
    for blocking in (
        lambda: instance.spawn(child),
        lambda: instance.spawn(Supervisor([child])),
        lambda: instance.spawn(Runner).proxy().mailbox_size.get(),
        lambda: instance.spawn(Mixed).proxy().where().get(),
        lambda: instance.spawn(Relay).ask(instance.spawn(Runner)),
        instance.close,
    ):
        with pytest.raises(DeadlockError, match=r"await .*block=False"):
            blocking()
    ref = await instance.spawn(child, block=False)
    for blocking in (lambda: ref.ask(1), ref.stop):
        with pytest.raises(DeadlockError, match=r"await ref\..*block=False"):
            blocking()
    await ref.stop(block=False)
    assert events == ["start", "stop"]
    assert instance.spawn(Supervisor([Runner])).children()


async def in_a_group(future):
    async def wait():
        try:
            return await future
        except DeadlockError as error:
            return error

    async with asyncio.TaskGroup() as group:
        task = group.create_task(wait())
    raise task.result()


WAYS_TO_AWAIT = {
    "directly": lambda future: future,
    "derived": lambda future: future.map(str),
    "wait_for": lambda future: asyncio.wait_for(future, WAIT_LIMIT),
    "gather": lambda future: asyncio.gather(future, asyncio.sleep(0)),
    "task group": in_a_group,
}


@pytest.mark.parametrize("way", WAYS_TO_AWAIT)
def test_a_cycle_of_awaited_asks_is_reported(instance, way):
    first, second = (instance.spawn(Child(Runner, name=f"Runner-{name}")) for name in "ab")

    async def ask_back(_):
        await WAYS_TO_AWAIT[way](first.ask(running_loop, block=False))

    async def ask_on(_):
        await WAYS_TO_AWAIT[way](second.ask(ask_back, block=False))

    with pytest.raises(DeadlockError) as raised:
        first.ask(ask_on, timeout=WAIT_LIMIT)
    assert set(raised.value.details["cycle"]) == {"Runner-a", "Runner-b"}


@on_a_loop
async def test_a_background_task_may_ask_its_own_actor(instance):
    async def start_asking(actor):
        task = asyncio.ensure_future(actor.actor_ref.ask(running_loop, block=False))
        await asyncio.sleep(0.001)
        return [task]

    (task,) = await instance.spawn(Runner).ask(start_asking, block=False)
    assert await task is asyncio.get_running_loop()


@on_a_loop
async def test_a_close_that_runs_out_of_time_cancels_the_handler(instance):
    began, events = asyncio.Event(), []

    async def hang(_):
        began.set()
        try:
            await asyncio.Event().wait()
        finally:
            await asyncio.sleep(0)
            events.append("cleaned up")

    reply = instance.spawn(Runner).ask(hang, block=False)
    await began.wait()
    await instance.close(0.05, block=False)
    assert events == ["cleaned up"]
    with pytest.raises(ActorDeadError):
        await reply


@on_a_loop
async def test_a_cancelled_handler_fails_its_ask_and_the_actor_goes_on(instance):
    ref = instance.spawn(Runner)
    reply = ref.ask(lambda _: asyncio.sleep(WAIT_LIMIT), block=False)
    for task in asyncio.all_tasks() - {asyncio.current_task()}:
        task.cancel()
    with pytest.raises(tutela.TaskCancelledError):
        await reply
    assert await ref.ask(running_loop, block=False)


@on_a_loop
async def test_a_flood_is_bounded_and_starves_nobody(instance):
    class Flooded(Runner):
        mailbox_size = 500

    flooded, quiet = instance.spawn(Flooded), instance.spawn(Runner)
    with pytest.raises(MailboxFullError):
        for _ in range(501):
            flooded.tell(running_loop)
    await quiet.ask(running_loop, block=False)
    assert flooded.actor_inbox.qsize() > 490


@on_a_loop
async def test_children_watches_and_failed_starts(instance):
    exits = asyncio.Queue()

    class Broken(Actor):
        async def on_start(self):
            raise ValueError

    class Parent(Actor):
        async def on_start(self):
            with pytest.raises(ValueError):
                await self.spawn(Broken, block=False)
            self.watch(await self.spawn(Child(Recorder, args=([],), name="child"), block=False))

        async def on_receive(self, message):
            await exits.put(message)

    await instance.spawn(Parent, block=False)
    assert instance.find("Parent/Broken") is None
    child = instance.find("Parent/child")
    await child.stop(block=False)
    assert await exits.get() == Exited(child, "normal")

    events = []
    supervisor = await instance.spawn(Supervisor([Child(Recorder, args=(events,))]), block=False)
    added = await supervisor.add(Child(Recorder, args=(events,), name="added"), block=False)
    await supervisor.remove("added", block=False)
    assert (events, added.is_alive()) == (["start", "start", "stop"], False)


@on_a_loop
async def test_a_handlers_tasks_use_its_instance(instance):
    async def double():
        return await tutela.submit(lambda: 2, timeout=0)

    async def gather(_):
        return await asyncio.gather(double()), tutela.actors.current.current_runtime()

    assert await instance.spawn(Runner).ask(gather, block=False) == ([2], instance._runtime)


def test_the_manual_clock_waits_for_handlers():
    clock, seen = ManualClock(), []

    class Ticker(Actor):
        def on_start(self):
            self.schedule(60, "tick")

        async def on_receive(self, message):
            await asyncio.sleep(0.002)
            seen.append(message)
            self.on_start()

    async def main():
        async with Instance.open("ticking", clock=clock) as instance:
            instance.spawn(Ticker)
            with pytest.raises(DeadlockError, match=r"clock\.advance"):
                clock.advance(60)
            await clock.advance(180, block=False)
            assert seen == ["tick"] * 3

    asyncio.run(main())


class Tenant(Actor):
    def on_receive(self, name):
        before = tenant.get()
        tenant.set(name)
        return before


class AsyncTenant(Tenant):
    async def on_receive(self, name):
        await asyncio.sleep(0)
        return super().on_receive(name)


@pytest.mark.parametrize("process", [False, True])
@pytest.mark.parametrize("kind", [Tenant, AsyncTenant])
def test_each_actor_has_its_own_context_variables(instance, kind, process):
    first, second = (instance.spawn(Child(kind, process=process)) for _ in range(2))
    assert [first.ask("a"), second.ask("b"), first.ask("c"), second.ask("d")] == [None, None, "a", "b"]


def test_a_start_and_a_lent_thread_share_no_context_variables(instance):
    seen = queue.SimpleQueue()

    class Asker(Actor):
        def on_start(self):
            tenant.set("asker")

        def on_receive(self, other):
            seen.put((other.ask("other"), tenant.get()))

    instance.spawn(Asker).tell(instance.spawn(Tenant))
    assert (tenant.get(), seen.get(timeout=WAIT_LIMIT)) == (None, (None, "asker"))


class Isolated(Actor):
    def __init__(self):
        self._loop = asyncio.get_running_loop()

    async def on_start(self):
        self._child = await self.spawn(AsyncTenant, block=False)

    async def work(self):
        return self._loop is asyncio.get_running_loop(), await self._child.ask("a", block=False)

    async def ask_itself(self):
        await asyncio.gather(self.actor_ref.ask(None, block=False))


def test_an_async_actor_in_a_process(instance):
    proxy = instance.spawn(Child(Isolated, process=True)).proxy()
    assert proxy.work().get(timeout=WAIT_LIMIT) == (True, None)
    with pytest.raises(DeadlockError):
        proxy.ask_itself().get(timeout=WAIT_LIMIT)
    assert proxy.work().get(timeout=WAIT_LIMIT) == (True, "a")


@on_a_loop
async def test_a_signal_handler_wakes_the_loop(instance):
    ref, handled = instance.spawn(Runner), asyncio.Event()

    async def note(_):
        handled.set()

    before = signal.signal(signal.SIGUSR1, lambda *_: ref.tell(note))
    try:
        threading.Timer(0.02, signal.pthread_kill, (threading.get_ident(), signal.SIGUSR1)).start()
        await handled.wait()
    finally:
        signal.signal(signal.SIGUSR1, before)
