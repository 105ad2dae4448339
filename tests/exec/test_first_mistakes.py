"""A newcomer's mistake fails promptly, with a message that says how to fix it."""

import subprocess
import sys

import pytest

from tutela import ConfigurationError, InvalidInputError

OPENS_AT_IMPORT = """
from tutela import Instance

def work():
    return 1

with Instance("shop") as shop:
    shop.run(work, deadline=30)
"""


def test_a_module_that_opens_an_instance_and_runs_its_own_action_starts_no_chain_of_workers(tmp_path):
    (tmp_path / "unguarded.py").write_text(OPENS_AT_IMPORT)
    done = subprocess.run([sys.executable, "-c", "import unguarded"], cwd=tmp_path, capture_output=True, text=True)
    assert "instance 'shop' was opened while a worker was importing its module" in done.stderr.splitlines()[-1]


def test_a_context_without_its_annotation(instance):
    with pytest.raises(InvalidInputError, match="write `ctx: Context`"):
        instance.run(lambda ctx: None, timeout=0)


def test_retry_is_taken_for_retries(instance):
    with pytest.raises(ConfigurationError, match="did you mean 'retries'"):
        instance.run(lambda: None, retry=3)
