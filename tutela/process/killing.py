"""Killing a process with all that it started. Only descendants of our own processes are ever signalled."""

from __future__ import annotations

import contextlib
import ctypes
import os
import signal
import sys
import time
from collections.abc import Collection

import psutil

from tutela.process.process_tree import children_of

_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36


def _prctl(option: int, value: int) -> bool:
    if sys.platform != "linux":
        return False
    zero = ctypes.c_ulong(0)
    return bool(ctypes.CDLL(None).prctl(option, ctypes.c_ulong(value), zero, zero, zero) == 0)


def adopt_orphans() -> bool:
    """Become the parent of descendants that lose theirs, so that none can slip away. False where there is no way."""
    return _prctl(_PR_SET_CHILD_SUBREAPER, 1)


def signal_when_parent_dies(number: int) -> None:
    """Linux sends it when the parent *thread* ends, which is why a single-threaded spawner does the forking."""
    _prctl(_PR_SET_PDEATHSIG, number)


def kill_own_children(spare: Collection[int] = ()) -> None:
    """In a process that adopts orphans: each round kills one generation, and inherits the next."""
    while strays := [pid for pid in children_of(os.getpid()) if pid not in spare]:
        killed = []
        for pid in strays:
            try:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
                killed.append(pid)
            except PermissionError:  # it became another user
                spare = {*spare, pid}
        for pid in killed:
            with contextlib.suppress(ChildProcessError):
                os.waitpid(pid, 0)


def kill_tree(root: psutil.Process, patience: float = 1) -> None:
    """From outside: stop the tree so that it cannot grow, then kill it. psutil guards against reused pids."""
    found: set[psutil.Process] = set()
    fresh = {root}
    while fresh:
        for process in fresh:
            with contextlib.suppress(psutil.Error):
                process.suspend()
        found |= fresh
        try:
            fresh = set(root.children(recursive=True)) - found
        except psutil.Error:
            break
    for process in found:
        with contextlib.suppress(psutil.Error):
            process.kill()
    give_up = time.monotonic() + patience
    for process in found:
        with contextlib.suppress(psutil.Error):
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE and time.monotonic() < give_up:
                time.sleep(0.001)


def describe_exit(code: int | None) -> str:
    if code is None:
        return "was lost with its spawner"
    if code >= 0:
        return f"exited with code {code}"
    try:
        return f"was killed by {signal.Signals(-code).name}"
    except ValueError:
        return f"was killed by signal {-code}"
