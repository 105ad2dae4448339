"""The host's end of a socket to an actor's process.

One thread at a time reads, and one at a time writes. Any may hang up, which wakes them both.
"""

from __future__ import annotations

import contextlib
import socket
import threading

from tutela.exec.protocol import FRAME, NO_SIGPIPE, QUICK, SMALL
from tutela.process.spin_poll import SpinPoller


class PeerClosed(EOFError):
    """The process has gone without reading all that it was sent."""


class FramedSocket:
    def __init__(self, end: socket.socket) -> None:
        end.setblocking(True)  # whatever the program's default timeout
        self._socket = end
        self._vigil = SpinPoller(end)
        self._reading, self._writing = threading.Lock(), threading.Lock()
        self._reset = False

    def send(self, kind: int, number: int, body: bytes) -> None:
        header = FRAME.pack(len(body), kind, number)
        try:
            with self._writing:
                for part in (header, body) if len(body) > SMALL else (header + body,):
                    self._socket.sendall(part, NO_SIGPIPE)
        except OSError:
            raise PeerClosed from None

    def receive(self, *, soon: bool = False) -> tuple[int, int, bytes]:
        """Raises EOFError once the process has gone."""
        with self._reading:
            self._wait(None, soon)
            length, kind, number = FRAME.unpack(self._read(FRAME.size))
            return kind, number, self._read(length)

    def take(self, kind: int, number: int, patience: float, *, soon: bool) -> bytes | None:
        """The body of that very frame, if it is next, small and in time.

        It takes a whole frame or nothing, so Ctrl-C may break in anywhere.
        """
        with self._reading:
            if not self._wait(patience, soon):
                return None
            data = self._read_ahead()
            if data[: FRAME.size] != FRAME.pack(max(0, len(data) - FRAME.size), kind, number):
                return None
            return self._socket.recv(len(data))[FRAME.size :]

    def hang_up(self) -> None:
        """What has arrived can still be read."""
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self.hang_up()
        with self._reading, self._writing:  # or a new file could get the descriptor that they are about to use
            self._socket.close()

    def _wait(self, patience: float | None, soon: bool) -> bool:
        return self._socket.fileno() >= 0 and self._vigil.wait(patience, busily=QUICK * soon)

    def _read_ahead(self) -> bytes:
        try:
            return self._socket.recv(SMALL, socket.MSG_PEEK)
        except ConnectionResetError:
            self._reset = True  # the system says so only once
            return b""

    def _read(self, size: int) -> bytes:
        data = b""
        try:
            while len(data) < size:
                if not (more := self._socket.recv(size - len(data), socket.MSG_WAITALL)):
                    raise PeerClosed if self._reset else EOFError
                data += more
        except ConnectionResetError:  # how Linux says that the other end was closed with data in it
            raise PeerClosed from None
        except OSError:
            raise EOFError from None
        return data
