"""Actions that are defined, and defined again, in the cells of a real IPython kernel."""

import tempfile
from pathlib import Path

import psutil
import pytest
from jupyter_client import KernelManager

import tutela
from tests.waiting import is_running, until

_PATIENCE = 60


@pytest.fixture
def kernel(tmp_path, monkeypatch):
    for name in ("IPYTHONDIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(name, str(tmp_path / name))
    monkeypatch.setenv("PYTHONPATH", str(Path(tutela.__file__).parent.parent))
    with tempfile.TemporaryDirectory() as short:  # a socket's path has room for about 100 characters
        manager = KernelManager(transport="ipc", ip=f"{short}/kernel")
        manager.start_kernel(cwd=str(tmp_path))
        yield manager
        if manager.has_kernel:
            manager.shutdown_kernel(now=True)


@pytest.fixture
def cell(kernel):
    """Runs a cell, and returns what it printed."""
    client = kernel.client()
    client.start_channels()
    client.wait_for_ready(_PATIENCE)

    def run(source):
        shown = []
        reply = client.execute_interactive(source, timeout=_PATIENCE, output_hook=shown.append)["content"]
        assert reply["status"] == "ok", "\n".join(reply["traceback"])
        return "".join(message["content"]["text"] for message in shown if message["msg_type"] == "stream")

    yield run
    client.stop_channels()


def test_a_notebook(kernel, cell):
    cell("import asyncio, pydantic, tutela\nclass Quote(pydantic.BaseModel):\n    cost: float")
    cell("def rate():\n    return 2")
    cell("@tutela.action(retries=0)\ndef price(kg: float) -> Quote:\n    return Quote(cost=rate() * kg)")
    ask = "quote = tutela.run(price, {'kg': 3}); print(type(quote) is Quote, quote)"
    assert cell(ask) == "True cost=6.0\n"

    cell("def rate():\n    return 5")
    assert cell(ask) == "True cost=15.0\n"

    cell("class Quote(pydantic.BaseModel):\n    cost: float\n    currency: str = 'EUR'")
    cell(
        "async def price(kg: float) -> Quote:\n    print('pricing')\n    return Quote(cost=await asyncio.sleep(0, kg))"
    )
    assert cell(ask) == "pricing\nTrue cost=3.0 currency='EUR'\n"
    assert cell("print((await tutela.submit(price, {'kg': 4})).cost)") == "pricing\n4.0\n"

    cell("def price(kg):\n    return kg / 0  # the guilty line")
    failing = "try:\n    tutela.run(price, {'kg': 1}, retries=0)\nexcept tutela.ActionError as e:\n    print(e.details)"
    assert "return kg / 0  # the guilty line" in cell(failing)

    family = psutil.Process(kernel.provisioner.pid).children(recursive=True)
    assert len(family) >= 3
    kernel.shutdown_kernel()
    until(lambda: not any(is_running(each.pid) for each in family))
