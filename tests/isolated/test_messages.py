import asyncio
import logging
import os
import signal
import threading
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import pytest

import tutela
from tests.isolated.samples import Journal, Runner, Till, kept, look_up, pid, process_child
from tests.waiting import WAIT_LIMIT, Heard, is_running, until
from tutela import Actor, Child, ConfigurationError, InvalidInputError, InvalidOutputError, Signal, Supervisor, Timeout


def wait_for(path):
    return lambda actor: until(path.exists)


def test_it_keeps_state_in_a_process_that_the_tree_shows(shared, spawn):
    ref = spawn(process_child(args=(1, (2, 3)), kwargs={"price": Decimal("1.10")}, name="process_child"))
    for number in range(200):
        ref.tell(number)
    assert ref.ask(kept) == list(range(200))
    assert ref.ask(lambda actor: actor.given) == ((1, (2, 3)), {"price": Decimal("1.10")})
    (node,) = [node for node in shared.tree().walk() if node.name == "process_child"]
    assert node.pid == ref.ask(pid) != os.getpid()
    assert (shared.find("process_child"), ref.actor_class) == (ref, Runner)


def test_hooks_run_there_and_a_stop_leaves_no_process(spawn, inbox):
    ref = spawn(process_child(Journal, args=(inbox,)))
    process = ref.ask(pid)
    assert ref.stop()
    assert not is_running(process)
    assert [inbox.next(), inbox.next()] == ["start", "stop"]


def test_a_file_left_open_is_flushed_at_a_stop(runner, tmp_path):
    runner.ask(lambda actor: vars(actor).setdefault("file", (tmp_path / "log").open("w")).write("kept"))
    runner.stop()
    assert (tmp_path / "log").read_text() == "kept"


def test_an_error_reaches_the_asker_with_its_traceback(runner):
    process = runner.ask(pid)
    for ask in (runner.ask, lambda message: runner.ask(message, block=False).get()):
        with pytest.raises(KeyError, match="missing") as raised:
            ask(look_up)
        assert 'return {}["missing"]' in "".join(traceback.format_exception(raised.value))
    assert runner.ask(pid) == process


@pytest.mark.parametrize(
    ("fault", "heard"), [(look_up, (KeyError, "'missing'", True)), (lambda actor: exit(3), (SystemExit, "3", True))]
)
def test_an_error_under_tell_crashes_it(spawn, inbox, fault, heard):
    ref = spawn(process_child(Journal, args=(inbox,)))
    process = ref.ask(pid)
    ref.tell(fault)
    assert ref.ask(pid) != process
    assert not is_running(process)
    assert [inbox.next() for _ in range(3)] == ["start", heard, "start"]


def test_what_cannot_be_sent_is_refused_at_its_sender(runner):
    with pytest.raises(InvalidInputError, match=r"message\['deep'\]\[1\]"):
        runner.tell({"deep": [0, threading.Lock()]})
    with pytest.raises(InvalidOutputError, match=r"reply\['lock'\]"):
        runner.ask(lambda actor: {"lock": threading.Lock()})
    runner.tell(lambda actor: threading.Lock())  # A tell's result is not sent, so it need not pickle.
    with pytest.raises(InvalidInputError, match=r"message\[0\]"):
        runner.ask(lambda actor: actor.actor_ref.tell([threading.Lock()]))
    assert runner.ask(kept) == []
    assert runner._cell.restarts == 0


def test_a_message_is_copied_when_it_is_sent(runner, tmp_path):
    runner.tell(wait_for(tmp_path / "go"))
    runner.tell(message := [1])
    message.append(2)
    (tmp_path / "go").touch()
    assert runner.ask(kept) == [[1]]


def test_a_large_value_goes_there_and_back(runner):
    runner.ask(large := os.urandom(5_000_000))
    assert runner.ask(kept) == [large]


def test_a_signal_that_cannot_be_sent_is_a_dead_letter(shared, runner):
    lost = Heard(shared, "tutela.dead_letter")
    shared.subscribe("news.*", runner)
    shared.publish(Signal("news.bad", {"lock": threading.Lock()}))
    shared.publish(Signal("news.good"))
    assert [signal.type for signal in runner.ask(kept)] == ["news.good"]
    assert lost.next().data["message"].type == "news.bad"


