"""The spawner: a fresh, single-threaded interpreter that forks workers and kills them when the host asks.

It is each worker's parent, so it learns of a death from the system and can never signal a reused pid. It adopts the
processes that a dead worker leaves, and kills them before it reports the exit. When the host ends, it kills them all.
"""

from __future__ import annotations

import contextlib
import gc
import importlib
import multiprocessing
import os
import select
import signal
import socket
import struct
import sys
import time
from collections.abc import Callable
from multiprocessing.process import BaseProcess
from typing import NoReturn

import psutil

from tutela.core.codec import PLAIN
from tutela.core.text import summary
from tutela.process import killing, process_tree, random_state

MESSAGE = struct.Struct("<Bqd")
"""A kind, a child's number, and a value: seconds of grace, a pid, an exit code, or the length of a text to follow."""
SPAWN, KILL, READY, SPAWNED, EXITED, FAILED = range(6)
MAX_DESCRIPTORS = 4

_HOST_CHECK = 0.5
"""Seconds between checks that the host lives. End of file is not enough: a fork of the host may hold the socket."""


def interrupt_signal() -> int:
    """Return the signal that asks a worker to unwind. It is not SIGTERM, which users' code and other tools use."""
    return signal.SIGUSR1


class _Spawner:
    """The spawner's main loop."""

    def __init__(
        self, control: socket.socket, host: int, entry: Callable[[list[int]], None], reseed: Callable[[], None]
    ) -> None:
        self._control = control
        self._host = host
        self._entry = entry
        self._reseed = reseed
        self._children: dict[int, BaseProcess] = {}
        self._kill_at: dict[int, float] = {}
        self._started_by_preloads = process_tree.children_of(os.getpid())
        self._adopts = killing.adopt_orphans()
        self._woken, self._waker = socket.socketpair()
        self._waker.setblocking(False)
        signal.set_wakeup_fd(self._waker.fileno(), warn_on_full_buffer=False)
        signal.signal(signal.SIGCHLD, lambda *_: None)
        signal.signal(signal.SIGTERM, lambda *_: sys.exit())

    def serve(self) -> None:
        poller = select.poll()
        poller.register(self._control, select.POLLIN)
        poller.register(self._woken, select.POLLIN)
        try:
            self._send(READY, 0, 0)
            while os.getppid() == self._host:
                wait = min([_HOST_CHECK, *(due - time.monotonic() for due in self._kill_at.values())])
                for descriptor, _ in poller.poll(max(wait, 0) * 1000):
                    if descriptor == self._woken.fileno():
                        self._woken.recv(4096)
                    elif not self._handle_command():
                        return
                for number in [number for number, due in self._kill_at.items() if due <= time.monotonic()]:
                    self._kill(number)
                self._report_exits()
        except ConnectionError:
            pass
        finally:
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
            for number in self._children:
                self._kill(number)
            killing.kill_own_children()

    def _handle_command(self) -> bool:
        """Carry out one SPAWN or KILL. Return False if the host has closed the socket."""
        data, descriptors, _, _ = socket.recv_fds(self._control, MESSAGE.size, MAX_DESCRIPTORS)
        if len(data) < MESSAGE.size:
            return False
        kind, number, grace = MESSAGE.unpack(data)
        if kind == SPAWN:
            self._spawn(number, descriptors)
        elif (child := self._children.get(number)) is not None and child.exitcode is None and child.pid:
            self._kill_at[number] = min(time.monotonic() + grace, self._kill_at.get(number, float("inf")))
            if grace:
                os.kill(child.pid, interrupt_signal())
        return True

    def _spawn(self, number: int, descriptors: list[int]) -> None:
        child = multiprocessing.get_context("fork").Process(
            target=self._become_child, args=(descriptors,), name="tutela-worker"
        )
        try:
            child.start()
        except OSError:  # The system is out of processes or memory.
            self._send(EXITED, number, os.EX_OSERR)
        else:
            self._children[number] = child
            self._send(SPAWNED, number, child.pid or 0)
        for descriptor in descriptors:
            os.close(descriptor)

    def _become_child(self, descriptors: list[int]) -> None:
        """In the new child: undo the spawner's own setup, start a session, and run the entry point."""
        signal.set_wakeup_fd(-1)
        for number in (signal.SIGCHLD, signal.SIGTERM):
            signal.signal(number, signal.SIG_DFL)
        for inherited in (self._control, self._woken, self._waker):
            inherited.close()
        for descriptor in descriptors:
            os.set_inheritable(descriptor, False)
        os.setsid()
        killing.adopt_orphans()
        signal.signal(signal.SIGUSR2, _die_with_descendants)
        killing.signal_when_parent_dies(signal.SIGUSR2)
        self._reseed()
        self._entry(descriptors)

    def _kill(self, number: int) -> None:
        """Send SIGKILL to a child and its process group. `_report_exits` then kills any descendants that are left."""
        self._kill_at.pop(number, None)
        child = self._children[number]
        if child.exitcode is None:
            if not self._adopts:
                with contextlib.suppress(psutil.Error):
                    killing.kill_tree(psutil.Process(child.pid))
            self._kill_group(child)
            child.kill()

    def _kill_group(self, child: BaseProcess) -> None:
        if child.pid:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(child.pid, signal.SIGKILL)

    def _report_exits(self) -> None:
        """Kill what the dead children left behind, and only then tell the host that they have exited."""
        exited = {number: child for number, child in self._children.items() if child.exitcode is not None}
        if not exited:
            return
        for number, child in exited.items():
            del self._children[number]
            self._kill_at.pop(number, None)
            if not self._adopts:
                self._kill_group(child)
        killing.kill_own_children(
            spare={*self._started_by_preloads, *(each.pid or 0 for each in self._children.values())}
        )
        for number, child in exited.items():
            self._send(EXITED, number, child.exitcode or 0)
            child.close()

    def _send(self, kind: int, number: int, value: float) -> None:
        self._control.sendall(MESSAGE.pack(kind, number, value))


def exit_with_descendants() -> NoReturn:
    """End this child now. It kills its own descendants first, in case no spawner is left to do that."""
    killing.kill_own_children()
    os._exit(0)


def _die_with_descendants(number: int, _: object) -> None:
    killing.kill_own_children()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)


def main(descriptor: str, argv: str, host: str, entry: str, preload: str) -> None:
    """Import the entry module and the preloads, then serve the host until it ends."""
    control = socket.socket(fileno=int(descriptor))
    control.set_inheritable(False)
    with open(int(argv), "rb") as file:
        sys.argv[:] = PLAIN.decode(file.read())
    signal.pthread_sigmask(signal.SIG_SETMASK, [])
    killing.signal_when_parent_dies(signal.SIGKILL)  # An import may hang, and there is no worker to kill yet.
    if os.getppid() != int(host):
        return
    for name in [entry, *filter(None, preload.split(","))]:
        try:
            module = importlib.import_module(name)
            if name == entry and hasattr(module, "before_preloads"):
                module.before_preloads()
        except BaseException as error:
            text = f"workers cannot preload {name!r}: {summary(error)}".encode(errors="backslashreplace")
            control.sendall(MESSAGE.pack(FAILED, 0, len(text)) + text)
            return
    killing.signal_when_parent_dies(signal.SIGCONT)  # Even a paused spawner must wake to kill the workers.
    reseed = random_state.prepare_reseeding()
    gc.freeze()  # Otherwise each worker's first collection would copy every page that it shares with the spawner.
    # The variable keeps the sockets open until the process exits.
    spawner = _Spawner(control, int(host), sys.modules[entry].serve, reseed)
    spawner.serve()
    os._exit(0)
