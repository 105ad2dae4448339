"""The `block=False` forms of the calls on instances, agents and runs."""

import asyncio
import threading

import pytest

from tests.waiting import WAIT_LIMIT
from tutela import Agent, ConfigurationError, Future, Instance, Signal, Workflow, action


@action(timeout=0)
def greet() -> dict:
    return {"greeted": True}


def test_agents_and_runs_are_managed_from_a_loop(tmp_path):
    counter = Agent("counter")
    counter.on("greet")(greet)
    flow = Workflow("flow", initial="greet", nodes={"greet": greet}, transitions={("greet", "ok"): "done"})

    async def main():
        async with Instance.open("forms", agents=[counter, flow], storage=tmp_path / "forms.db") as instance:
            ref = instance.agent(counter)
            await ref.ask(Signal("greet"), block=False)
            assert (await ref.snapshot(block=False)).state == {"greeted": True}
            assert await ref.jobs(block=False) == []
            assert await instance.agents(block=False) == [ref]
            assert (await instance.tree(block=False)).name == "forms"
            assert await ref.hibernate(block=False) is True
            await ref.delete(block=False)
            assert not ref.is_alive()
            assert await instance.agent(counter).state(block=False) == {}

            heard = Future()
            with await instance.subscribe("news", heard.try_set, block=False):
                instance.publish(Signal("news"))
                assert (await heard).type == "news"

            run = await instance.start(flow, mode="step", block=False)
            await run.resume(block=False)
            assert (await run.result(WAIT_LIMIT, block=False))["greet"] == {"greeted": True}
            assert await instance.runs(block=False) == [run]
            await run.delete(block=False)
            assert await instance.runs(block=False) == []

    asyncio.run(main())


def test_opening_raises_the_constructors_error():
    async def main():
        await Instance.open("forms", max_workers=0)

    with pytest.raises(ConfigurationError, match="max_workers"):
        asyncio.run(main())


def test_an_opening_that_is_cancelled_leaves_nothing_open():
    go_on, closed = threading.Event(), threading.Event()

    class Slow(Instance):
        def __init__(self):
            go_on.wait(WAIT_LIMIT)
            super().__init__("slow")

        def close(self):
            super().close()
            closed.set()

    async def main():
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(Slow.open(), 0.01)

    asyncio.run(main())
    go_on.set()
    assert closed.wait(WAIT_LIMIT)
