"""In an async worker: tracking the tasks, threads and processes that each attempt starts, so that they end with it.

The event loop's thread owns everything here. Other threads only add to it, and discard their own futures.
"""

from __future__ import annotations

import asyncio
import contextvars
import functools
import os
import subprocess
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import psutil

from tutela.process.killing import kill_trees
from tutela.process.process_tree import children_of, is_alive, processes
from tutela.process.started_children import forget_ended, reap, started_by, starter

OWNER_VARIABLE = "TUTELA_ATTEMPT"
"""Holds the attempt's number in a subprocess's environment, which identifies the owner even of an orphan."""

_THREADS = 64
_SWEEP_EVERY = 1.0
_POLL_EVERY = 0.01
_CANCEL_EVERY = 0.05
_POSITION_OF_ENV = 10

_owner: contextvars.ContextVar[AttemptResources | None] = contextvars.ContextVar("tutela.owner", default=None)


class AttemptResources:
    """The unfinished tasks and executor calls of one attempt, and a way to find its processes."""

    def __init__(self, number: int) -> None:
        self.number = number
        self.tasks: set[asyncio.Future[Any]] = set()
        self.threads: set[Future[Any]] = set()

    def take_ownership(self) -> None:
        """Make whatever starts in the current context belong to this attempt."""
        _owner.set(self)
        starter.set(self.number)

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
            reap(process.pid)
        return bool(killed)

    def _owns(self, pid: int) -> bool:
        if pid in started_by:
            return started_by[pid] == self.number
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
    subprocess.Popen.__init__ = _with_marker(subprocess.Popen.__init__)  # type: ignore[method-assign]


def _new_task(loop: asyncio.AbstractEventLoop, coroutine: Any, **options: Any) -> asyncio.Task[Any]:
    task = asyncio.Task(coroutine, loop=loop, **options)
    if (owner := _owner.get()) is not None:
        owner.tasks.add(task)
        task.add_done_callback(owner.tasks.discard)
    return task


def _with_marker(start: Callable[..., None]) -> Callable[..., None]:
    """Wrap `Popen.__init__` to name the owner in the child's environment."""

    @functools.wraps(start)
    def start_marked(self: subprocess.Popen[Any], *args: Any, **options: Any) -> None:
        if (owner := _owner.get()) is not None and len(args) <= _POSITION_OF_ENV:
            given = options.get("env")
            options["env"] = {**(os.environ if given is None else given), OWNER_VARIABLE: str(owner.number)}
        start(self, *args, **options)

    return start_marked


def _sweep(loop: asyncio.AbstractEventLoop, dead_before: set[int]) -> None:
    """Reap the orphans that this process has adopted, one sweep after they die, so their starters can reap first."""
    forget_ended()
    dead = {child.pid for child in processes(children_of(os.getpid()) - started_by.keys()) if not is_alive(child)}
    for pid in dead & dead_before:
        reap(pid)
    loop.call_later(_SWEEP_EVERY, _sweep, loop, dead)
