"""A function that only waits for a step is not blamed when its worker dies."""

import psutil

from tests.durable import backlog
from tests.waiting import WAIT_LIMIT, until
from tutela import Instance, WorkflowContext, workflow
from tutela.workflows.runtime import function_runner


@workflow
async def waits(flow: WorkflowContext, folder: str) -> int:
    return await flow.run(backlog.inline, {"folder": folder, "n": 7})


def test_the_run_goes_on(tmp_path, monkeypatch):
    monkeypatch.setattr(function_runner, "MAX_CRASHES", 1)
    with Instance("shop") as shop:
        run = shop.start(waits, {"folder": str(tmp_path)})
        try:
            until(lambda: backlog.lines(tmp_path))
            [worker] = [node for node in shop.tree().walk() if node.kind == "worker"]
            psutil.Process(worker.pid).kill()
            until(lambda: all(node.pid != worker.pid for node in shop.tree().walk()))
        finally:
            (tmp_path / "go").touch()
        assert run.result(WAIT_LIMIT) == 7
