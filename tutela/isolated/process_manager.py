"""Forking and killing an instance's actor processes.

A thread of the manager's own starts the spawner, reads its reports and stops it. Any thread may fork or kill.
"""

from __future__ import annotations

import select
import threading
from collections.abc import Sequence
from typing import TYPE_CHECKING

from tutela.actors.future import Future
from tutela.core.errors import ActorDeadError, ConfigurationError, TutelaError, WorkerCrashedError
from tutela.core.text import summary
from tutela.process.killing import describe_exit
from tutela.process.spawner import Spawner, check_platform
from tutela.process.spawner_owner import CONFIRM_LIMIT, ChildProcess, SpawnerOwner

if TYPE_CHECKING:
    from tutela.actors.actor import Actor
    from tutela.actors.runtime import Runtime


class Forked(ChildProcess):
    """The process of one actor."""

    def __init__(self, spawner: Spawner) -> None:
        super().__init__()
        self.spawner = spawner
        self.ended: Future[int | None] = Future()
        """Gets the exit code once the process and all its descendants are dead."""

    def death(self, who: str) -> TutelaError:
        """Return the error that says how the process of `who` ended."""
        if self.spawner.failure is not None:
            return ConfigurationError(self.spawner.failure)
        code = self.ended.get()
        return WorkerCrashedError(f"the process of {who} {describe_exit(code)}", {"pid": self.pid, "exit_code": code})


class ProcessManager:
    """Forks and kills an instance's actor processes. It starts no spawner until the first process is needed."""

    def __init__(self, runtime: Runtime, preload: Sequence[str], proxy_class: type[Actor]) -> None:
        self.proxy_class = proxy_class
        self._runtime = runtime
        self._preload = preload
        self._owner: SpawnerOwner[Forked] = SpawnerOwner("tutela.isolated.child_main")
        self._threads: list[threading.Thread] = []

    def fork(self, descriptors: Sequence[int]) -> Forked:
        """Start a process that gets copies of these descriptors."""
        check_platform()
        with self._owner.lock:
            if self._runtime.closed:
                raise ActorDeadError(f"instance {self._runtime.name!r} is closed")
            child = Forked(self._owner.spawner or self._start_spawner())
            self._owner.fork(child, descriptors)
        return child

    def kill(self, child: Forked) -> None:
        """Kill a process and its descendants. If the spawner does not confirm that in time, it is killed too."""
        if self._owner.kill(child, 0):
            timeout = self._runtime.cap_timeout(CONFIRM_LIMIT, busy=True) + 1
            alarm = self._runtime.real_clock.call_later(timeout, lambda: self._owner.hang_up(child.spawner))
            child.ended.add_done_callback(lambda _: alarm.cancel())

    def close(self) -> None:
        """Kill every process, and return once none is left."""
        with self._owner.lock:
            spawner, threads = self._owner.spawner, self._threads
        if spawner is not None:
            self._owner.hang_up(spawner)
        for thread in threads:
            thread.join()

    def _start_spawner(self) -> Spawner:
        started: Future[Spawner] = Future()
        thread = threading.Thread(
            target=self._run_spawner, args=(started,), name=f"tutela-{self._runtime.name}-processes", daemon=True
        )
        thread.start()
        self._threads = [*(each for each in self._threads if each.is_alive()), thread]
        return started.get()

    def _run_spawner(self, started: Future[Spawner]) -> None:
        """Start a spawner, and report its children's exits until it ends."""
        try:
            spawner = self._owner.start(self._preload)
        except Exception as error:
            started.try_set(None, WorkerCrashedError(f"no process could be started: {summary(error)}"))
            return
        started.try_set(spawner)
        poller = select.poll()
        poller.register(spawner.socket, select.POLLIN)
        try:
            while poller.poll():
                for child in self._owner.read_changes():
                    if child.exited:
                        child.ended.try_set(child.exit_code)
        except EOFError:
            pass
        finally:
            for child in self._owner.stop(0.5):
                child.ended.try_set(None)
