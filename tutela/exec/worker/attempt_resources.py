"""In an async worker: tracking the tasks, threads and processes that each attempt starts, so that they end with it.

The event loop's thread owns everything here. Other threads only add to it, and discard their own futures.
"""

from __future__ import annotations

import asyncio
import contextlib
import contextvars
import functools
import multiprocessing.util
import os
import subprocess
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import psutil

from tutela.process.killing import kill_trees
from tutela.process.process_tree import children_of, is_alive, processes

OWNER_VARIABLE = "TUTELA_ATTEMPT"
"""Holds the attempt's number in a subprocess's environment, which identifies the owner even of an orphan."""

_THREADS = 64
_SWEEP_EVERY = 1.0
_POLL_EVERY = 0.01
_CANCEL_EVERY = 0.05
_POSITION_OF_ENV = 10

_owner: contextvars.ContextVar[AttemptResources | None] = contextvars.ContextVar("tutela.owner", default=None)
_started_by: dict[int, int] = {}
"""The number of the attempt that started each direct child, by pid."""
_starting = threading.RLock()
"""Held while a process starts, so that a fork cannot inherit the pipes of another attempt's half-started subprocess."""


class AttemptResources:
    """The unfinished tasks and executor calls of one attempt, and a way to find its processes."""

    def __init__(self, number: int) -> None:
        self.number = number
        self.tasks: set[asyncio.Future[Any]] = set()
        self.threads: set[Future[Any]] = set()

    def context(self) -> contextvars.Context:
        """Return a context in which whatever starts belongs to this attempt."""
        context = contextvars.Context()
        context.run(_owner.set, self)
        return context

    async def end(self, *, every_process: bool) -> bool:
        """Cancel and kill until nothing of the attempt is left. Return True if there was a process to kill.

        `every_process` kills all the worker's children, which is right when no other attempt is running.
        """
        killed: set[psutil.Process] = set()
        cancel_at = 0.0
        while True:
            if time.monotonic() >= cancel_at:
                cancel_at = time.monotonic() + _CANCEL_EVERY
                for task in self.tasks:
                    task.cancel()
                for queued in self.threads.copy():
                    queued.cancel()
            busy = bool(self.tasks or self.threads)  # Check these first, because they can start more processes.
            fresh = kill_trees(processes(pid for pid in children_of(os.getpid()) if every_process or self._owns(pid)))
            killed |= fresh
            if not busy and not fresh:
                break
            every_process = False  # Another attempt may begin during the sleep.
            await asyncio.sleep(_POLL_EVERY)
            while any(map(is_alive, killed)):
                await asyncio.sleep(_POLL_EVERY)
        for process in killed:
            _reap(process.pid)
        return bool(killed)

    def _owns(self, pid: int) -> bool:
        if pid in _started_by:
            return _started_by[pid] == self.number
        try:
            return psutil.Process(pid).environ().get(OWNER_VARIABLE) == str(self.number)
        except psutil.Error:
            return False


class _Threads(ThreadPoolExecutor):
    """The loop's default executor, which records the attempt that submits each function."""

    def submit(self, function: Any, /, *args: Any, **kwargs: Any) -> Future[Any]:
        future = super().submit(contextvars.copy_context().run, function, *args, **kwargs)
        if (owner := _owner.get()) is not None:
            owner.threads.add(future)
            future.add_done_callback(owner.threads.discard)
        return future


def install_tracking(loop: asyncio.AbstractEventLoop) -> None:
    """From now on, record the owner of each task, of each use of the loop's threads, and of each process."""
    loop.set_task_factory(_new_task)
    loop.set_default_executor(_Threads(_THREADS, "tutela-action"))
    loop.call_later(_SWEEP_EVERY, _sweep, loop, set())
    # Python has no hook that tells a parent the pid of a new child, so the ways to start one are wrapped.
    subprocess.Popen.__init__ = _with_marker(subprocess.Popen.__init__)  # type: ignore[method-assign]
    for module, name in (
        (os, "fork"),
        (os, "posix_spawn"),
        (os, "posix_spawnp"),
        (multiprocessing.util, "spawnv_passfds"),
    ):
        setattr(module, name, _with_record(getattr(module, name)))


def _new_task(loop: asyncio.AbstractEventLoop, coroutine: Any, **options: Any) -> asyncio.Task[Any]:
    task = asyncio.Task(coroutine, loop=loop, **options)
    if (owner := _owner.get()) is not None:
        owner.tasks.add(task)
        task.add_done_callback(owner.tasks.discard)
    return task


def _with_marker(start: Callable[..., None]) -> Callable[..., None]:
    """Wrap `Popen.__init__` to record the owner, and to name it in the child's environment."""

    @functools.wraps(start)
    def start_marked(self: subprocess.Popen[Any], *args: Any, **options: Any) -> None:
        if (owner := _owner.get()) is not None and len(args) <= _POSITION_OF_ENV:
            given = options.get("env")
            options["env"] = {**(os.environ if given is None else given), OWNER_VARIABLE: str(owner.number)}
        with _starting:
            start(self, *args, **options)
        _record_owner(self.pid)

    return start_marked


def _with_record(start: Callable[..., int]) -> Callable[..., int]:
    """Wrap a function that returns a new child's pid, to record the owner."""

    @functools.wraps(start)
    def start_noted(*args: Any, **options: Any) -> int:
        with _starting:
            pid = start(*args, **options)
        if pid:
            _record_owner(pid)
        return pid

    return start_noted


def _record_owner(pid: int) -> None:
    owner = _owner.get()
    _started_by[pid] = 0 if owner is None else owner.number


def _reap(pid: int) -> None:
    with contextlib.suppress(ChildProcessError):
        os.waitpid(pid, os.WNOHANG)


def _sweep(loop: asyncio.AbstractEventLoop, dead_before: set[int]) -> None:
    """Reap the orphans that this process has adopted, one sweep after they die, so their starters can reap first."""
    noted, children = list(_started_by), set(children_of(os.getpid()))
    for pid in noted:
        if pid not in children and not psutil.pid_exists(pid):
            del _started_by[pid]
    dead = {child.pid for child in processes(children - _started_by.keys()) if not is_alive(child)}
    for pid in dead & dead_before:
        _reap(pid)
    loop.call_later(_SWEEP_EVERY, _sweep, loop, dead)
