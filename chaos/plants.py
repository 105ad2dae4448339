"""Defects that can be put into a host on purpose, to show that the checks notice them."""

from __future__ import annotations

import os
import subprocess
import threading
from collections.abc import Callable
from typing import Any

from chaos import saga_workload
from tutela import Instance
from tutela.agents.planner import DirectivePlanner
from tutela.storage.database import Database

_kept: list[object] = []


def _replace(owner: type, method: str, defect: Callable[..., object]) -> Callable[[], None]:
    """Return a function that installs `defect` in place of a method. The defect is given the real call to make."""

    def plant() -> None:
        real = getattr(owner, method)
        setattr(owner, method, lambda *args: defect(lambda: real(*args)))

    return plant


def _leak(owner: type, method: str, make: Callable[[], object]) -> Callable[[], None]:
    def leaking(call: Callable[[], Any]) -> None:
        call()
        _kept.append(make())

    return _replace(owner, method, leaking)


def _skip_undo() -> None:
    for each in saga_workload.SAGAS:
        each._node.is_saga = False


PLANTS: dict[str, Callable[[], None]] = {
    "drop-signals": _replace(DirectivePlanner, "_emit", lambda call: None),
    "repeat-timers": _replace(DirectivePlanner, "_schedule", lambda call: (call(), call())),
    "skip-undo": _skip_undo,
    "leak-memory": _leak(Database, "commit", lambda: [object() for _ in range(2000)]),
    "leak-thread": _leak(
        Instance, "close", lambda: threading.Thread(target=threading.Event().wait, daemon=True).start()
    ),
    "leak-descriptor": _leak(Instance, "close", os.pipe),
    "leak-process": _leak(Instance, "close", lambda: subprocess.Popen(["sleep", "1"])),
}
