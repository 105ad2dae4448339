"""The host's end of a socket to an actor's process.

One thread at a time reads, and one at a time writes. Any thread may hang up, which wakes them both.
"""

from __future__ import annotations

import contextlib
import socket
import threading
from typing import NoReturn

from tutela.exec.protocol import QUICK
from tutela.process.framing import SMALL, FrameReader, send_frame, sole_frame
from tutela.process.spin_poll import SpinPoller


class PeerClosed(EOFError):
    """The process ended without reading all that it was sent."""


class FramedSocket:
    """A blocking socket that sends and receives whole frames. With `soon`, a read spins before it sleeps."""

    def __init__(self, end: socket.socket) -> None:
        end.setblocking(True)  # The program may have set a default timeout.
        self._socket = end
        self._poller = SpinPoller(end)
        self._reading, self._writing = threading.Lock(), threading.Lock()
        self._reset = False
        self._frames = FrameReader(self._read, self._raise_end)

    def send(self, kind: int, number: int, body: bytes) -> None:
        """Send a frame. Raise PeerClosed if the process has ended."""
        try:
            with self._writing:
                send_frame(self._socket, kind, number, body)
        except OSError:
            raise PeerClosed from None

    def receive(self, *, soon: bool = False) -> tuple[int, int, bytes]:
        """Wait for the next frame. Raise EOFError once the process has ended."""
        with self._reading:
            self._wait(None, soon)
            kind, number, body = self._frames.next_frame()
            return kind, number, bytes(body)

    def take(self, kind: int, number: int, timeout: float, *, soon: bool) -> bytes | None:
        """Return the body of the next frame if it has this kind and number, is small, and arrives in time.

        This consumes a whole frame or nothing, so Ctrl-C may interrupt it anywhere.
        """
        with self._reading:
            if not self._wait(timeout, soon):
                return None
            data = self._peek()
            frame = sole_frame(data)
            if frame is None or frame[0] != kind or frame[1] != number:
                return None
            self._socket.recv(len(data))
            return frame[2]

    def hang_up(self) -> None:
        """Wake the reader and the writer. What has already arrived can still be read."""
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self.hang_up()
        # Without the locks, a new file could get the descriptor that a reader or writer is about to use.
        with self._reading, self._writing:
            self._socket.close()

    def _wait(self, timeout: float | None, soon: bool) -> bool:
        return self._socket.fileno() >= 0 and self._poller.wait(timeout, spin=QUICK if soon else 0)

    def _peek(self) -> bytes:
        try:
            return self._socket.recv(SMALL, socket.MSG_PEEK)
        except ConnectionResetError:
            self._reset = True  # The system reports a reset only once.
            return b""

    def _read(self, size: int) -> bytes:
        data = b""
        while len(data) < size and (more := self._socket.recv(size - len(data), socket.MSG_WAITALL)):
            data += more
        return data

    def _raise_end(self, error: OSError | None) -> NoReturn:
        # Linux reports a reset when the other end was closed with unread data in it.
        was_reset = self._reset if error is None else isinstance(error, ConnectionResetError)
        raise (PeerClosed if was_reset else EOFError) from None
