"""`async def` actions are cancelled at their limit, and killed if they will not yield."""

import asyncio
import multiprocessing
import os
import subprocess
import time

import pytest

import tutela
from tests.waiting import WAIT_LIMIT, Heard, is_running, until
from tests.worker_support import actions
from tests.worker_support.coroutines import FOREVER, double, hang, pid
from tutela.exec.pool import async_monitor


@pytest.mark.usefixtures("long_stop_limit")
class TestStopping:
    def test_a_timeout_cancels_it_and_spares_its_neighbour(self, one_loop, marks, neighbour):
        limited = tutela.action(hang)
        limited.on_error(lambda params, error: params["marks"].add(error.type))
        before = one_loop.run(pid)
        with pytest.raises(tutela.ActionTimeoutError, match=r"within 0\.05 seconds, and was cancelled"):
            one_loop.run(limited, {"marks": marks}, timeout=0.05, grace=WAIT_LIMIT, retries=1)
        assert marks.all()[1:] == ["running", "tidied", "ActionTimeoutError"] * 2
        assert neighbour.release() == before

    def test_a_deadline(self, one_loop, marks, neighbour):
        with pytest.raises(tutela.ActionTimeoutError, match="deadline"):
            one_loop.run(hang, {"marks": marks}, deadline=0.1, retries=5)
        assert neighbour.release()

    def test_a_cancel(self, loops, marks, timeout):
        task = loops.submit(hang, {"marks": marks}, timeout=timeout)
        marks.wait_for("running")
        assert task.cancel()
        with pytest.raises(tutela.TaskCancelledError):
            task.result()
        assert marks.all() == ["running", "tidied"]

    def test_cancelled_work_never_starts_later(self, one_loop, marks, neighbour):
        for _ in range(30):
            one_loop.submit(hang, {"marks": marks}).cancel()
            assert marks.all().count("running") == marks.all().count("tidied")
        seen = marks.all()
        one_loop.run(pid)
        assert marks.all() == seen

    def test_cancelling_the_awaiting_coroutine_cancels_the_task(self, loops, marks):
        async def disconnect():
            task = loops.submit(hang, {"marks": marks})
            waiter = asyncio.ensure_future(task)
            await asyncio.to_thread(marks.wait_for, "running")
            waiter.cancel()
            with pytest.raises(tutela.TaskCancelledError):
                await task

        asyncio.run(disconnect())
        assert marks.all() == ["running", "tidied"]

    def test_swallowing_the_cancel_does_not_turn_a_timeout_into_a_result(self, one_loop):
        async def swallow():
            try:
                await asyncio.sleep(FOREVER)
            except asyncio.CancelledError:
                return "late"

        with pytest.raises(tutela.ActionTimeoutError):
            one_loop.run(swallow, timeout=0.02)

    @pytest.mark.parametrize("blocks", [False, True])
    def test_the_limit_holds_while_the_host_is_too_busy_to_look(self, one_loop, marks, blocks):
        async def overrun(marks):
            marks.wait_for("host is busy")
            try:
                time.sleep(0.1) if blocks else await asyncio.sleep(FOREVER)
            finally:
                marks.add("ended")

        def occupy_the_pools_thread():
            marks.add("host is busy")
            marks.wait_for("ended")

        one_loop.run(pid)
        task = one_loop.submit(overrun, {"marks": marks}, timeout=0.1)
        until(lambda: task.done() or task._call.effect.where()[0] == "running")
        one_loop._services.pool.command(occupy_the_pools_thread)
        with pytest.raises(tutela.ActionTimeoutError):
            task.result()

    def test_cleanup_that_outlasts_the_grace_is_cancelled_too(self, one_loop, neighbour):
        async def linger():
            try:
                await asyncio.sleep(FOREVER)
            finally:
                await asyncio.sleep(FOREVER)

        with pytest.raises(tutela.ActionTimeoutError):
            one_loop.run(linger, timeout=0.02)
        assert neighbour.release()

    def test_the_tasks_that_it_created_end_with_it(self, one_loop, marks, neighbour):
        async def scatter(marks):
            stray = asyncio.create_task(hang(marks))
            await asyncio.shield(stray)

        task = one_loop.submit(scatter, {"marks": marks})
        marks.wait_for("running")
        task.cancel()
        assert marks.all()[-1] == "tidied"
        assert neighbour.release()

    def test_its_processes_end_with_it_and_a_neighbours_do_not(self, one_loop, marks, tmp_path):
        async def start_processes(marks):
            actions.start_descendants(marks)
            marks.add((await asyncio.create_subprocess_exec("sleep", "600", env={"PATH": os.environ["PATH"]})).pid)
            forked = multiprocessing.get_context("fork").Process(target=time.sleep, args=(FOREVER,))
            forked.start()
            marks.add(forked.pid)
            marks.add("running")
            await asyncio.to_thread(subprocess.run, ["sleep", "600"])

        others = type(marks)(tmp_path / "others")
        tasks = [one_loop.submit(start_processes, {"marks": each}) for each in (marks, others)]
        marks.wait_for("running")
        others.wait_for("running")
        tasks[0].cancel()
        assert [is_running(each) for each in marks.pids() + others.pids()] == [False] * 5 + [True] * 5
        assert not tasks[1].done()
        tasks[1].cancel()
        assert not any(map(is_running, others.pids()))

    def test_a_worker_whose_shared_things_were_ended_is_replaced(self, one_loop, marks):
        async def start_helper(marks):
            subprocess.Popen(["sleep", "600"])
            marks.add(os.getpid())
            await hang(marks)

        task = one_loop.submit(start_helper, {"marks": marks})
        marks.wait_for("running")
        task.cancel()
        until(lambda: not is_running(marks.pids()[0]))

    def test_an_end_at_the_very_moment_of_the_timeout_harms_no_other(self, one_loop, neighbour):
        async def nap(seconds):
            return await asyncio.sleep(seconds, seconds)

        naps = [0.04 + n / 10_000 for n in range(200)]
        tasks = [one_loop.submit(nap, {"seconds": seconds}, timeout=0.05) for seconds in naps]
        for seconds, task in zip(naps, tasks, strict=True):
            try:
                assert task.result() == seconds
            except tutela.ActionTimeoutError:
                pass
        assert neighbour.release()

    def test_a_flood_of_prints_does_not_keep_it_from_stopping(self, one_loop, neighbour, capsys):
        async def flood():
            while True:
                print("x" * 1000)
                await asyncio.sleep(0)

        with pytest.raises(tutela.ActionTimeoutError):
            one_loop.run(flood, timeout=0.1)
        assert set(capsys.readouterr().out.splitlines()) == {"x" * 1000}
        assert neighbour.release()

    def test_closing_the_instance(self, marks):
        with tutela.Instance("closing-async") as shop:
            task, worker = shop.submit(hang, {"marks": marks}), shop.run(pid)
            marks.wait_for("running")
            shop.close(0)
        with pytest.raises(tutela.TaskCancelledError):
            task.result()
        assert not is_running(worker)


