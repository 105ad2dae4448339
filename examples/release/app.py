"""Packs a folder of Python code, reviews it three ways at once, and publishes it once a person approves.

    python examples/release/app.py examples/etl 2.1
    tutela respond examples/release/app.py release-2.1 approved --storage releases.db

The first command exits while the run waits. If the answer is `rejected`, or none comes in a week, the saga removes
the staged archive.
"""

import argparse
import ast
import hashlib
import shlex
import shutil
import sys
import zipfile
from datetime import timedelta
from pathlib import Path
from typing import Any

from pydantic import BaseModel, DirectoryPath, Field

import tutela
from tutela import ActionError, FanOut, Human, Workflow, action

STORE = "releases.db"
MAX_BYTES = 10 * 2**20


class Release(BaseModel):
    project: DirectoryPath
    version: str = Field(pattern=r"^\d+(\.\d+)*$")
    shelf: Path


@action(retries=0)
def build(project: Path, version: str, shelf: Path) -> Path:
    sources = sorted(path for path in project.rglob("*.py") if path.is_file())
    if not sources:
        raise ActionError(f"{project} has no Python files")
    staged = shelf / "staged" / f"{project.name}-{version}.zip"
    staged.parent.mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(staged, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive:
        for path in sources:
            archive.write(path, path.relative_to(project))
    return staged


@build.undo
def discard(params: dict[str, Any], result: Path) -> None:
    result.unlink(missing_ok=True)


@action(retries=0)
def syntax(build: Path) -> int:
    with zipfile.ZipFile(build) as archive:
        for name in archive.namelist():
            ast.parse(archive.read(name), name)
        return len(archive.namelist())


@action(retries=0)
def size(build: Path) -> int:
    if (found := build.stat().st_size) > MAX_BYTES:
        raise ActionError(f"the archive has {found:,} bytes, and the limit is {MAX_BYTES:,}")
    return found


def checksum(build: Path) -> str:
    return hashlib.sha256(build.read_bytes()).hexdigest()


def publish(build: Path, review: dict[str, Any], shelf: Path) -> Path:
    if checksum(build) != review["checksum"]:
        raise ActionError("the archive has changed since it was reviewed", retry=False)
    return Path(shutil.copy(build, shelf))


def question(context: dict[str, Any]) -> str:
    review = context["review"]
    return f"Publish {context['version']} (files: {review['syntax']}, bytes: {review['size']:,})?"


release = Workflow(
    "release",
    schema=Release,
    saga=True,
    initial="build",
    nodes={
        "build": build,
        "review": FanOut({"syntax": syntax, "size": size, "checksum": checksum}),
        "gate": Human(question, context_keys=["version", "review"], timeout=timedelta(weeks=1)),
        "publish": publish,
    },
    transitions={
        ("build", "ok"): "review",
        ("review", "ok"): "gate",
        ("gate", "approved"): "publish",
        ("gate", "*"): "failed",
        ("publish", "ok"): "done",
        ("*", "error"): "failed",
    },
)


def main() -> None:
    parser = argparse.ArgumentParser(description="Start a release, or show where it stands.")
    parser.add_argument("project", type=Path, help="a folder of Python files")
    parser.add_argument("version", help="such as 2.1")
    given = parser.parse_args()
    # Absolute, because the process that takes the answer may have another working directory.
    params = {"project": given.project.resolve(), "version": given.version, "shelf": Path("releases").resolve()}
    try:
        with tutela.Instance("releases", storage=STORE, agents=[release]) as shop:
            run = shop.start(release, params, id=f"release-{given.version}")
            if requests := run.wait().requests:
                print(requests[0].prompt)
                print(f"  tutela respond {shlex.quote(sys.argv[0])} {run.id} approved --storage {STORE}")
            else:
                print(f"Published {run.result()['publish']}")
    except tutela.TutelaError as error:
        sys.exit(error.message)


if __name__ == "__main__":
    main()
