"""`async def` actions run many to a worker, wherever a plain action can."""

import asyncio
import functools
import logging
import os
import sys

import pytest

import tutela
from tests.worker_support import actions
from tests.worker_support.coroutines import double, hang, hold
from tutela.exec.pool.placement import CORES


class Doubler:
    async def __call__(self, n):
        return await double(n)


class TestCalls:
    @pytest.mark.parametrize(
        "target", [double, functools.partial(double), Doubler(), Doubler().__call__, lambda n: double(n)]
    )
    def test_whatever_gives_a_coroutine_is_awaited(self, loops, timeout, target):
        assert (
            loops.run(target, {"n": 4}, timeout=timeout)
            == loops.submit(target, {"n": 4}, timeout=timeout).result()
            == 8
        )

    def test_a_plain_call_gives_the_coroutine(self):
        assert asyncio.run(tutela.action(double)(2)) == 4

    def test_input_and_output_are_validated(self, loops, timeout):
        async def wrong(n: int) -> int:
            return "many"

        with pytest.raises(tutela.InvalidInputError):
            loops.run(wrong, {"n": "x"}, timeout=timeout)
        with pytest.raises(tutela.InvalidOutputError):
            loops.run(wrong, {"n": "1"}, timeout=timeout)

    @pytest.mark.parametrize("kind", [KeyError, SystemExit, asyncio.CancelledError])
    def test_whatever_it_raises_is_an_action_error(self, loops, timeout, kind):
        async def fail():
            raise kind("no")

        with pytest.raises(tutela.ActionError, match=kind.__name__):
            loops.run(fail, timeout=timeout)

    def test_a_result_that_cannot_be_sent(self, loops):
        async def give_loop():
            return {"loop": asyncio.get_running_loop()}

        with pytest.raises(tutela.InvalidOutputError, match=r"result\['loop'\]"):
            loops.run(give_loop)

    def test_retries_and_an_async_handler(self, loops, marks, timeout):
        @tutela.action(retries=2)
        async def flaky(marks, ctx: tutela.Context):
            if ctx.attempt < 3:
                raise ConnectionError
            return ctx.attempt

        @flaky.on_error(timeout=timeout)
        async def tidy(params, error):
            params["marks"].add(error.details["attempts"])

        assert loops.run(flaky, {"marks": marks}, timeout=timeout) == 3
        assert marks.all() == ["1", "2"]

    def test_thousands_are_in_flight_at_once_on_a_worker_for_each_core(self, loops, marks):
        async def meet(path):
            with open(path, "a") as file:
                file.write(".")
            loop = asyncio.get_running_loop()
            if not hasattr(loop, "all_came"):
                loop.all_came = asyncio.Event()
                while os.path.getsize(path) < 2000:
                    await asyncio.sleep(0.01)
                loop.all_came.set()
            await loop.all_came.wait()
            return os.getpid()

        tasks = [loops.submit(meet, {"path": marks._path}) for _ in range(2000)]
        assert len({task.result() for task in tasks}) <= CORES

    def test_they_do_not_hold_up_plain_actions(self, one_loop, neighbour):
        assert one_loop.run(actions.pid) != neighbour.release()

    def test_a_large_value_each_way(self, loops):
        async def echo(value):
            return value

        assert loops.run(echo, {"value": b"x" * 2**23}) == b"x" * 2**23

    def test_prints_and_logs_arrive_before_the_result(self, one_loop, neighbour, capsys, caplog):
        async def speak():
            print("one line")
            logging.getLogger("shop").warning("a record")
            print("no newline", end="", file=sys.stderr)

        one_loop.run(speak)
        assert tuple(capsys.readouterr()) == ("one line\n", "no newline")
        assert caplog.messages == ["a record"]

    def test_a_module_is_imported_outside_the_loop(self, one_loop, neighbour, tmp_path, monkeypatch):
        source = "import asyncio\nANSWER = asyncio.run(asyncio.sleep(0, 42))\nasync def answer():\n    return ANSWER\n"
        (tmp_path / "runs_a_loop.py").write_text(source)
        monkeypatch.syspath_prepend(tmp_path)
        assert one_loop.run(__import__("runs_a_loop").answer) == 42
        assert neighbour.release()


async def remaining(ctx: tutela.Context):
    return ctx.remaining()


@pytest.mark.usefixtures("long_stop_limit")
class TestNesting:
    def test_each_child_inherits_from_its_own_parent(self, one_loop):
        async def parent():
            await asyncio.sleep(0.01)
            return [
                await tutela.submit(remaining, timeout=600),
                await tutela.submit(remaining, timeout=0),
                await asyncio.to_thread(tutela.run, remaining, timeout=600),
                tutela.run(remaining, timeout=600),
            ]

        tasks = {limit: one_loop.submit(parent, timeout=limit) for limit in (100, 200, 300)}
        for limit, task in tasks.items():
            assert all(limit - 100 < left < limit for left in task.result())

    def test_children_end_with_their_parent_and_no_other(self, one_loop, marks):
        async def parent(child, marks):
            return await tutela.submit(child, {"marks": marks})

        spared = one_loop.submit(parent, {"child": hold, "marks": marks})
        task = one_loop.submit(parent, {"child": actions.hang_and_compensate, "marks": marks})
        marks.wait_for("running")
        marks.wait_for("holding")
        task.cancel()
        assert marks.all()[-1] == "compensated TaskCancelledError"
        marks.add("release")
        assert spared.result()

    def test_a_child_that_is_not_awaited_ends_when_its_parent_returns(self, one_loop, marks):
        async def parent(marks):
            tutela.submit(hang, {"marks": marks})
            await asyncio.to_thread(marks.wait_for, "running")

        one_loop.run(parent, {"marks": marks})
        assert marks.all() == ["running", "tidied"]

    def test_an_inline_one_can_be_run_from_a_running_loop(self, loops):
        async def inline():
            return os.getpid(), await tutela.submit(remaining, timeout=600)

        async def caller():
            return loops.run(inline, timeout=0, deadline=100)

        where, left = asyncio.run(caller())
        assert where == os.getpid() and left < 100


class TestElsewhere:
    def test_an_agents_route(self, loops, timeout):
        counter = tutela.Agent(f"async-counter-{timeout}")

        @counter.on("add", timeout=timeout)
        async def add(ctx: tutela.Context, by: int):
            return {"count": ctx.state.get("count", 0) + await double(by)}

        async def client():
            ref = loops.agent(counter)
            return [await ref.ask(tutela.Signal("add", {"by": by}), block=False) for by in (1, 2)]

        assert asyncio.run(client()) == [{"count": 2}, {"count": 6}]

    def test_a_sagas_steps_and_undo(self, loops, marks):
        @tutela.action
        async def charge(path):
            return {"receipt": 7}

        @charge.undo
        async def refund(params, result):
            type(marks)(params["path"]).add(result["receipt"])

        async def ship():
            raise ConnectionError

        order = tutela.Dataflow(
            "async-order", {"charge": charge, "ship": tutela.Step(ship, after=["charge"])}, saga=True
        )
        with pytest.raises(tutela.ActionError, match="ConnectionError"):
            loops.run(order, {"path": marks._path})
        assert marks.all() == ["7"]
