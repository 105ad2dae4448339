"""A `flow.record` that a restart cuts off goes on, and uses no attempt until its function is back in a worker."""

import asyncio
import threading
from pathlib import Path

from tests.waiting import WAIT_LIMIT, until
from tutela import Instance, WorkflowContext, workflow
from tutela.workflows.runtime import function_runner
from tutela.workflows.runtime.sessions import WorkerSession


@workflow
async def stamp(flow: WorkflowContext, folder: str) -> str:
    async def wait_for_go():
        Path(folder, "began").touch()
        while not Path(folder, "go").exists():
            await asyncio.sleep(0.01)
        return "stamped"

    return await flow.record(wait_for_go, name="stamp")


def test_a_record_that_was_cut_off_goes_on_once_its_function_is_loaded(tmp_path, monkeypatch):
    def open_shop():
        return Instance("shop", storage=tmp_path / "shop.db", agents=[stamp])

    shop = open_shop()
    shop.start(stamp, {"folder": str(tmp_path)}, id="r")
    until((tmp_path / "began").exists)
    shop.close(0)

    with monkeypatch.context() as patch:
        loading = threading.Event()
        waiting_for_a_worker = type("Session", (WorkerSession,), {"open": lambda self, begin: loading.set()})
        patch.setattr(function_runner, "session_class", lambda engine, node: waiting_for_a_worker)
        shop = open_shop()
        try:
            assert loading.wait(WAIT_LIMIT)
            assert shop.find_run("r").snapshot().steps["stamp"].attempts == 1
        finally:
            shop.close(0)

    (tmp_path / "go").touch()
    with open_shop() as shop:
        assert shop.find_run("r").result(WAIT_LIMIT) == "stamped"
