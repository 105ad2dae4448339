import os
import signal
import subprocess
import sys
import threading

import psutil
import pytest

from tests.isolated.samples import Journal, Runner, kept, pid, process_child, segfault
from tests.waiting import WAIT_LIMIT, Heard, is_running, until
from tutela import Actor, ActorDeadError, Instance, Supervisor, WorkerCrashedError
from tutela.isolated import process_manager


def start_detached_process(actor):
    return subprocess.Popen(["sleep", "100"], start_new_session=True, close_fds=False).pid


def spin(actor):
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    actor.given[0][0].tell("spinning")
    sum(range(10**12))  # This runs in native code and holds the GIL.


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (segfault, "killed by SIGSEGV"),
        (lambda actor: os.kill(os.getpid(), signal.SIGKILL), "killed by SIGKILL"),
        (lambda actor: os._exit(7), "exited with code 7"),
    ],
)
def test_queued_messages_survive_a_death_and_the_fatal_one_is_not_replayed(runner, fault, words, tmp_path):
    detached = runner.ask(start_detached_process)
    runner.tell("lost with the state")
    runner.tell(lambda actor: until((tmp_path / "go").exists))
    fatal = runner.ask(fault, block=False)
    for number in range(3):
        runner.tell(number)
    (tmp_path / "go").touch()
    with pytest.raises(ActorDeadError) as raised:
        fatal.get()
    assert isinstance(raised.value.__cause__, WorkerCrashedError)
    assert words in raised.value.__cause__.message
    assert not is_running(detached)
    assert runner.ask(kept) == [0, 1, 2]
    assert runner._cell.restarts == 1


def test_a_blocking_asker_hears_of_the_death(runner):
    with pytest.raises(ActorDeadError):
        runner.ask(segfault)
    assert runner.ask(kept) == []


def test_an_idle_one_that_is_killed_restarts_unasked(shared, runner):
    restarted = Heard(shared, "tutela.actor.restarted")
    os.kill(runner.ask(pid), signal.SIGKILL)
    assert restarted.next().data["actor"] == runner.path


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells whether a message was read")
@pytest.mark.parametrize("how", ["tell", "ask"])
def test_a_message_that_the_dead_process_never_read_is_kept(runner, how):
    process = psutil.Process(runner.ask(pid))
    process.suspend()
    until(lambda: process.status() == psutil.STATUS_STOPPED)
    sent = runner._cell.process._number
    sender = threading.Thread(target=getattr(runner, how), args=("unread",))
    sender.start()
    until(lambda: runner._cell.process._number > sent)
    process.kill()
    sender.join(WAIT_LIMIT)
    assert runner.ask(kept) == ["unread"]


def test_one_that_exceeds_its_shutdown_timeout_is_killed_with_its_descendants(spawn, inbox, caplog):
    top = spawn(Supervisor([process_child(args=(inbox,), name="stuck", shutdown=0.05)]))
    (ref,) = top.children()
    processes = ref.ask(pid), ref.ask(start_detached_process)
    reply = ref.ask(spin, block=False)
    assert inbox.next() == "spinning"
    top.remove("stuck")
    assert not any(map(is_running, processes))
    with pytest.raises(ActorDeadError):
        reply.get(timeout=WAIT_LIMIT)
    assert "its process is killed" in caplog.text


def test_a_siblings_crash_restarts_it_in_order(spawn, inbox):
    top = spawn(Supervisor([Runner, process_child(Journal, args=(inbox,))], strategy="one_for_all"))
    sibling, ref = top.children()
    process = ref.ask(pid)
    sibling.tell(lambda actor: 1 / 0)
    assert [inbox.next() for _ in range(3)] == ["start", "stop", "start"]
    assert not is_running(process)
    assert ref.ask(pid) != process


def test_deaths_spend_the_restart_budget(runner):
    for _ in range(4):
        runner.tell(segfault)
    with pytest.raises(ActorDeadError):
        runner.ask(pid)


def test_a_death_while_starting_raises_from_spawn(shared):
    class DiesOnStart(Actor):
        on_start = segfault

    with pytest.raises(WorkerCrashedError, match="SIGSEGV"):
        shared.spawn(process_child(DiesOnStart))


def test_restarts_leave_no_descriptor_thread_or_zombie(spawn):
    top = spawn(Supervisor([process_child()], max_restarts=100))
    (ref,), host = top.children(), psutil.Process()
    spawner = psutil.Process(ref.ask(pid)).parent()

    def usage():
        threads = sum(thread.name.endswith("-rpc") for thread in threading.enumerate())
        return host.num_fds(), spawner.num_fds(), threads, len(spawner.children())

    before = usage()
    for _ in range(20):
        ref.tell(segfault)
    ref.ask(pid)
    until(lambda: all(now <= then for now, then in zip(usage(), before, strict=True)))


def test_it_survives_its_spawner_which_a_close_then_ends(monkeypatch):
    monkeypatch.setattr(process_manager, "CONFIRM_LIMIT", 0)
    with Instance("spawners") as instance:
        ref = instance.spawn(process_child())
        first = psutil.Process(ref.ask(pid))
        first.parent().kill()
        until(lambda: ref._cell.restarts)
        second = psutil.Process(ref.ask(pid))
        processes = first.pid, second.pid, second.ppid()
        second.parent().suspend()
    assert not any(map(is_running, processes))


SCRIPT = """
import dataclasses, os, subprocess, sys, time
from tutela import Actor, Child, Instance

print("running", flush=True)

@dataclasses.dataclass
class Order:
    size: int

def doubled(order):
    return Order(2 * order.size)

class Desk(Actor):
    def on_receive(self, message):
        if message == "hang":
            detached = subprocess.Popen(["sleep", "100"], start_new_session=True)
            print(os.getpid(), os.getppid(), detached.pid)
            sum(range(10**12))
        return doubled(message)

shop = Instance("shop")
desk = shop.spawn(Child(Desk, process=True))
assert desk.ask(Order(2)) == Order(4)
def doubled(order):
    return "redefined"
assert shop.spawn(Child(Desk, process=True)).ask(Order(2)) == "redefined"
desk.ask("hang")
"""


def test_a_scripts_class_works_and_all_is_gone_soon_after_the_hosts_kill():
    with subprocess.Popen([sys.executable, "-c", SCRIPT], stdout=subprocess.PIPE, text=True) as host:
        try:
            assert host.stdout.readline() == "running\n"
            processes = [int(word) for word in host.stdout.readline().split()]
        finally:
            host.kill()
    assert len(processes) == 3
    until(lambda: not any(map(is_running, processes)), patience=2)


MODULE = """
from tutela import Actor, Child, Instance

class Desk(Actor):
    def on_receive(self, message):
        return message

    def on_stop(self):
        print("stopped")

desk = Instance("shop").spawn(Child(Desk, process=True))
"""


def test_a_module_that_spawns_one_as_it_is_imported_gets_just_one(tmp_path):
    (tmp_path / "shop.py").write_text(MODULE)
    command = [sys.executable, "-c", "import shop; print(shop.desk.ask('hello'))"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=WAIT_LIMIT)
    assert (done.stdout, done.stderr) == ("hello\nstopped\n", "")
