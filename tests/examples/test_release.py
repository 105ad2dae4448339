import shlex
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

APP = Path(__file__).parents[2] / "examples" / "release" / "app.py"


@pytest.fixture
def python(tmp_path):
    (tmp_path / "tool").mkdir()
    (tmp_path / "tool" / "main.py").write_text("print('hello')\n")
    return lambda *args: subprocess.run(
        [sys.executable, *args], cwd=tmp_path, capture_output=True, text=True, timeout=100
    )


def ask(python):
    """The command that the program prints before it exits."""
    started = python(APP, "tool", "2.1")
    question, command = started.stdout.splitlines()
    assert (started.returncode, started.stderr) == (0, "")
    assert question.startswith("Publish 2.1 (files: 1,")
    return command


def test_an_approval_from_the_command_line_publishes_what_was_reviewed(python, tmp_path):
    command = ask(python)
    (tmp_path / "tool" / "main.py").write_text("changed after the build")
    answered = python("-m", *shlex.split(command))
    assert answered.returncode == 0, answered.stderr
    with zipfile.ZipFile(tmp_path / "releases" / "tool-2.1.zip") as archive:
        assert archive.read("main.py") == b"print('hello')\n"
    assert python(APP, "tool", "2.1").stdout.startswith("Published ")


def test_a_rejection_discards_the_build(python, tmp_path):
    command = ask(python)
    assert len(list(tmp_path.rglob("*.zip"))) == 1
    assert python("-m", *shlex.split(command.replace(" approved ", " rejected "))).returncode == 1
    assert list(tmp_path.rglob("*.zip")) == []


def test_a_failed_review_asks_nobody(python, tmp_path):
    (tmp_path / "tool" / "broken.py").write_text("def (")
    done = python(APP, "tool", "2.1")
    assert (done.returncode, done.stdout, list(tmp_path.rglob("*.zip"))) == (1, "", [])
    assert "broken.py" in done.stderr
