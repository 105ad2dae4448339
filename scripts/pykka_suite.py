"""Runs pykka's own tests with `tutela.Actor` and `tutela.Future` in place of its threading ones.

The tests come from the source package of the installed pykka, which pip fetches into a temporary folder.
"""

from __future__ import annotations

import subprocess
import sys
import tarfile
import tempfile
from importlib.metadata import version
from pathlib import Path

THREADING = "from pykka import ActorRegistry, ThreadingActor, ThreadingFuture\n"
TUTELA = "from pykka import ActorRegistry\nfrom tutela import Actor as ThreadingActor, Future as ThreadingFuture\n"


def fetch(folder: Path) -> Path:
    """Unpack pykka's source package in `folder`, and return its root."""
    download = ["download", "--quiet", "--disable-pip-version-check", "--no-deps", "--no-binary", "pykka"]
    subprocess.run([sys.executable, "-m", "pip", *download, "--dest", folder, f"pykka=={version('pykka')}"], check=True)
    (archive,) = folder.glob("*.tar.gz")
    with tarfile.open(archive) as package:
        package.extractall(folder, filter="data")
    return folder / archive.name.removesuffix(".tar.gz")


def main() -> int:
    with tempfile.TemporaryDirectory() as folder:
        root = fetch(Path(folder))
        conftest = root / "tests" / "conftest.py"
        text = conftest.read_text()
        if THREADING not in text:
            sys.exit(f"pykka's conftest.py no longer has the line {THREADING!r}, so its tests would not use Tutela")
        conftest.write_text(text.replace(THREADING, TUTELA))
        # The file that is left out tests the threads of `ThreadingActor` itself.
        pytest = ["pytest", "-q", "--timeout", "60", "--ignore", "tests/test_threading_actor.py", "tests"]
        return subprocess.run([sys.executable, "-m", *pytest], cwd=root, check=False).returncode


if __name__ == "__main__":
    sys.exit(main())
