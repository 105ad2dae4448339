"""The spawner of an instance's actor processes.

A thread of its own starts it, hears its news and closes it. Any thread may ask for a start or a kill, under `_lock`.
"""

from __future__ import annotations

import contextlib
import itertools
import select
import socket
import threading
from collections.abc import Sequence
from typing import TYPE_CHECKING

from tutela.actors.future import Future
from tutela.core.errors import ActorDeadError, ConfigurationError, TutelaError, WorkerCrashedError
from tutela.core.text import summary
from tutela.process.killing import describe_exit
from tutela.process.spawner import Spawner, check_platform
from tutela.process.spawner_main import SPAWNED

if TYPE_CHECKING:
    from tutela.actors.actor import Actor
    from tutela.actors.runtime import Runtime

KILL_LIMIT = 5.0
"""Seconds for the spawner to confirm a kill, after which the host kills it and its children itself."""


class Forked:
    """One child of the spawner."""

    def __init__(self, number: int, spawner: Spawner) -> None:
        self.number = number
        self.spawner = spawner
        self.pid: int | None = None
        self.exited: Future[int | None] = Future()
        """Its exit code, once it and all its descendants are dead."""

    def death(self, who: str) -> TutelaError:
        if self.spawner.failure is not None:
            return ConfigurationError(self.spawner.failure)
        code = self.exited.get()
        return WorkerCrashedError(f"the process of {who} {describe_exit(code)}", {"pid": self.pid, "exit_code": code})


class ProcessManager:
    def __init__(self, runtime: Runtime, preload: Sequence[str], stand_in: type[Actor]) -> None:
        """It starts nothing until the first process is wanted."""
        self.proxy_class = stand_in
        self._runtime = runtime
        self._preload = preload
        self._lock = threading.Lock()
        self._numbers = itertools.count(1)
        self._children: dict[int, Forked] = {}
        self._spawner: Spawner | None = None
        self._threads: list[threading.Thread] = []

    def fork(self, descriptors: Sequence[int]) -> Forked:
        check_platform()
        with self._lock:
            if self._runtime.closed:
                raise ActorDeadError(f"instance {self._runtime.name!r} is closed")
            spawner = self._spawner = self._spawner or self._start_spawner()
            child = Forked(next(self._numbers), spawner)
            self._children[child.number] = child
            spawner.spawn(child.number, descriptors)
        return child

    def kill(self, child: Forked) -> None:
        with self._lock:
            if child.number not in self._children:
                return
            child.spawner.kill(child.number, 0)
        patience = self._runtime.cap_timeout(KILL_LIMIT, busy=True) + 1
        alarm = self._runtime.real_clock.call_later(patience, lambda: self._hang_up(child.spawner))
        child.exited.add_done_callback(lambda _: alarm.cancel())

    def close(self) -> None:
        """When this returns, no process is left."""
        with self._lock:
            spawner, threads = self._spawner, self._threads
        if spawner is not None:
            self._hang_up(spawner)
        for thread in threads:
            thread.join()

    def _hang_up(self, spawner: Spawner) -> None:
        with self._lock, contextlib.suppress(OSError):
            if spawner is self._spawner:
                spawner.socket.shutdown(socket.SHUT_RDWR)

    def _start_spawner(self) -> Spawner:
        # On a thread that outlasts it, since Linux tells a child of its parent *thread's* death.
        started: Future[Spawner] = Future()
        thread = threading.Thread(
            target=self._tend, args=(started,), name=f"tutela-{self._runtime.name}-keeper", daemon=True
        )
        thread.start()
        self._threads = [*(each for each in self._threads if each.is_alive()), thread]
        return started.get()

    def _tend(self, started: Future[Spawner]) -> None:
        try:
            spawner = Spawner("tutela.isolated.child_main", self._preload)
        except Exception as error:
            started.try_set(None, WorkerCrashedError(f"no process could be started: {summary(error)}"))
            return
        started.try_set(spawner)
        poller = select.poll()
        poller.register(spawner.socket, select.POLLIN)
        try:
            while poller.poll():
                for kind, number, figure in spawner.news():
                    if kind == SPAWNED:
                        with self._lock:
                            self._children[number].pid = figure
                    else:
                        self._note_exit(number, figure)
        except EOFError:
            pass
        finally:
            with self._lock:
                self._spawner = None
                lost = [self._children.pop(number) for number in list(self._children)]
            spawner.close(0.5)
            for child in lost:
                child.exited.try_set(None)

    def _note_exit(self, number: int, code: int) -> None:
        with self._lock:
            child = self._children.pop(number)
        child.exited.try_set(code)
