"""Runs the rounds of a case's contenders, each in a new process and an empty folder."""

from __future__ import annotations

import contextlib
import datetime
import json
import os
import platform
import signal
import sqlite3
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from importlib import metadata
from pathlib import Path

import psutil

from benchmarks.case import POSTGRESQL, Case, Contender
from benchmarks.figures import Figures
from benchmarks.runner import trial
from benchmarks.runner.results import Entry, Result
from tests import postgres

ROOT = Path(__file__).parents[2]
SCRATCH = ROOT / "build"
"""The trials' folder. The system's temporary folder is often in memory, where a commit would cost nothing."""
WAIT_LIMIT = 300.0


class TrialError(Exception):
    pass


def run_cases(
    cases: Iterable[Case], *, quick: bool = False, rounds: int | None = None, timeout: float = WAIT_LIMIT
) -> Iterator[tuple[Case, Result]]:
    machine, load = _machine(), round(os.getloadavg()[0], 1)
    for case in cases:
        versions = {"Python": platform.python_version(), "SQLite": sqlite3.sqlite_version}
        for package in ("tutela", *(package for each in case.contenders for package in each.packages)):
            if version := _version(package):
                versions[package] = version
        entries = _run_case(case, quick, rounds or (1 if quick else None), timeout)
        today = datetime.date.today().isoformat()
        yield case, Result(entries=entries, quick=quick, date=today, machine=machine, load=load, versions=versions)


def _run_case(case: Case, quick: bool, rounds: int | None, timeout: float) -> dict[str, Entry]:
    entries = {
        each.name: Entry(size=case.size_for(each, quick=quick), skipped=_lacks(each)) for each in case.contenders
    }
    wanted = {each.name: rounds or each.rounds or case.rounds for each in case.contenders}
    for index in range(max(wanted.values())):
        for contender in reversed(case.contenders) if index % 2 else case.contenders:
            entry = entries[contender.name]
            if entry.skipped or entry.error or index >= wanted[contender.name]:
                continue
            try:
                entry.rounds.append(
                    _run_trial(contender.measure or case.measure, contender.library, entry.size, timeout)
                )
            except TrialError as error:
                entry.error = str(error)
    return entries


def _run_trial(measure: str, library: str, size: int, timeout: float) -> Figures:
    environment = {
        **os.environ,
        "PYTHONDONTWRITEBYTECODE": "",  # Otherwise each import would compile Tutela, unlike its peers.
        "PYTHONPATH": os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")])),
        # Whatever the user's shell says, LangGraph is not to send each step to a tracing service.
        **{f"{prefix}_TRACING{suffix}": "false" for prefix in ("LANGSMITH", "LANGCHAIN") for suffix in ("", "_V2")},
    }
    SCRATCH.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="bench-", dir=SCRATCH) as folder, tempfile.TemporaryFile() as output:
        process = subprocess.Popen(
            [sys.executable, "-m", trial.__name__, measure, library, str(size)],
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
        try:
            code = process.wait(timeout)
        except subprocess.TimeoutExpired:
            raise TrialError(f"it had not finished after {timeout:g} seconds") from None
        finally:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)  # a pool's leftover workers would slow the next contender
            process.wait()
        written = Path(folder, trial.FIGURES_FILE)
        if code or not written.exists():
            output.seek(0)
            raise TrialError(f"it ended with code {code}\n{output.read().decode(errors='replace')[-3000:]}".strip())
        return dict(json.loads(written.read_text()))


def _lacks(contender: Contender) -> str | None:
    return next((f"{package} is not installed" for package in contender.packages if not _version(package)), None)


def _version(package: str) -> str | None:
    if package == POSTGRESQL:
        return postgres.version()
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def _machine() -> str:
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                processor = line.partition(":")[2].strip()
    return f"{processor}, {os.cpu_count()} cores, {psutil.virtual_memory().total / 2**30:.0f} GiB, {platform.system()}"