def test_a_late_reply_reaches_no_other_asker(runner, tmp_path):
    with pytest.raises(Timeout):
        runner.ask(wait_for(tmp_path / "go"), timeout=0.05)
    (tmp_path / "go").touch()
    assert runner.ask(lambda actor: "mine") == "mine"


def test_many_threads_each_get_their_own_reply(spawn):
    class Echo(Actor):
        def on_receive(self, message):
            if message % 50 == 0:
                time.sleep(0.004)  # This is longer than an asker waits on the socket itself.
            return message

    echo = spawn(process_child(Echo))
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(echo.ask, range(1000))) == list(range(1000))


def test_ctrl_c_in_an_asker_leaves_the_actor_well(runner):
    def interrupt(*_):
        raise KeyboardInterrupt

    previous = signal.signal(signal.SIGUSR1, interrupt)
    host = os.getpid()
    try:
        with pytest.raises(KeyboardInterrupt):
            runner.ask(lambda actor: (os.kill(host, signal.SIGUSR1), time.sleep(0.05)))
    finally:
        signal.signal(signal.SIGUSR1, previous)
    assert runner.ask(lambda actor: "mine") == "mine"
    assert runner._cell.restarts == 0


def test_a_proxy_works_and_outlives_a_restart(spawn):
    till = spawn(process_child(Till)).proxy()
    assert till.add(2, times=3).get() == 6
    till.total = 10
    till.add.defer(1)
    assert (till.total.get(), till.last.get(), till.drawer.open().get()) == (11, 1, "opened")
    with pytest.raises(AttributeError):
        till.missing.get()
    till.crash.defer()
    assert till.add(5).get() == 5


def test_awaiting_leaves_the_loop_free(runner, tmp_path):
    async def main():
        asyncio.get_running_loop().call_soon((tmp_path / "go").touch)
        return await runner.ask(wait_for(tmp_path / "go"), block=False)

    assert asyncio.run(main()) is True


def test_prints_and_logs_arrive_before_the_reply(runner, capsys, caplog):
    runner.ask(lambda actor: (print("one"), print("two", end=""), logging.getLogger("shop").warning("three")))
    assert capsys.readouterr().out == "one\ntwo"
    assert [(record.name, record.message) for record in caplog.records] == [("shop", "three")]


def double(n: int) -> tuple[int, int]:
    return 2 * n, os.getpid()


def test_it_runs_actions_on_its_instances_workers(shared, runner):
    value, worker = runner.ask(lambda actor: tutela.run(double, {"n": 4}))
    assert value == 8
    assert worker in [node.pid for node in shared.tree().walk() if node.kind == "worker"]
    assert runner.ask(lambda actor: tutela.run(double, {"n": 1}, timeout=0)) == (2, runner.ask(pid))


def test_its_task_dies_with_it(shared, runner):
    runner.ask(lambda actor: tutela.submit(lambda: time.sleep(100)) and None)
    worker = until(lambda: next((node.pid for node in runner._cell.node().walk() if node.kind == "task"), None))
    runner.stop(timeout=WAIT_LIMIT)
    assert not is_running(worker)


def test_a_failed_start_raises_from_spawn(shared):
    class Faulty(Actor):
        def on_start(self):
            raise OSError(os.getpid())

    with pytest.raises(OSError) as raised:
        shared.spawn(process_child(Faulty))
    assert not is_running(raised.value.args[0])
    assert shared.find("Faulty") is None


def test_mistakes(shared):
    lock = threading.Lock()

    class Locked(Actor):
        def on_receive(self, message):
            return lock.locked()

    with pytest.raises(ConfigurationError, match=r"class 'Locked'.*variable 'lock'"):
        shared.spawn(process_child(Locked))
    with pytest.raises(ConfigurationError, match=r"args\[1\]"):
        shared.spawn(process_child(args=(0, lock)))
    with pytest.raises(ConfigurationError, match="each of its children"):
        process_child(Supervisor())
    with pytest.raises(ConfigurationError, match="process"):
        Child(Runner, process="yes")
