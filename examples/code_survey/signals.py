"""One signal for each Python file under a folder. As a script, it prints them as JSON Lines for `tutela run`."""

import os
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from pathlib import Path

from tutela import Signal

SURVEYORS = 4
SKIPPED = {"site-packages", "dist-packages", "__pycache__", "node_modules"}


def chosen_folder() -> Path:
    """Return the folder given to the script, or the standard library's if none was given."""
    if len(sys.argv) > 2 or not all(map(os.path.isdir, sys.argv[1:])):
        print(f"usage: {Path(sys.argv[0]).name} [FOLDER]; {' '.join(sys.argv[1:])!r} is not a folder", file=sys.stderr)
        sys.exit(2)
    return Path(sys.argv[1] if sys.argv[1:] else sysconfig.get_path("stdlib")).absolute()


def python_files(folder: Path) -> Iterator[Path]:
    for parent, folders, names in os.walk(folder, onerror=lambda error: print(f"skipped: {error}", file=sys.stderr)):
        folders[:] = sorted(name for name in folders if name not in SKIPPED and not name.startswith("."))
        paths = (Path(parent, name) for name in sorted(names) if name.endswith(".py"))
        yield from (path for path in paths if os.path.isfile(path))


def signals_for(paths: Iterable[Path]) -> Iterator[Signal]:
    """Make a signal for each file. Its subject picks the agent; each agent works in order, beside the others."""
    for number, path in enumerate(paths):
        yield Signal("file.found", {"path": str(path)}, subject=str(number % SURVEYORS + 1))


if __name__ == "__main__":
    for signal in signals_for(python_files(chosen_folder())):
        print(signal.to_json())
