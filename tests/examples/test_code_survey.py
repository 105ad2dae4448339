import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLE = Path(__file__).parents[2] / "examples" / "code_survey"
FILES = {
    "plain.py": b"import os, os.path\nimport os\n\nclass A:\n    async def f(self): ...  # TODO(ann lee): more\n",
    "inner/a [red] 'b'.py": b"from . import x\r\ndef f():\r\n    def g(): '\\d'",
    "latin é.py": b"# coding: latin-1\nname = '\xe9'\n",
    "empty.py": b"",
    "\x1b[2J\n.py": b"print 'old'\n",
    "binary.py": b"\x00\xff\xfe",
    "deep.py": b"x = " + b"-" * 100_000 + b"1\n",
    os.fsdecode(b"not utf-8 \xff.py") if sys.platform == "linux" else "other.py": b"# TODO: rename\n",
}
TOTALS = {"files": 8, "unparsable": 3, "lines": 14, "functions": 3, "classes": 1, "imports": 3, "todos": 2}


@pytest.fixture
def folder(tmp_path):
    for name, content in {**FILES, "site-packages/skipped.py": b"x = 1", "notes.txt": b""}.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(content)
    (tmp_path / "folder.py").mkdir()
    (tmp_path / "dangling.py").symlink_to("nowhere")
    os.mkfifo(tmp_path / "pipe.py")
    return tmp_path


def python(*arguments, **options):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, timeout=100, **options)


def test_the_demo(folder):
    done = python(EXAMPLE / "demo.py", folder)
    assert (done.returncode, done.stderr) == (0, ""), done.stdout
    assert "hangs.py: ActionTimeoutError" in done.stdout
    assert "crashes.py: WorkerCrashedError" in done.stdout
    assert re.search(r"surveyor/1.*\n.*task analyse \(pid \d+\)", done.stdout)
    for name, count in TOTALS.items():
        assert re.search(rf"{name} +{count} +{count}\n", done.stdout), name
    assert "\x1b" not in done.stdout


def test_the_app_under_tutela_run(folder):
    signals = python(EXAMPLE / "signals.py", folder).stdout
    done = python("-m", "tutela", "run", EXAMPLE / "app.py", "--signals", "-", "--json", input=signals)
    report = json.loads(done.stdout)
    assert report["agents"][-1] == {"agent": "totals", "id": "all", "state": TOTALS}
    assert (done.returncode, report["handled"]) == (0, len(FILES))


def test_a_folder_that_is_not_there(tmp_path):
    done = python(EXAMPLE / "demo.py", tmp_path / "missing")
    assert done.returncode == 2
    assert "is not a folder" in done.stderr
