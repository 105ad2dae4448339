"""Wakes another process on this machine, so that it reads the store now and not at its next poll.

A wakeup carries no data, and a lost one only delays the reader. Other processes are reached through abstract Unix
sockets, which only Linux has. One thread calls `wait`, and any thread may call `wake`.
"""

from __future__ import annotations

import contextlib
import select
import socket
import sys
import threading

from tutela.core.ids import new_id


class LocalWakeup:
    """Wakeups from this process alone, for a system with no abstract Unix sockets. Its peers find mail by polling."""

    def __init__(self) -> None:
        self.name = new_id()
        self._woken = threading.Event()

    def wake(self, name: str) -> bool:
        """Wake the waiting thread if the name is this one's. Return False for any other."""
        if name == self.name:
            self._woken.set()
        return name == self.name

    def wait(self, seconds: float) -> None:
        """Block until a wakeup arrives or the time has passed."""
        if self._woken.wait(seconds):
            self._woken.clear()

    def close(self) -> None:
        pass


class WakeupSocket:
    """A named datagram socket for wakeups from other processes, and a socket pair for those from this one."""

    def __init__(self) -> None:
        self.name = new_id()
        self._self_sender, self._self_receiver = socket.socketpair()
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._poller = select.poll()
        for each in (self._self_sender, self._self_receiver, self._socket):
            each.setblocking(False)
        self._poller.register(self._self_receiver, select.POLLIN)
        with contextlib.suppress(OSError):
            self._socket.bind(_address(self.name))
            self._poller.register(self._socket, select.POLLIN)

    def wake(self, name: str) -> bool:
        """Wake the socket with that name, which may be this one. Return False if it cannot be reached from here."""
        try:
            if name == self.name:
                self._self_sender.send(b"!")
            else:
                self._socket.sendto(b"!", _address(name))
        except BlockingIOError:  # The receiver's buffer is full of wakeups, so it will wake anyway.
            pass
        except OSError:
            return False
        return True

    def wait(self, seconds: float) -> None:
        """Block until a wakeup arrives or the time has passed, and discard the wakeups that are queued."""
        for descriptor, _ in self._poller.poll(seconds * 1000):
            readable = self._socket if descriptor == self._socket.fileno() else self._self_receiver
            with contextlib.suppress(OSError):
                for _ in range(64):
                    readable.recv(4096)

    def close(self) -> None:
        for each in (self._self_sender, self._self_receiver, self._socket):
            each.close()


def open_wakeup() -> WakeupSocket | LocalWakeup:
    """Return the kind of wakeup that this system supports."""
    supported = sys.platform == "linux" and hasattr(socket, "AF_UNIX") and hasattr(select, "poll")
    return WakeupSocket() if supported else LocalWakeup()


def _address(name: str) -> str:
    return f"\0tutela-{name}"
