"""Starting, losing and stopping the spawner and its workers."""

import importlib
import logging
import os
import signal
import sys
import threading

import psutil
import pytest

from tests.waiting import is_running, until
from tests.worker_support import actions
from tests.worker_support.marks import pids_of
from tutela import ActionTimeoutError, ConfigurationError, Instance, TaskCancelledError, WorkerCrashedError
from tutela.exec.pool import monitor, sync_monitor, worker_handle


@pytest.fixture
def module(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    name = f"module_{tmp_path.name}"

    def write(source):
        (tmp_path / f"{name}.py").write_text(source)
        importlib.invalidate_caches()
        return name

    yield write
    sys.modules.pop(name, None)


def test_workers_are_reused_and_forked_from_a_single_threaded_spawner(single):
    worker = single.run(actions.pid)
    spawner = psutil.Process(worker).parent()
    assert single.run(actions.pid) == worker
    assert [spawner.pid] == pids_of(single, "spawner")
    assert spawner.num_threads() == 1
    assert spawner.ppid() == os.getpid()


def test_workers_outlive_the_thread_that_made_the_first_call(instance):
    assert pids_of(instance, "spawner") == []
    first = []
    thread = threading.Thread(target=lambda: first.append(instance.run(actions.pid)))
    thread.start()
    thread.join()
    until(lambda: thread.native_id not in [each.id for each in psutil.Process().threads()])
    assert instance.run(actions.nap, {"seconds": 0.05}, retries=0) == first[0]


def test_workers_start_while_another_thread_logs(instance, monkeypatch):
    logger, done = logging.getLogger("tight-loop"), threading.Event()

    def chatter():
        while not done.is_set():
            logger.warning("chatter")

    def log_and_die():
        logging.getLogger("tight-loop").warning("from a worker")
        os._exit(1)

    with open(os.devnull, "w") as nowhere:
        monkeypatch.setattr(logger, "handlers", [logging.StreamHandler(nowhere)])
        monkeypatch.setattr(logger, "propagate", False)
        thread = threading.Thread(target=chatter)
        thread.start()
        try:
            with pytest.raises(WorkerCrashedError, match="running action 'log_and_die' exited with code 1"):
                instance.run(log_and_die, retries=5)
        finally:
            done.set()
            thread.join()


def test_preload_imports_once_and_keeps_what_it_started(module, marks):
    name = module("import os, subprocess\nwhere = os.getpid()\nhelper = subprocess.Popen(['sleep', '600']).pid\n")
    with Instance("preloading", preload=[name], default_retries=0) as instance:
        with pytest.raises(ActionTimeoutError):
            instance.run(actions.nap, timeout=0.01)
        where, helper = instance.run(lambda: (sys.modules[name].where, sys.modules[name].helper))
        assert [where] == pids_of(instance, "spawner")
        assert is_running(helper)
    assert not is_running(helper)


@pytest.mark.parametrize(
    ("source", "kind", "message"),
    [
        ("raise RuntimeError('no licence')", ConfigurationError, "cannot preload .*RuntimeError: no licence"),
        ("import os; os._exit(7)", WorkerCrashedError, "spawner exited with code 7 while starting"),
        (
            "import os; os.register_at_fork(after_in_child=lambda: os._exit(9))",
            WorkerCrashedError,
            "loading action 'pid' exited with code 9",
        ),
    ],
)
def test_a_start_that_fails_fails_the_call_and_is_not_repeated(module, source, kind, message):
    with Instance("bad-preload", preload=[module(source)], default_retries=0) as instance:
        with pytest.raises(kind, match=message):
            instance.run(actions.pid)
        assert pids_of(instance) == []


def in_workers(statement):
    return f"import os, time\nif os.getpid() != {os.getpid()}:\n    {statement}\ndef act():\n    return 'done'\n"


@pytest.mark.parametrize(
    ("statement", "kind", "message"),
    [
        ("import missing_driver", ConfigurationError, "cannot load action 'act'.*missing_driver"),
        ("raise SystemExit('no config')", ConfigurationError, "no config"),
        ("import tutela; tutela.run(os.getpid)", ConfigurationError, "while a worker was importing"),
        ("os._exit(4)", WorkerCrashedError, "loading action 'act' exited with code 4"),
    ],
)
def test_an_action_that_a_worker_cannot_import(single, module, statement, kind, message):
    with pytest.raises(kind, match=message):
        single.run(importlib.import_module(module(in_workers(statement))).act)
    assert single.run(actions.pid)


def test_timeout_does_not_count_a_cold_import(pool, module):
    assert pool.run(importlib.import_module(module(in_workers("time.sleep(0.8)"))).act, timeout=0.5) == "done"


@pytest.mark.capped
def test_an_import_that_hangs_meets_the_load_limit(single, module, monkeypatch):
    worker = single.run(actions.pid)
    monkeypatch.setattr(sync_monitor, "LOAD_LIMIT", 0.2)
    with pytest.raises(ConfigurationError, match="could not load action 'act'"):
        single.run(importlib.import_module(module(in_workers("time.sleep(600)"))).act)
    assert not is_running(worker)


@pytest.mark.parametrize("action", [actions.hang_with_descendants, actions.spin_with_descendants])
def test_a_killed_spawner_takes_its_workers_and_is_replaced(single, marks, action):
    task = single.submit(action, {"marks": marks})
    queued = single.submit(actions.pid)
    marks.wait_for("running")
    os.kill(*pids_of(single, "spawner"), signal.SIGKILL)
    with pytest.raises(WorkerCrashedError, match="lost with its spawner"):
        task.result()
    assert not any(map(is_running, marks.pids()))
    assert is_running(queued.result())


def test_a_paused_spawner_does_not_stop_a_kill(single, marks, monkeypatch):
    task = single.submit(actions.spin_with_descendants, {"marks": marks})
    marks.wait_for("running")
    (spawner,) = pids_of(single, "spawner")
    monkeypatch.setattr(monitor, "CONFIRM_LIMIT", 0.2)
    os.kill(spawner, signal.SIGSTOP)
    with pytest.raises(ActionTimeoutError):
        task.result(0)
    assert not any(map(is_running, [spawner, *marks.pids()]))


def test_a_paused_spawner_does_not_stop_a_start(single, monkeypatch):
    with pytest.raises(ActionTimeoutError):
        single.run(actions.nap, timeout=0.001)
    (spawner,) = pids_of(single, "spawner")
    monkeypatch.setattr(monitor, "CONFIRM_LIMIT", 0.5)
    os.kill(spawner, signal.SIGSTOP)
    assert single.run(actions.pid, deadline=20)
    assert not is_running(spawner)


def test_idle_workers_retire_and_busy_ones_do_not(instance, marks, monkeypatch):
    monkeypatch.setattr(monitor, "RETIRE_AFTER", 0.05)
    busy = instance.submit(actions.hold, {"marks": marks}, retries=0)
    marks.wait_for("holding")
    idle = instance.run(actions.pid)
    until(lambda: not is_running(idle))
    marks.add("release")
    assert busy.result() != idle
    until(lambda: not pids_of(instance))
    assert instance.run(actions.pid, retries=0)


def test_a_worker_that_has_loaded_many_actions_is_replaced(single, monkeypatch):
    monkeypatch.setattr(worker_handle, "MAX_KNOWN_ACTIONS", 3)
    assert len({single.run(lambda: os.getpid()) for _ in range(10)}) > 1


def test_close_lets_work_finish_then_kills_the_rest_and_leaves_nothing(marks):
    descriptors, threads = psutil.Process().num_fds(), set(threading.enumerate())
    instance = Instance("closing", max_workers=2)
    stuck = instance.submit(actions.spin_with_descendants, {"marks": marks})
    marks.wait_for("running")
    instance.run(actions.pid)
    short = instance.submit(actions.echo, {"value": "finished"})
    never_done = [instance.submit(actions.nap) for _ in range(3)]
    processes = pids_of(instance) + pids_of(instance, "spawner")
    instance.close(1)
    assert not any(map(psutil.pid_exists, processes + marks.pids()))
    assert short.result() == "finished"
    for task in (stuck, *never_done):
        with pytest.raises(TaskCancelledError, match="closed"):
            task.result()
    assert psutil.Process().num_fds() <= descriptors
    until(lambda: not [each for each in set(threading.enumerate()) - threads if "closing" in each.name])


def test_close_while_the_spawner_is_starting(module):
    instance = Instance("early-close", preload=[module("import time; time.sleep(600)")])
    task = instance.submit(actions.pid)
    (spawner,) = until(lambda: pids_of(instance, "spawner"))
    instance.close(0)
    assert not is_running(spawner)
    with pytest.raises(TaskCancelledError):
        task.result()


def test_windows_is_refused(instance, monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    with pytest.raises(ConfigurationError, match="Linux or macOS"):
        instance.run(actions.pid)
    assert instance.run(actions.pid, timeout=0) == os.getpid()
