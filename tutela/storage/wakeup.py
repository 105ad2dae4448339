"""Waking another process on this machine, so that it reads the store now and not at its next look.

A ring carries no data, and a lost one costs only time. Where there are no abstract sockets, nothing ever rings.
"""

from __future__ import annotations

import contextlib
import select
import socket
import sys

from tutela.core.ids import new_id


class WakeupSocket:
    def __init__(self) -> None:
        self.name = new_id()
        self._nudge, self._nudged = socket.socketpair()
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._poller = select.poll()
        for each in (self._nudge, self._nudged, self._socket):
            each.setblocking(False)
        self._poller.register(self._nudged, select.POLLIN)
        if sys.platform == "linux":
            with contextlib.suppress(OSError):
                self._socket.bind(_address(self.name))
                self._poller.register(self._socket, select.POLLIN)

    def ring(self, name: str) -> bool:
        """False if that bell cannot be reached from here."""
        try:
            if name == self.name:
                self._nudge.send(b"!")
            else:
                self._socket.sendto(b"!", _address(name))
        except BlockingIOError:  # it has rings that it has not heard yet
            pass
        except OSError:
            return False
        return True

    def wait(self, seconds: float) -> None:
        for descriptor, _ in self._poller.poll(seconds * 1000):
            rung = self._socket if descriptor == self._socket.fileno() else self._nudged
            with contextlib.suppress(OSError):
                for _ in range(64):
                    rung.recv(4096)

    def close(self) -> None:
        for each in (self._nudge, self._nudged, self._socket):
            each.close()


def _address(name: str) -> str:
    return f"\0tutela-{name}"
