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

from tutela.process.process_tree import children_of, is_alive, processes, tree_of

_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36


def _prctl(option: int, value: int) -> bool:
    if sys.platform != "linux":
        return False
    zero = ctypes.c_ulong(0)
    return bool(ctypes.CDLL(None).prctl(option, ctypes.c_ulong(value), zero, zero, zero) == 0)


def adopt_orphans() -> bool:
    """Become the parent of descendants that lose theirs, so that none escapes a kill. Return False off Linux."""
    return _prctl(_PR_SET_CHILD_SUBREAPER, 1)


def signal_when_parent_dies(number: int) -> None:
    """Ask Linux for a signal when the parent *thread* ends. This is why a single-threaded spawner does the forking."""
    _prctl(_PR_SET_PDEATHSIG, number)


def kill_own_children(spare: Collection[int] = ()) -> None:
    """Kill and reap this process's children, except those in `spare`.

    In a process that adopts orphans this reaches every descendant: each round kills one generation and adopts the next.
    """
    while strays := [pid for pid in children_of(os.getpid()) if pid not in spare]:
        killed = []
        for pid in strays:
            try:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
                killed.append(pid)
            except PermissionError:  # The child now runs as another user.
                spare = {*spare, pid}
        for pid in killed:
            with contextlib.suppress(ChildProcessError):
                os.waitpid(pid, 0)


def kill_trees(roots: Collection[psutil.Process]) -> set[psutil.Process]:
    """Send SIGKILL to these processes and all their descendants, without waiting. Return those that were alive.

    Each process is stopped before its children are listed, so none can fork one that escapes. psutil guards against
    reused pids.
    """
    found: set[psutil.Process] = set()
    fresh = set(roots)
    while fresh:
        for process in fresh:
            with contextlib.suppress(psutil.Error):
                process.suspend()
        found |= fresh
        fresh = {member for root in roots for member in _members(root)} - found
    killed = set()
    for process, was_alive in [(process, is_alive(process)) for process in found]:
        with contextlib.suppress(psutil.Error):
            process.kill()
            if was_alive:
                killed.add(process)
    return killed


def kill_tree(root: psutil.Process, timeout: float = 1) -> None:
    """Kill a process and all its descendants, and wait up to `timeout` seconds for them to die."""
    killed = kill_trees([root])
    give_up = time.monotonic() + timeout
    while any(map(is_alive, killed)) and time.monotonic() < give_up:
        time.sleep(0.001)


def _members(root: psutil.Process) -> list[psutil.Process]:
    return processes(tree_of(root.pid)) if root.is_running() else []


def describe_exit(code: int | None) -> str:
    """Describe an exit code as the rest of a sentence, such as "was killed by SIGKILL"."""
    if code is None:
        return "was lost with its spawner"
    if code >= 0:
        return f"exited with code {code}"
    try:
        return f"was killed by {signal.Signals(-code).name}"
    except ValueError:
        return f"was killed by signal {-code}"
