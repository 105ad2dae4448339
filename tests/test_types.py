"""The types that users see, through strict mypy on programs that use only the public names."""

import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.timeout(300)
def test_the_examples_and_the_inferred_types_pass_strict_mypy():
    programs = [(folder, sorted(folder.glob("*.py"))) for folder in sorted(ROOT.glob("examples/[a-z]*"))]
    for folder, files in [*programs, (ROOT, [ROOT / "tests" / "typed_use.py"])]:
        options = [
            "--config-file",
            ROOT / "pyproject.toml",
            "--cache-dir",
            ROOT / ".mypy_cache",
            "--follow-imports=silent",
        ]
        done = subprocess.run(
            [sys.executable, "-m", "mypy", *options, *files], cwd=folder, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr
