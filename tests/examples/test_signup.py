"""The steps of docs/first-queue.md, with a real server on loopback and a real worker."""

import contextlib
import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import httpx
import pytest

from tests.waiting import until

ROOT = Path(__file__).parents[2]
APP = ROOT / "examples" / "signup" / "app.py"
PAGE = (ROOT / "docs" / "first-queue.md").read_text()
PATIENCE = 60


def test_the_page_shows_the_example():
    assert f"```python\n{APP.read_text()}```" in PAGE


@contextlib.contextmanager
def started(folder):
    """Run the page's two commands, yield a client of the server, and then end both with SIGKILL."""
    server, worker = map(shlex.split, re.findall(r"^(.*) & \w+=\$!$", PAGE, re.MULTILINE))
    log = folder / "log"
    with contextlib.ExitStack() as stack, log.open("w") as output:
        for command in ([*server, "--port", "0"], worker):
            process = subprocess.Popen([sys.executable, "-m", *command], cwd=folder, stdout=output, stderr=output)
            stack.callback(process.wait)
            stack.callback(process.kill)
        [address] = until(lambda: re.findall(r"http://127.0.0.1:\d+", log.read_text()), PATIENCE)
        yield stack.enter_context(httpx.Client(base_url=address, trust_env=False, timeout=PATIENCE))


@pytest.mark.system
def test_killing_the_server_and_the_worker_loses_no_task(tmp_path):
    shutil.copy(APP, tmp_path)

    def shown(client, field):
        return [client.get(f"/tasks/{each}").json()[field] for each in ids]

    with started(tmp_path) as client:
        ids = [client.post(f"/signups/{name}?seconds=2").json() for name in ("ada", "grace", "edsger")]
        until(lambda: shown(client, "attempts") == [1, 1, 0], PATIENCE)
    with started(tmp_path) as client:
        until(lambda: shown(client, "status") == ["success"] * 3, PATIENCE)
        expected = [json.loads(line) for line in re.findall(r'^\{"status".*', PAGE, re.MULTILINE)]
        assert [client.get(f"/tasks/{each}").json() for each in ids] == expected
        assert client.get("/tasks/unknown").status_code == 404
