"""Defects that can be put into a host on purpose, to show that the checks notice them."""

from __future__ import annotations

import os
import subprocess
import threading
from collections.abc import Callable
from typing import Any

from tutela.storage.database import Database
from tutela.storage.records import Change

_kept: list[object] = []


def _drop_signals(_: Any) -> None:
    """Signals between agents are neither stored nor handed over."""
    from tutela.agents.plan import Plan

    Plan._emit = lambda *_: None  # type: ignore[method-assign]


def _repeat_timers(_: Any) -> None:
    from tutela.agents.plan import Plan

    schedule = Plan._schedule
    Plan._schedule = lambda plan, directive: schedule(plan, directive) or schedule(plan, directive)  # type: ignore[method-assign]


def _skip_undo(_: Any) -> None:
    from chaos import workload

    workload.machine.saga = workload.dataflow.saga = False


def _leak_memory(_: Any) -> None:
    commit = Database.commit

    def hoarding(database: Database, change: Change) -> None:
        _kept.append([object() for _ in range(5000)])
        commit(database, change)

    Database.commit = hoarding  # type: ignore[method-assign]


def _at_close(leak: Callable[[], object]) -> Callable[[Any], None]:
    def planting(host_class: Any) -> None:
        close = host_class.close
        host_class.close = lambda host: (close(host), _kept.append(leak()))

    return planting


PLANTS: dict[str, Callable[[Any], None]] = {
    "drop-signals": _drop_signals,
    "repeat-timers": _repeat_timers,
    "skip-undo": _skip_undo,
    "leak-memory": _leak_memory,
    "leak-thread": _at_close(lambda: threading.Thread(target=threading.Event().wait, daemon=True).start()),
    "leak-descriptor": _at_close(os.pipe),
    "leak-process": _at_close(lambda: subprocess.Popen(["sleep", "30"])),
}


def plant(names: list[str], host_class: Any) -> None:
    for name in names:
        PLANTS[name](host_class)