async def block():
    time.sleep(FOREVER)


async def refuse_to_end():
    while True:
        try:
            await asyncio.sleep(FOREVER)
        except asyncio.CancelledError:
            pass


async def block_a_thread():
    await asyncio.to_thread(time.sleep, FOREVER)


class TestKilling:
    @pytest.mark.parametrize("stubborn", [block, refuse_to_end, block_a_thread])
    def test_one_that_will_not_stop_takes_its_neighbours_with_it(self, one_loop, neighbour, stubborn):
        worker, killed = one_loop.run(pid), Heard(one_loop, "tutela.worker.killed")
        with pytest.raises(tutela.ActionTimeoutError):
            one_loop.run(stubborn, timeout=0.2)
        assert not is_running(worker)
        with pytest.raises(tutela.WorkerCrashedError, match=f"because action '{stubborn.__name__}' could not be"):
            neighbour.task.result()
        assert killed.next().data == {"pid": worker, "action": stubborn.__name__, "reason": "ActionTimeoutError"}

    def test_those_that_had_not_begun_lose_no_attempt(self, one_loop, marks):
        async def mark_and_block(marks):
            actions.hang(marks)

        blocker = one_loop.submit(mark_and_block, {"marks": marks})
        marks.wait_for("running")
        behind = [one_loop.submit(double, {"n": n}) for n in range(200)]
        with pytest.raises(tutela.ActionTimeoutError):
            blocker.result(0.05)
        assert [task.result() for task in behind] == list(range(0, 400, 2))

    def test_a_crash_fails_all_that_were_running(self, one_loop, neighbour):
        async def crash():
            os._exit(3)

        for task in one_loop.submit(crash), neighbour.task:
            with pytest.raises(tutela.WorkerCrashedError, match="exited with code 3"):
                task.result()

    def test_a_loop_that_a_finished_action_left_blocked_is_replaced(self, one_loop, marks, monkeypatch):
        async def leave_behind(marks):
            asyncio.get_running_loop().call_soon(actions.hang, marks)

        monkeypatch.setattr(async_monitor, "_AUDIT_EVERY", 0.2)
        one_loop.run(leave_behind, {"marks": marks})
        marks.wait_for("running")
        assert one_loop.run(pid) != marks.pids()[0]

    def test_a_module_that_kills_its_worker_on_import(self, one_loop, tmp_path, monkeypatch):
        source = f"import os\nif os.getpid() != {os.getpid()}:\n    os._exit(5)\nasync def act(): ...\n"
        (tmp_path / "fatal_import.py").write_text(source)
        monkeypatch.syspath_prepend(tmp_path)
        with pytest.raises(tutela.WorkerCrashedError, match="loading action 'act' exited with code 5"):
            one_loop.run(__import__("fatal_import").act)


class TestWithAMemoryLimit:
    def test_it_has_a_worker_to_itself(self, one_loop, neighbour):
        async def hoard():
            return await asyncio.sleep(FOREVER, b"x" * 2**27)

        with pytest.raises(tutela.MemoryLimitError):
            one_loop.run(hoard, memory_limit=2**27)
        assert one_loop.run(pid, memory_limit=2**30) != neighbour.release()

    def test_it_is_still_cancelled_at_its_limit(self, one_loop, marks):
        task = one_loop.submit(hang, {"marks": marks}, memory_limit=2**30)
        marks.wait_for("running")
        assert task.cancel()
        assert marks.all() == ["running", "tidied"]
