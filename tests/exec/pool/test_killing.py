import gc
import os
import signal
import threading
import time

import psutil
import pytest

import tutela
from tests.waiting import WAIT_LIMIT, Heard, is_running, until
from tests.worker_support import actions
from tests.worker_support.marks import pids_of
from tutela import ActionTimeoutError, TaskCancelledError, WorkerCrashedError
from tutela.core import fast_paths
from tutela.exec.pool.worker_handle import SyncWorker


def gone(pids):
    return not any(map(psutil.pid_exists, pids))


@pytest.mark.parametrize("action", [actions.hang_with_descendants, actions.spin_with_descendants])
def test_a_timeout_kills_the_whole_tree_before_the_caller_hears(pool, marks, action):
    with pytest.raises(ActionTimeoutError, match=r"within 0\.6 seconds"):
        pool.run(action, {"marks": marks}, timeout=0.6)
    assert len(marks.pids()) == 4
    assert gone(marks.pids())


def test_a_tree_that_is_still_growing_is_killed(pool, marks):
    def multiply(marks):
        for generation in range(40):
            marks.add(os.getpid())
            if generation == 5:
                marks.add("growing")
            if os.fork():
                break
            os.setsid()
        time.sleep(600)

    task = pool.submit(multiply, {"marks": marks})
    marks.wait_for("growing")
    with pytest.raises(ActionTimeoutError):
        task.result(0)
    assert gone(marks.pids())


def test_the_tree_is_dead_before_compensation_and_retry(pool, marks):
    @tutela.action(timeout=0.6, retries=1)
    def flaky(marks, ctx: tutela.Context):
        if ctx.attempt == 1:
            actions.hang_with_descendants(marks)
        return [pid for pid in marks.pids() if psutil.pid_exists(pid)]

    @flaky.on_error
    def look(params, error):
        params["marks"].add(f"alive: {sum(map(psutil.pid_exists, params['marks'].pids()))}")

    assert pool.run(flaky, {"marks": marks}) == []
    assert marks.all()[-2:] == ["running", "alive: 0"]


def test_a_kill_disturbs_no_other_task_nor_its_descendants(pool, marks):
    def neighbour(marks):
        actions.start_descendants(marks)
        actions.hold(marks)
        return [is_running(pid) for pid in marks.pids()]

    task = pool.submit(neighbour, {"marks": marks})
    marks.wait_for("holding")
    with pytest.raises(ActionTimeoutError):
        pool.run(actions.nap, timeout=0.01)
    marks.add("release")
    assert task.result() == [True] * 3


def tidy(marks):
    try:
        actions.hang_with_descendants(marks)
    finally:
        marks.add("tidied")


@pytest.mark.parametrize(("grace", "tidied"), [(0, False), (600, True)])
def test_grace_lets_finally_blocks_run_and_ends_when_they_do(pool, marks, grace, tidied):
    with pytest.raises(ActionTimeoutError):
        pool.run(tidy, {"marks": marks}, timeout=0.6, grace=grace)
    assert ("tidied" in marks.all()) == tidied
    assert gone(marks.pids())


def test_grace_runs_out(pool, marks):
    def stubborn(marks):
        while True:
            try:
                actions.hang(marks)
            except BaseException:
                marks.add("ignored")

    with pytest.raises(ActionTimeoutError):
        pool.run(stubborn, {"marks": marks}, timeout=0.2, grace=0.3)
    assert "ignored" in marks.all()
    assert gone(marks.pids())


def test_a_value_returned_during_grace_does_not_count(pool):
    def late():
        try:
            time.sleep(600)
        except BaseException:
            return "late"

    with pytest.raises(ActionTimeoutError):
        pool.run(late, timeout=0.2, grace=600)


def test_a_death_is_noticed_while_a_descendant_keeps_the_pipes_open(pool, marks):
    def die(marks):
        import ctypes

        if (child := ctypes.PyDLL(None).fork()) == 0:  # os.fork would close the worker's socket
            time.sleep(600)
        marks.add(child)
        os._exit(3)

    with pytest.raises(WorkerCrashedError, match="exited with code 3"):
        pool.run(die, {"marks": marks}, timeout=600)
    assert gone(marks.pids())


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM, signal.SIGUSR2])
def test_an_action_that_kills_itself_runs_out_of_attempts(pool, marks, number):
    def die(marks, number):
        marks.add("began")
        os.kill(os.getpid(), number)
        time.sleep(600)

    with pytest.raises(WorkerCrashedError, match=f"killed by {number.name}") as raised:
        pool.run(die, {"marks": marks, "number": int(number)}, retries=2)
    assert raised.value.details["attempts"] == len(marks.all()) == 3


def test_an_idle_worker_killed_from_outside_costs_no_attempt(single):
    for _ in range(20):
        target = single.run(actions.pid)
        os.kill(target, signal.SIGKILL)
        assert single.run(actions.pid) != target


def test_a_worker_killed_halfway_through_a_large_reply(single):
    def die_while_replying():
        import socket

        def half(self, pieces, *_):
            self.sendall(b"".join(pieces)[: 2**22])
            os.kill(os.getpid(), signal.SIGKILL)

        socket.socket.sendmsg = half
        return bytes(2**23)

    with pytest.raises(WorkerCrashedError, match="SIGKILL"):
        single.run(die_while_replying)
    assert single.run(actions.echo, {"value": b"whole"}) == b"whole"


