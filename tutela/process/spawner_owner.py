"""Owning a spawner and tracking the children that it forks. The pool and the process manager have an owner each.

One thread calls `start`, `read_changes` and `stop`. That thread must outlive the spawner, because Linux signals a child
when its parent *thread* ends. Any thread may call `fork`, `kill` and `hang_up`.
"""

from __future__ import annotations

import contextlib
import itertools
import socket
import threading
from collections.abc import Iterator, Sequence
from typing import Generic, TypeVar

from tutela.process.spawner import Spawner
from tutela.process.spawner_main import SPAWNED

CONFIRM_LIMIT = 5.0
"""Seconds for the spawner to confirm a fork or a kill, after which the host kills it and its children itself."""


class ChildProcess:
    """What the host knows of one child of a spawner. `SpawnerOwner` fills it in."""

    def __init__(self) -> None:
        self.number = 0
        self.pid: int | None = None
        """None until the spawner has reported the fork."""
        self.exited = False
        """Whether the child and all its descendants are dead."""
        self.exit_code: int | None = None
        """None while it lives, and also if it was lost with its spawner."""


C = TypeVar("C", bound=ChildProcess)


class SpawnerOwner(Generic[C]):
    """Holds at most one spawner at a time. After `stop`, `start` may be called again."""

    def __init__(self, entry: str) -> None:
        """`entry` names the module whose `serve(descriptors)` each child runs."""
        self.spawner: Spawner | None = None
        self.lock = threading.RLock()
        """Guards the children and the spawner's socket. Hold it to keep `stop` out between a check and a `fork`."""
        self._entry = entry
        self._numbers = itertools.count(1)
        self._children: dict[int, C] = {}

    def start(self, preload: Sequence[str]) -> Spawner:
        """Start a spawner. This takes no lock, so another thread may hold `lock` while it waits for the start."""
        spawner = self.spawner = Spawner(self._entry, preload)
        return spawner

    def fork(self, child: C, descriptors: Sequence[int]) -> None:
        """Number the child, and ask the running spawner to fork it with copies of these descriptors."""
        with self.lock:
            assert self.spawner is not None
            child.number = next(self._numbers)
            self._children[child.number] = child
            self.spawner.spawn(child.number, descriptors)

    def kill(self, child: C, grace: float) -> bool:
        """Ask the spawner to kill a child's tree after `grace` seconds. Return False if the child has already gone."""
        with self.lock:
            if self.spawner is None or child.number not in self._children:
                return False
            self.spawner.kill(child.number, grace)
            return True

    def read_changes(self) -> Iterator[C]:
        """Yield each child that has just got its pid or exited. Raise EOFError once the spawner has gone."""
        if self.spawner is None:
            return
        for kind, number, value in self.spawner.read_events():
            with self.lock:
                if kind == SPAWNED:
                    child = self._children[number]
                    child.pid = value
                else:
                    child = self._children.pop(number)
                    child.exited, child.exit_code = True, value
            yield child

    def hang_up(self, spawner: Spawner) -> None:
        """Make `read_changes` raise EOFError, if this is still the running spawner."""
        with self.lock, contextlib.suppress(OSError):
            if spawner is self.spawner:
                spawner.socket.shutdown(socket.SHUT_RDWR)

    def stop(self, timeout: float) -> list[C]:
        """End the spawner and its children. Return those whose exit had not been reported, which are now dead."""
        with self.lock:
            spawner, self.spawner = self.spawner, None
            lost, self._children = list(self._children.values()), {}
        if spawner is not None:
            spawner.close(timeout)
        for child in lost:
            child.exited = True
        return lost
