import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from tests.ai.provider import API_KEY, Provider

APP = Path(__file__).parents[2] / "examples" / "support" / "app.py"

pytestmark = pytest.mark.system


def printed_by(folder, *args, **environment):
    env = {**os.environ, "SUPPORT_MODEL": "", **environment}
    done = subprocess.run([sys.executable, *args], cwd=folder, env=env, capture_output=True, text=True, timeout=100)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_search_hangs_and_a_refund_is_approved_from_the_command_line(tmp_path):
    *said, question, command = printed_by(tmp_path, APP, "Please refund order 17.").splitlines()
    assert len(said) == 3 and "The search hung" in said[1]
    assert question == 'Call refund with {"order": 17}?'
    assert "refunded $40 for order 17" in printed_by(tmp_path, "-m", *shlex.split(command))
    assert "message 2 of our conversation" in printed_by(tmp_path, APP, "Thank you.")


def test_a_model_can_be_named(tmp_path):
    provider = Provider()
    try:
        environment = {"SUPPORT_MODEL": "openai-chat:mock", "OPENAI_BASE_URL": provider.url, "OPENAI_API_KEY": API_KEY}
        assert printed_by(tmp_path, APP, "Hi", **environment) == "hello"
    finally:
        provider.close()