def test_a_thousand_timeouts_leave_nothing_behind(single):
    def time_out(times):
        for _ in range(times):
            with pytest.raises(ActionTimeoutError):
                single.run(actions.nap, timeout=0.0001)
        single.run(actions.pid)
        gc.collect()
        spawner = psutil.Process(*pids_of(single, "spawner"))
        assert {child.pid for child in spawner.children()} == set(pids_of(single))
        both = psutil.Process(), spawner
        return [(each.num_fds(), each.num_threads(), each.memory_info().rss) for each in both], len(gc.get_objects())

    (before, objects_before), (after, objects_after) = time_out(20), time_out(1000)
    assert objects_after < objects_before + 500
    for (descriptors, threads, memory), now in zip(before, after, strict=True):
        assert now[0] <= descriptors
        assert now[1] <= threads
        assert now[2] < memory + 2**23


def test_a_kill_at_the_moment_a_task_ends_never_lands_on_the_next(single):
    for step in range(100):
        racing = single.submit(actions.nap, {"seconds": 0.002 + step * 0.00002}, timeout=0.003)
        following = single.submit(actions.nap, {"seconds": 0.002})
        try:
            racing.result()
        except ActionTimeoutError:
            pass
        assert following.result() > 0


def test_a_kill_is_reported_on_the_bus(instance, marks):
    heard = Heard(instance, "tutela.worker.killed")
    with pytest.raises(ActionTimeoutError):
        instance.run(actions.hang, {"marks": marks}, timeout=0.2, retries=0)
    assert heard.next().data == {"pid": marks.pids()[0], "action": "hang", "reason": "ActionTimeoutError"}


class TestCancel:
    def test_while_queued(self, single, marks):
        holder = single.submit(actions.hold, {"marks": marks})
        queued = single.submit(actions.hang, {"marks": marks})
        assert queued.cancel()
        marks.add("release")
        assert holder.result() == single.run(actions.pid)
        assert "running" not in marks.all()

    def test_while_sent_to_a_worker_that_has_not_read_it(self, single, marks):
        worker = single.run(actions.pid)
        os.kill(worker, signal.SIGSTOP)
        task = single.submit(actions.hang_and_compensate, {"marks": marks})
        until(lambda: any(node.status == "busy" for node in single.tree().walk()))
        assert task.cancel()
        assert gone([worker])
        assert single.run(actions.pid) != worker
        assert marks.all() == []

    def test_while_running(self, pool, marks):
        task = pool.submit(tidy, {"marks": marks}, retries=3)
        marks.wait_for("running")
        assert task.cancel()
        assert marks.all()[-2:] == ["running", "tidied"]
        assert gone(marks.pids())
        with pytest.raises(TaskCancelledError):
            task.result()

    def test_while_backing_off(self, single):
        heard = Heard(single, "tutela.action.retrying")
        task = single.submit(lambda: 1 / 0, retries=1, backoff=25)
        heard.next()
        assert single.run(actions.pid), "a wait holds no worker"
        assert task.cancel()
        with pytest.raises(TaskCancelledError) as raised:
            task.result()
        assert raised.value.details["attempts"] == 1

    def test_when_finished(self, pool):
        task = pool.submit(actions.echo, {"value": 1})
        assert task.result() == 1
        assert not task.cancel()
        assert task.result() == 1

    def test_racing_with_the_work_gives_one_outcome(self, single, marks):
        def note(marks, number):
            marks.add(number)

        for first in range(0, 400, 20):
            single.run(note, {"marks": marks, "number": "warm"})
            tasks = {n: single.submit(note, {"marks": marks, "number": n}) for n in range(first, first + 20)}
            target = first + first // 20
            cancelled = tasks[target].cancel()
            ran_by_then = target in marks.pids()
            if cancelled:
                with pytest.raises(TaskCancelledError):
                    tasks.pop(target).result()
            for task in tasks.values():
                task.result(WAIT_LIMIT)
            assert (target in marks.pids()) == ran_by_then
        assert len(marks.pids()) == len(set(marks.pids()))


class TestBudgets:
    def test_timeout_does_not_count_queueing(self, single):
        ahead = single.submit(actions.nap, {"seconds": 0.8})
        assert single.run(actions.pid, timeout=0.5) == ahead.result()

    def test_deadline_counts_queueing_and_kills_nothing_for_it(self, single, marks):
        holder = single.submit(actions.hold, {"marks": marks})
        with pytest.raises(ActionTimeoutError, match="deadline"):
            single.run(actions.hang_and_compensate, {"marks": marks}, deadline=0.05)
        marks.add("release")
        assert holder.result() == single.run(actions.pid)
        assert sorted(marks.all()) == ["holding", "release"]

    def test_deadline_ends_attempts_and_backoff(self, pool):
        with pytest.raises(ActionTimeoutError):
            pool.run(actions.nap, timeout=0.02, retries=10**6, backoff=0.001, deadline=0.3)

    def test_no_limit(self, pool):
        assert pool.run(actions.nap, {"seconds": 0.05}, timeout=float("inf")) != os.getpid()

    def test_zero_runs_in_the_caller(self, pool):
        assert pool.run(lambda: (os.getpid(), threading.get_ident()), timeout=0) == (os.getpid(), threading.get_ident())


@pytest.mark.skipif(not fast_paths.enabled, reason="only the fast path talks to a worker from the caller's thread")
@pytest.mark.parametrize("method", ["give", "answer_within"])
@pytest.mark.parametrize("after", [False, True])
def test_ctrl_c_in_the_middle_of_a_quick_call_loses_neither_call_nor_worker(single, monkeypatch, method, after):
    original = getattr(SyncWorker, method)

    def interrupted(*arguments):
        if after:
            original(*arguments)
        raise KeyboardInterrupt

    single.run(actions.pid)
    until(lambda: single._services.pool._sync.groups[0].idle)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(SyncWorker, method, interrupted)
        single.run(actions.pid)
    until(lambda: not single._engine.calls)
    assert single.run(actions.pid, deadline=WAIT_LIMIT)
