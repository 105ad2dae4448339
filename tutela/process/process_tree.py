"""Which processes are below one."""

from __future__ import annotations

import contextlib
import os

import psutil

_LISTED = os.path.exists(f"/proc/self/task/{os.getpid()}/children")


def children_of(pid: int) -> list[int]:
    """Empty once it has gone. Linux lists them, a hundred times faster than psutil's look at every process."""
    found: list[int] = []
    with contextlib.suppress(OSError, psutil.Error):
        if not _LISTED:
            return [child.pid for child in psutil.Process(pid).children()]
        for thread in os.listdir(f"/proc/{pid}/task"):
            with contextlib.suppress(OSError), open(f"/proc/{pid}/task/{thread}/children") as listed:
                found += map(int, listed.read().split())
    return found


def tree_of(pid: int) -> list[int]:
    """A process, then its descendants."""
    tree = [pid]
    for member in tree:
        tree += children_of(member)
    return tree
