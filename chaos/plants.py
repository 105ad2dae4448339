"""Defects that can be put into a host on purpose, to show that the checks notice them."""

from __future__ import annotations

import math
import os
import subprocess
import threading
from collections.abc import Callable
from typing import Any

from chaos import queue_workload, saga_workload
from tutela import Instance
from tutela.agents.planner import DirectivePlanner
from tutela.durable import attempts
from tutela.exec import retry
from tutela.storage.database import Database

_kept: list[object] = []


def _replace(owner: object, method: str, defect: Callable[..., object]) -> Callable[[], None]:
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


def _charge_waiting_work() -> None:
    """Count every attempt as its task is launched, and never take the count back."""
    _replace(attempts, "may_count_at_launch", lambda call: True)()
    _replace(attempts.StoredAttempts, "withdraw", lambda call: None)()


def _grant_an_extra_attempt() -> None:
    real = retry.next_wait
    retry.next_wait = lambda settings, error, charged, time_left, chance: real(
        settings, error, charged - 1, time_left, chance
    )


def _ignore_limits() -> None:
    spec = queue_workload.jobs._spec
    spec.concurrency, spec.key_concurrency, spec.rate = math.inf, math.inf, None


def _lose_a_slot() -> None:
    queue_workload.jobs._spec.concurrency -= 1


PLANTS: dict[str, Callable[[], None]] = {
    "drop-signals": _replace(DirectivePlanner, "_emit", lambda call: None),
    "repeat-timers": _replace(DirectivePlanner, "_schedule", lambda call: (call(), call())),
    "skip-undo": _skip_undo,
    "charge-waiting-work": _charge_waiting_work,
    "extra-attempt": _grant_an_extra_attempt,
    "forget-attempts": _replace(attempts.StoredAttempts, "resume", lambda call: None),
    "ignore-limits": _ignore_limits,
    "lose-a-slot": _lose_a_slot,
    "leak-memory": _leak(Database, "commit", lambda: [object() for _ in range(2000)]),
    "leak-thread": _leak(
        Instance, "close", lambda: threading.Thread(target=threading.Event().wait, daemon=True).start()
    ),
    "leak-descriptor": _leak(Instance, "close", os.pipe),
    "leak-process": _leak(Instance, "close", lambda: subprocess.Popen(["sleep", "1"])),
}
