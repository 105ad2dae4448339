"""In a worker that `async def` actions share: what each attempt has started, so that it can all be ended with it.

The loop's thread owns everything here. Other threads only add to it, and discard their own futures.
"""

from __future__ import annotations

import asyncio
import contextlib
import contextvars
import functools
import multiprocessing.util
import os
import signal
import subprocess
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import psutil

from tutela.process.process_tree import children_of, tree_of

MARK = "TUTELA_ATTEMPT"
"""In a subprocess's environment. It still tells whose a process is after the process has lost its parent."""

_THREADS = 64
_SWEEP_EVERY = 1.0
_LOOK_EVERY = 0.01
_CANCEL_EVERY = 0.05
_POSITION_OF_ENV = 10

_owner: contextvars.ContextVar[AttemptResources | None] = contextvars.ContextVar("tutela.owner", default=None)
_started_by: dict[int, int] = {}
"""The attempt behind each direct child, by pid."""
_starting = threading.RLock()
"""Without it, one attempt's fork could inherit the pipes of another's half-started subprocess, and hold them open."""


class AttemptResources:
    def __init__(self, number: int) -> None:
        self.number = number
        self.tasks: set[asyncio.Future[Any]] = set()
        self.threads: set[Future[Any]] = set()

    def context(self) -> contextvars.Context:
        """Whatever starts in it belongs here."""
        context = contextvars.Context()
        context.run(_owner.set, self)
        return context

    async def end(self, *, every_process: bool) -> bool:
        """Return once nothing is left. True if there was a process to kill."""
        killed: set[int] = set()
        cancel_at = 0.0
        while True:
            if time.monotonic() >= cancel_at:
                cancel_at = time.monotonic() + _CANCEL_EVERY
                for task in self.tasks:
                    task.cancel()
                for queued in self.threads.copy():
                    queued.cancel()
            busy = bool(self.tasks or self.threads)  # before the look at processes, since these can start more
            fresh = _kill([pid for pid in children_of(os.getpid()) if every_process or self._owns(pid)])
            killed |= fresh
            if not busy and not fresh:
                break
            every_process = False  # a neighbour may begin from here on
            await asyncio.sleep(_LOOK_EVERY)
            while any(map(_is_alive, killed)):
                await asyncio.sleep(_LOOK_EVERY)
        for pid in killed:
            _reap(pid)
        return bool(killed)

    def _owns(self, pid: int) -> bool:
        if pid in _started_by:
            return _started_by[pid] == self.number
        try:
            return psutil.Process(pid).environ().get(MARK) == str(self.number)
        except psutil.Error:
            return False


class _Threads(ThreadPoolExecutor):
    def submit(self, function: Any, /, *args: Any, **kwargs: Any) -> Future[Any]:
        future = super().submit(contextvars.copy_context().run, function, *args, **kwargs)
        if (owner := _owner.get()) is not None:
            owner.threads.add(future)
            future.add_done_callback(owner.threads.discard)
        return future


def keep_track(loop: asyncio.AbstractEventLoop) -> None:
    """From now on, note the owner of each task, of each use of the loop's threads, and of each process."""
    loop.set_task_factory(_new_task)
    loop.set_default_executor(_Threads(_THREADS, "tutela-action"))
    loop.call_later(_SWEEP_EVERY, _sweep, loop, set())
    # Python has no hook that tells a parent the pid of a new child, so the ways to start one are wrapped.
    subprocess.Popen.__init__ = _marking(subprocess.Popen.__init__)  # type: ignore[method-assign]
    for module, name in (
        (os, "fork"),
        (os, "posix_spawn"),
        (os, "posix_spawnp"),
        (multiprocessing.util, "spawnv_passfds"),
    ):
        setattr(module, name, _noting(getattr(module, name)))


def _new_task(loop: asyncio.AbstractEventLoop, coroutine: Any, **options: Any) -> asyncio.Task[Any]:
    task = asyncio.Task(coroutine, loop=loop, **options)
    if (owner := _owner.get()) is not None:
        owner.tasks.add(task)
        task.add_done_callback(owner.tasks.discard)
    return task


def _marking(start: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(start)
    def start_marked(self: subprocess.Popen[Any], *args: Any, **options: Any) -> None:
        if (owner := _owner.get()) is not None and len(args) <= _POSITION_OF_ENV:
            given = options.get("env")
            options["env"] = {**(os.environ if given is None else given), MARK: str(owner.number)}
        with _starting:
            start(self, *args, **options)
        _note(self.pid)

    return start_marked


def _noting(start: Callable[..., int]) -> Callable[..., int]:
    @functools.wraps(start)
    def start_noted(*args: Any, **options: Any) -> int:
        with _starting:
            pid = start(*args, **options)
        if pid:
            _note(pid)
        return pid

    return start_noted


def _note(pid: int) -> None:
    owner = _owner.get()
    _started_by[pid] = 0 if owner is None else owner.number


def _kill(roots: list[int]) -> set[int]:
    """Those that were alive. Each is stopped before its children are listed, so that none can slip away."""
    found: set[int] = set()
    while fresh := {pid for root in roots for pid in tree_of(root)} - found:
        found |= fresh
        _signal(fresh, signal.SIGSTOP)
    return _signal(set(filter(_is_alive, found)), signal.SIGKILL)


def _signal(pids: set[int], number: int) -> set[int]:
    reached = set()
    for pid in pids:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.kill(pid, number)
            reached.add(pid)
    return reached


def _is_alive(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def _reap(pid: int) -> None:
    with contextlib.suppress(ChildProcessError):
        os.waitpid(pid, os.WNOHANG)


def _sweep(loop: asyncio.AbstractEventLoop, dead_before: set[int]) -> None:
    """Collect the orphans that this process has adopted. Whoever started a child gets time to collect it first."""
    noted, children = list(_started_by), set(children_of(os.getpid()))
    for pid in noted:
        if pid not in children and not psutil.pid_exists(pid):
            del _started_by[pid]
    dead = {pid for pid in children if pid not in _started_by and not _is_alive(pid)}
    for pid in dead & dead_before:
        _reap(pid)
    loop.call_later(_SWEEP_EVERY, _sweep, loop, dead)
