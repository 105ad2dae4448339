"""One call leaves nothing behind that changes the next, and a module's own state is left alone."""

import asyncio
import contextvars
import decimal
import importlib
import logging
import logging.config
import os
import signal
import sys
import textwrap
import uuid

import pytest

import tutela
from tests.waiting import is_running, until

customer = contextvars.ContextVar("customer", default=None)


def plain(function):
    return function


def in_async_worker(function):
    async def call():
        return function()

    return call


either_worker = pytest.mark.parametrize("kind", [plain, in_async_worker])


@pytest.fixture
def module(tmp_path, monkeypatch):
    def write(source):
        name = f"jobs_{uuid.uuid4().hex}"
        (tmp_path / f"{name}.py").write_text(textwrap.dedent(source))
        monkeypatch.syspath_prepend(tmp_path)
        return importlib.import_module(name)

    return write


def process_settings():
    umask = os.umask(0)
    os.umask(umask)
    timers = [signal.getitimer(each) for each in (signal.ITIMER_REAL, signal.ITIMER_VIRTUAL, signal.ITIMER_PROF)]
    handlers = [repr(signal.getsignal(each)) for each in (signal.SIGALRM, signal.SIGTERM, signal.SIGUSR1)]
    return os.getpid(), umask, timers, handlers, sorted(signal.pthread_sigmask(signal.SIG_BLOCK, [])), customer.get()


@either_worker
def test_what_a_failed_call_changed_is_put_back(single, kind):
    def meddle():
        customer.set("north")
        os.umask(0o777)
        signal.alarm(500)
        signal.setitimer(signal.ITIMER_PROF, 500)
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
        for number in (signal.SIGALRM, signal.SIGTERM, signal.SIGUSR1):
            signal.signal(number, signal.SIG_IGN)
        raise ValueError

    before = single.run(kind(process_settings))
    with pytest.raises(tutela.ActionError, match="ValueError"):
        single.run(kind(meddle))
    assert single.run(kind(process_settings)) == before


def test_a_call_in_a_batch_leaves_nothing_either(single):
    def swap():
        return signal.alarm(500), os.umask(0o777), signal.signal(signal.SIGTERM, signal.SIG_IGN)

    first = single.run(swap)
    assert {task.result() for task in [single.submit(swap) for _ in range(200)]} == {first}


@either_worker
def test_an_inline_call_sees_its_callers_variables_and_does_not_change_them(single, kind):
    def swap():
        return customer.get(), customer.set("south")

    def caller():
        customer.set("north")
        return single.run(kind(swap), timeout=0)[0], customer.get()

    assert contextvars.copy_context().run(caller) == ("north", "north")


@either_worker
def test_what_an_import_set_up_lasts(single, module, kind):
    source = """
        import contextvars, decimal, signal, multiprocessing
        region = contextvars.ContextVar("region")
        if multiprocessing.parent_process():
            region.set("eu")
            decimal.getcontext().prec = 9
            signal.signal(signal.SIGWINCH, signal.SIG_IGN)
        def look():
            seen = region.get(), decimal.getcontext().prec, signal.getsignal(signal.SIGWINCH)
            region.set("us")
            decimal.getcontext().prec = 2
            return seen
        """
    look = kind(module(source).look)
    assert [single.run(look), single.run(look)] == [("eu", 9, signal.SIG_IGN)] * 2
    assert decimal.getcontext().prec != 9


@pytest.mark.parametrize(
    "start, wait",
    [
        ("subprocess.Popen(['sh', '-c', 'exit 3'])", "helper.wait()"),
        ("os.fork() or os._exit(3)", "os.waitstatus_to_exitcode(os.waitpid(helper, 0)[1])"),
        ("os.posix_spawnp('sh', ['sh', '-c', 'exit 3'], {})", "os.waitstatus_to_exitcode(os.waitpid(helper, 0)[1])"),
    ],
)
def test_a_modules_helper_keeps_its_exit_code(single, module, start, wait):
    jobs = module(f"""
        import os, subprocess
        def begin():
            global helper
            helper = {start}
            return getattr(helper, "pid", helper)
        def finish():
            return {wait}
        """)
    pid = single.run(jobs.begin)
    until(lambda: not is_running(pid))
    single.run(process_settings)
    assert single.run(jobs.finish) == 3


@either_worker
@pytest.mark.parametrize(
    "hijack",
    [
        lambda: logging.basicConfig(filename=os.devnull, force=True, level="CRITICAL"),
        lambda: logging.config.dictConfig({"version": 1, "root": {"handlers": []}}),
        lambda: logging.disable(),
        lambda: logging.root.handlers.clear(),
        lambda: logging.root.handlers[0].setLevel("CRITICAL"),
        lambda: logging.getLogger("till.cards").addFilter(lambda _: False),
        lambda: logging.getLogger("till").setLevel("CRITICAL"),
        lambda: setattr(logging.getLogger("till"), "propagate", False),
    ],
)
def test_log_forwarding_is_put_back(single, caplog, kind, hijack):
    charge = kind(lambda: logging.getLogger("till.cards").error("declined"))
    single.run(charge)
    single.run(kind(hijack))
    single.run(charge)
    assert caplog.messages == ["declined"] * 2


def test_workers_follow_the_hosts_command_line(single, monkeypatch):
    for argv in (["purge", "--dry-run"], ["purge", "caf\udc80"]):
        monkeypatch.setattr(sys, "argv", argv)
        single.run(lambda: sys.argv.clear())
        assert single.run(lambda: sys.argv) == argv


class TestLoops:
    @pytest.mark.parametrize("options", [{}, {"timeout": 0}, {"memory_limit": 2**32}])
    def test_whatever_returns_a_coroutine_keeps_one_loop(self, single, options):
        async def count():
            loop = asyncio.get_running_loop()
            loop.calls = getattr(loop, "calls", 0) + 1
            return loop.calls

        first = single.run(lambda: count(), **options)
        assert single.submit(lambda: count(), **options).result() == first + 1

    def test_inline_calls_overlap_and_each_has_its_own_deadline(self, single):
        meeting = asyncio.Barrier(2)

        def remaining(ctx: tutela.Context):
            return ctx.remaining()

        async def child():
            return await tutela.submit(remaining, timeout=0)

        async def meet():
            await meeting.wait()
            return await asyncio.create_task(child())

        near, far = (single.submit(meet, timeout=0, deadline=limit) for limit in (100, 1000))
        assert near.result() < 100 < far.result() < 1000

    def test_an_inline_coroutine_may_block_on_another(self, single):
        async def inner():
            return 7

        async def outer():
            return tutela.run(inner, timeout=0) + tutela.submit(inner, timeout=0).result(20)

        assert single.run(outer, timeout=0) == 14

    def test_the_inline_loop_ends_with_its_instance(self):
        tidied = []

        async def linger():
            try:
                await asyncio.Event().wait()
            finally:
                tidied.append(True)

        async def begin():
            return asyncio.create_task(linger())

        with tutela.Instance("inline-loop") as shop:
            task = shop.run(begin, timeout=0)
            assert not task.done()
        until(task.get_loop().is_closed)
        assert tidied
