"""A worker's end of its socket.

Any thread may send, under the lock. The main thread reads between tasks, until an action makes a call of its own; from
then on a reader thread does, since answers arrive while the main thread is in the action.
"""

from __future__ import annotations

import io
import math
import queue
import signal
import socket
import threading
import time
from collections.abc import Callable
from typing import Any

from tutela.exec.protocol import ANSWER_ERROR, ANSWER_VALUE, FRAME, QUICK, SMALL
from tutela.process.spawner_main import leave
from tutela.process.spin_poll import SpinPoller


class _Incoming(io.RawIOBase):
    """Waits with poll, since a blocked read is also woken, for nothing, each time the host reads."""

    def __init__(self, source: socket.socket) -> None:
        self._source = source
        self._vigil = SpinPoller(source)
        self.expected_within = QUICK
        self._last_wait = math.inf

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        began = time.monotonic()
        self._vigil.wait(None, busily=self.expected_within * (self._last_wait < self.expected_within))
        self._last_wait = time.monotonic() - began
        return self._source.recv_into(buffer)


class Channel:
    def __init__(self, descriptor: int) -> None:
        self.next_frame: Callable[[], tuple[int, int, bytes]] = self._read
        self.open = True
        self._sender: int | None = None
        self._put_off: int | None = None
        self._socket = socket.socket(fileno=descriptor)
        self.incoming = _Incoming(self._socket)
        self._reader = io.BufferedReader(self.incoming, 2**16)
        self._lock = threading.RLock()

    def send(self, kind: int, number: int, body: bytes) -> None:
        header = FRAME.pack(len(body), kind, number)
        with self._lock:
            self._sender = threading.get_ident()
            try:
                if len(body) > SMALL:
                    self._socket.sendall(header)
                    self._socket.sendall(body)
                else:
                    self._socket.sendall(header + body)
            except OSError:
                leave()
            finally:
                self._sender = None
            if (put_off := self._put_off) is not None:
                self._put_off = None
                signal.raise_signal(put_off)

    def put_off(self, signal_number: int) -> bool:
        """For a signal's handler: True if it broke into a frame. The signal then comes again after the frame."""
        if self._sender != threading.get_ident():
            return False
        self._put_off = signal_number
        return True

    def read_in_background(
        self,
        answer: Callable[[int, int, bytes], None],
        other: Callable[[tuple[int, int, bytes]], None] | None = None,
    ) -> None:
        """Frames that are not answers go to `other`, or else wait for `next_frame`. A second call does nothing."""
        if self.next_frame != self._read:
            return
        for_main: queue.SimpleQueue[tuple[int, int, bytes]] = queue.SimpleQueue()

        def sort_frames() -> None:
            while True:
                frame = self._read()
                if frame[0] in (ANSWER_VALUE, ANSWER_ERROR):
                    answer(*frame)
                else:
                    (other or for_main.put)(frame)
                del frame

        self.next_frame = for_main.get
        threading.Thread(target=sort_frames, name="tutela-host-link", daemon=True).start()

    def disown(self) -> None:
        """In a process that the action forked."""
        self.open = False
        self._lock = threading.RLock()
        self._socket.close()

    def _read(self) -> tuple[int, int, bytes]:
        try:
            header = self._reader.read(FRAME.size)
            if len(header) == FRAME.size:
                length, kind, number = FRAME.unpack(header)
                if len(body := self._reader.read(length)) == length:
                    return kind, number, body
        except OSError:
            pass
        return leave()
