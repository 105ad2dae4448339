"""The host processes of a scenario, and the processes that they start. All of this runs on one event loop.

Signals go only to descendants of this process, through psutil, which refuses a pid that has been reused.
"""

from __future__ import annotations

import asyncio
import contextlib
import ctypes
import itertools
import multiprocessing
import os
import random
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import psutil

from chaos import ledger, releases
from chaos.launch import launch
from chaos.ledger import Ledger

_PR_SET_CHILD_SUBREAPER = 36
ORPHAN_TIMEOUT = 20.0
"""Seconds that a dead host's processes may outlive it. The promise is two, but a spawner that was frozen while its
interpreter started must first be resumed and finish starting, on a machine that may be overloaded."""

_forks = multiprocessing.get_context("forkserver")
_forks.set_forkserver_preload(["chaos.launch", "tutela.instance", "tutela.storage.backends.postgres"])


class HostGone(Exception):
    """The host's process ended before it answered."""


class Place(NamedTuple):
    """Where a host runs, and how it reaches the store from there."""

    url: str
    namespace: int | None = None
    """The pid of a process in the network namespace that the host joins."""


class HostProcess:
    """The handle of one host process."""

    def __init__(self, name: str, slot: int, release: int, place: Place, book: Ledger, planted: list[str]) -> None:
        self.name, self.slot, self.release = name, slot, release
        self.ready = self.paused = self.ending = False
        self._loop = asyncio.get_running_loop()
        self.gone = self._loop.create_future()
        self._pipe, theirs = _forks.Pipe()
        self._waiting: dict[int, asyncio.Future[dict[str, Any]]] = {}
        self._numbers = itertools.count(1)
        self._book = book
        environment = {ledger.PIPE: str(book.path), ledger.HOST: name, releases.VARIABLE: str(release)}
        self._child = _forks.Process(target=launch, args=(theirs, place.url, planted, environment, place.namespace))
        book.note("started", host=name, release=release)
        self._child.start()
        theirs.close()
        self.process = psutil.Process(self._child.pid)
        self._loop.add_reader(self._pipe, self._receive)

    @property
    def serving(self) -> bool:
        return self.ready and not (self.paused or self.ending or self.gone.done())

    async def call(self, method: str, **arguments: Any) -> dict[str, Any]:
        """Call a method of the host, and return a dict with either "value" or "error"."""
        if self.gone.done():
            raise HostGone
        number = next(self._numbers)
        self._waiting[number] = self._loop.create_future()
        with contextlib.suppress(OSError):
            self._pipe.send((number, method, arguments))
        return await self._waiting[number]

    def close(self) -> None:
        self.ending = True
        self._book.note("closing", host=self.name)
        with contextlib.suppress(OSError):
            self._pipe.send(None)

    def kill(self) -> None:
        self.ending = True
        with contextlib.suppress(psutil.NoSuchProcess):
            self.process.kill()

    def descendant(self, pid: int) -> psutil.Process | None:
        with contextlib.suppress(psutil.NoSuchProcess):
            found = psutil.Process(pid)
            if self.process in found.parents() and found.status() != psutil.STATUS_ZOMBIE:
                return found
        return None

    def _receive(self) -> None:
        try:
            number, reply = self._pipe.recv()
        except (EOFError, OSError):
            self._loop.remove_reader(self._pipe)
            self._pipe.close()
            self.gone.set_result(None)
            for waiting in self._waiting.values():
                if not waiting.done():
                    waiting.set_exception(HostGone())
            return
        self.ready = True
        if number and not (waiting := self._waiting.pop(number)).done():
            waiting.set_result(reply)


class HostPool:
    """A fixed number of hosts, in which each one that ends is replaced."""

    def __init__(self, size: int, place: Callable[[int], Place], book: Ledger, planted: list[str]) -> None:
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)  # Orphans then become our children.
        self._size = size
        self._book = book
        self._names = (f"host-{number}" for number in itertools.count(1))
        self._place, self._planted = place, planted
        self.release = releases.FIRST
        """The release that new hosts run."""
        self._orphaned_at: dict[psutil.Process, float] = {}
        self._zombies: set[psutil.Process] = set()
        self.hosts: list[HostProcess] = []

    async def supervise(self) -> None:
        """Replace the hosts that have ended, and watch for processes that they leave behind."""
        for turn in itertools.count():
            for each in [each for each in self.hosts if each.gone.done()]:
                self.hosts.remove(each)
                if each.ready and not each.ending:
                    self._book.note("surprise", host=each.name, text="the host ended by itself")
            for slot in set(range(self._size)) - {each.slot for each in self.hosts}:
                name, place = next(self._names), self._place(slot)
                self.hosts.append(HostProcess(name, slot, self.release, place, self._book, self._planted))
            if turn % 10 == 0:
                self._watch_orphans()
            await asyncio.sleep(0.05)

    async def any_host(self, rng: random.Random) -> HostProcess:
        while not (serving := [each for each in self.hosts if each.serving]):
            await asyncio.sleep(0.02)
        return rng.choice(serving)

    async def roll_to(self, release: int) -> None:
        """Close the hosts of another release one at a time, each once the last has been replaced."""
        self.release = release
        while not all(each.ready and each.release == release for each in self.hosts) or len(self.hosts) < self._size:
            if len(self.hosts) == self._size and all(each.ready and not each.ending for each in self.hosts):
                next(each for each in self.hosts if each.release != release).close()
            await asyncio.sleep(0.05)

    async def close(self, timeout: float) -> None:
        """Close the hosts, and wait until all that they started has ended. Cancel `supervise` first."""
        for each in self.hosts:
            each.close()
        for each in self.hosts:
            if not (await asyncio.wait([each.gone], timeout=timeout))[0]:
                self._book.note("unresolved", host=each.name, what="close")
                each.kill()
                await each.gone
        while any([*(each.process.is_running() for each in self.hosts), self._watch_orphans()]):  # This reaps too.
            await asyncio.sleep(0.05)

    def _watch_orphans(self) -> bool:
        orphans, zombies, now = {}, set(), time.monotonic()
        for child in psutil.Process().children():
            with contextlib.suppress(psutil.Error, ChildProcessError):
                if child.status() == psutil.STATUS_ZOMBIE:
                    zombies.add(child)
                    if child in self._zombies:  # A new zombie may yet be reaped by the code that started it.
                        os.waitpid(child.pid, os.WNOHANG)
                elif (owner := child.environ().get(ledger.HOST)) is not None:
                    orphans[child] = self._orphaned_at.get(child, now)
                    if now - orphans[child] > ORPHAN_TIMEOUT:
                        self._book.note("orphan", host=owner, command=child.name(), status=child.status())
                        child.kill()
        self._orphaned_at, self._zombies = orphans, zombies
        return bool(orphans)
