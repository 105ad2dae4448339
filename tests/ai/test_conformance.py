"""Pydantic AI's suite for durable engines. Its cases watch the agent in process, so the function runs in the host."""

import contextlib

import anyio.to_thread
import pytest
from pydantic_ai.durable_exec.conformance import DurableEngineSuite, EngineRun

from tutela import Instance, TutelaError, WorkflowContext, workflow
from tutela.ai import Durability


class Engine:
    """Recovers a run as a crash would leave it: with a part of its steps in the store, and its instance gone.

    The function waits for a signal after the agent has answered. So the run is still unfinished when its instance
    closes, and the next instance has to replay all of it.
    """

    name = "Tutela"

    def __init__(self, store):
        self._store = store
        self._opened = contextlib.ExitStack()
        self._outputs = []

    def durability(self):
        return Durability(retries=0)

    async def run(self, agent, prompt):
        @workflow(timeout=0)
        async def converse(flow: WorkflowContext) -> None:
            try:
                self._outputs.append((await agent.run(prompt)).output)
            except Exception as error:
                self._outputs.append(error)
            await flow.receive("end")

        self._workflow = converse
        return await anyio.to_thread.run_sync(lambda: self._described(self._reopen().start(converse)))

    async def recover(self, run, *, after=None):
        def recover():
            stored = self._reopen().find_run(run.id)
            return self._described(stored if after is None else stored.fork(_finished(stored.snapshot())[after]))

        return await anyio.to_thread.run_sync(recover)

    def close(self):
        self._opened.close()

    def _reopen(self):
        self.close()
        self._outputs.clear()
        return self._opened.enter_context(Instance("conformance", storage=self._store, agents=[self._workflow]))

    def _described(self, run):
        seen = run.wait(timeout=60)
        if seen.status != "waiting":
            return EngineRun(run.id, seen.error or TutelaError(f"the run is {seen.status}"))
        failed = [step.name for step in seen.history if step.status == "failure"]
        return EngineRun(run.id, self._outputs[-1], [step.name for step in _finished(seen)], failed=failed)


def _finished(snapshot):
    return [step for step in snapshot.history if step.status == "success"]


class TestConformance(DurableEngineSuite):
    @pytest.fixture
    def anyio_backend(self):
        return "asyncio"

    @pytest.fixture
    def engine(self, tmp_path, monkeypatch):
        monkeypatch.setenv("PYDANTIC_AI_REQUIRE_CONFORMANCE_EXTRAS", "1")  # A missing package fails, and does not skip.
        with contextlib.closing(Engine(tmp_path / "store.db")) as engine:
            yield engine
