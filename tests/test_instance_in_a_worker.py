"""A worker that imports a module gets a copy of the instance that the module opens."""

import subprocess
import sys

USES_THE_INSTANCE = """
from tutela import Agent, Instance

shop, counter = Instance("shop"), Agent("counter")
shop.agent(counter)

def harmless():
    return "fine"

def reach_back():
    return shop.agent(counter).state()
"""


def test_an_action_cannot_use_the_workers_copy_of_an_instance(tmp_path):
    (tmp_path / "app.py").write_text(USES_THE_INSTANCE)
    script = "from app import *; print(shop.run(harmless)); shop.run(reach_back)"
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout == "fine\n"
    assert "instance 'shop' belongs to the host" in done.stderr.splitlines()[-1]
