"""A worker's end of its socket to the host.

Any thread may send, under the lock. The main thread reads between attempts, until an action makes a nested call. From
then on a reader thread reads, because answers arrive while the main thread is inside the action.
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

from tutela.exec.protocol import NESTED_ANSWERS, SPIN
from tutela.process.buffers import Message
from tutela.process.framing import Frame, FrameReader, send_frame
from tutela.process.spawner_main import exit_with_descendants
from tutela.process.spin_poll import SpinPoller


class _Incoming(io.RawIOBase):
    """The socket as a raw stream. It waits with poll, because a blocked read also wakes each time the host reads."""

    def __init__(self, source: socket.socket) -> None:
        self._source = source
        self._poller = SpinPoller(source)
        self.expected_within = SPIN
        self._last_wait = math.inf

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        began = time.monotonic()
        self._poller.wait(None, spin=self.expected_within if self._last_wait < self.expected_within else 0)
        self._last_wait = time.monotonic() - began
        return self._source.recv_into(buffer)


class Channel:
    """Sends and receives frames. If the host has gone, the process exits."""

    def __init__(self, descriptor: int) -> None:
        self.open = True
        """False in a process that an action has forked."""
        self._sender: int | None = None
        self._deferred_signal: int | None = None
        self._socket = socket.socket(fileno=descriptor)
        self.incoming = _Incoming(self._socket)
        buffered = io.BufferedReader(self.incoming, 2**16)
        self._read = FrameReader(buffered.read, lambda _: exit_with_descendants(), buffered.readinto).next_frame
        self.next_frame: Callable[[], Frame] = self._read
        self._lock = threading.RLock()

    def send(self, kind: int, number: int, body: Message) -> None:
        with self._lock:
            self._sender = threading.get_ident()
            try:
                send_frame(self._socket, kind, number, body)
            except OSError:
                exit_with_descendants()
            finally:
                self._sender = None
            if (deferred := self._deferred_signal) is not None:
                self._deferred_signal = None
                signal.raise_signal(deferred)

    def defer_signal(self, signal_number: int) -> bool:
        """In a signal handler: return True if the signal interrupted a send. It is raised again after the frame."""
        if self._sender != threading.get_ident():
            return False
        self._deferred_signal = signal_number
        return True

    def read_in_background(
        self,
        answer: Callable[[int, int, bytes], None],
        other: Callable[[Frame], None] | None = None,
    ) -> None:
        """Start the reader thread, unless it is running.

        Answers to nested calls go to `answer`. Other frames go to `other` if it is given, and else to `next_frame`.
        """
        if self.next_frame != self._read:
            return
        for_main: queue.SimpleQueue[Frame] = queue.SimpleQueue()

        def sort_frames() -> None:
            while True:
                frame = self._read()
                if frame[0] in NESTED_ANSWERS:
                    answer(frame[0], frame[1], bytes(frame[2]))
                else:
                    (other or for_main.put)(frame)
                del frame  # A large body must not stay in memory during the next wait.

        self.next_frame = for_main.get
        threading.Thread(target=sort_frames, name="tutela-host-client", daemon=True).start()

    def disown(self) -> None:
        """In a process that the action forked: close this copy of the socket, so that only the worker uses it."""
        self.open = False
        self._lock = threading.RLock()
        self._socket.close()
