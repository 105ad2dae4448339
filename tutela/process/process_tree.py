"""Listing the descendants of a process."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterable

import psutil

_LISTED = os.path.exists(f"/proc/self/task/{os.getpid()}/children")


def children_of(pid: int) -> list[int]:
    """Return a process's children, or nothing if it has gone.

    Linux lists them in /proc, which is a hundred times faster than psutil's scan of every process.
    """
    found: list[int] = []
    with contextlib.suppress(OSError, psutil.Error):
        if not _LISTED:
            return [child.pid for child in psutil.Process(pid).children()]
        for thread in os.listdir(f"/proc/{pid}/task"):
            with contextlib.suppress(OSError), open(f"/proc/{pid}/task/{thread}/children") as listed:
                found += map(int, listed.read().split())
    return found


def tree_of(pid: int) -> list[int]:
    """Return a process's pid, followed by those of all its descendants."""
    tree = [pid]
    for member in tree:
        tree += children_of(member)
    return tree


def processes(pids: Iterable[int]) -> list[psutil.Process]:
    """Return a handle for each of these pids that still exists."""
    found = []
    for pid in pids:
        with contextlib.suppress(psutil.Error):
            found.append(psutil.Process(pid))
    return found


def is_alive(process: psutil.Process) -> bool:
    """Return False for a process that has gone or is a zombie."""
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False
