"""In a worker: telling the processes that its code started from the orphans that it has adopted.

Only the orphans are the worker's to reap. The exit code of any other child belongs to the code that started it. Any
thread may start a process.
"""

from __future__ import annotations

import contextlib
import functools
import os
import subprocess
import sys
import threading
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import psutil

from tutela.process.process_tree import children_of

starter: ContextVar[int] = ContextVar("tutela.starter", default=0)
"""In an async worker, the number of the running attempt."""
started_by: dict[int, int] = {}
"""The `starter` of each direct child, by pid."""

_starting = threading.RLock()
"""Held while a process starts, so that a fork cannot inherit the pipes of another thread's half-started subprocess."""
_FORGET_EVERY = 256


def install() -> None:
    """Record each child from now on. Python has no hook for that, so the ways to start one are wrapped."""
    import _posixsubprocess

    subprocess.Popen.__init__ = _recorded(subprocess.Popen.__init__, lambda args, _: args[0].pid)  # type: ignore[method-assign]
    _posixsubprocess.fork_exec = _recorded(_posixsubprocess.fork_exec, lambda _, pid: pid)
    for name in ("fork", "forkpty", "posix_spawn", "posix_spawnp"):
        start = _recorded(getattr(os, name), lambda _, result: result[0] if type(result) is tuple else result)
        for module in (os, sys.modules["posix"]):  # A script's `from os import fork` arrives as `posix.fork`.
            setattr(module, name, start)
    os.register_at_fork(after_in_child=_replace_lock)


def reap_orphans() -> None:
    """Reap the adopted processes that have died, which would otherwise stay zombies."""
    try:
        if sys.platform != "linux" or os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT) is None:
            return
    except ChildProcessError:
        return
    if _starting.acquire(False):  # Otherwise there may be a child that is not recorded yet.
        try:
            for pid in children_of(os.getpid()):
                if pid not in started_by:
                    reap(pid)
        finally:
            _starting.release()


def reap(pid: int) -> None:
    with contextlib.suppress(ChildProcessError):
        os.waitpid(pid, os.WNOHANG)


def forget_ended() -> None:
    """Drop the records of children that have been waited for, since their pids may be used again."""
    for pid in list(started_by):
        if not psutil.pid_exists(pid):
            started_by.pop(pid, None)


def _recorded(start: Callable[..., Any], pid_of: Callable[[Any, Any], int]) -> Any:
    """Wrap a function that starts a process. `pid_of` finds the pid, given the arguments and the result."""

    @functools.wraps(start)
    def start_recorded(*args: Any, **options: Any) -> Any:
        with _starting:
            result = start(*args, **options)
            if pid := pid_of(args, result):
                started_by[pid] = starter.get()
                if len(started_by) % _FORGET_EVERY == 0:
                    forget_ended()
        return result

    return start_recorded


def _replace_lock() -> None:
    global _starting
    _starting = threading.RLock()
