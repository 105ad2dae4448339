"""The host's handle on one worker: its socket, token pipe and status page (see `exec/protocol.py`).

A worker belongs to whichever thread took it from the idle list. Only the pool's thread sets the `ChildProcess` fields.
"""

from __future__ import annotations

import contextlib
import math
import mmap
import os
import socket
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeAlias

from tutela.exec import protocol
from tutela.exec.protocol import RUN_HEADER
from tutela.process.buffers import Data, Message
from tutela.process.framing import (
    HEADER,
    ONE_WRITE,
    SMALL,
    Frame,
    FrameCollector,
    frame_parts,
    send_some,
    sole_frame,
    widen,
)
from tutela.process.spawner import memory_file
from tutela.process.spawner_owner import ChildProcess
from tutela.process.spin_poll import SpinPoller

if TYPE_CHECKING:
    from tutela.core.errors import TutelaError
    from tutela.exec.pool.attempt import Attempt
    from tutela.exec.pool.memory import MemoryMonitor

MAX_KNOWN_ACTIONS = 2000
"""A worker keeps every function that it was sent, so it is replaced after this many."""

Fork: TypeAlias = "Callable[[Worker, Sequence[int]], None]"
"""Asks the spawner for the worker's process, which gets copies of the descriptors."""


class Worker(ChildProcess):
    """What sync and async workers have in common."""

    def __init__(self, level: int, fork: Fork, settings: bytes) -> None:
        super().__init__()
        self.level = level
        self.since = time.monotonic()
        """When the worker started, moved on to its current attempt, or became idle."""
        self.check_at = math.inf
        """When its monitor must review it next."""
        self.dying = False
        """Whether it has been told to die. It then gets no more attempts."""
        self.dead_by = math.inf
        """Once it is dying, the time by which the spawner must have reported its death."""
        self.resignal_at = math.inf
        self.wants_replacing = False
        self.hung_up = False
        self.watched_events = 0
        self.known_actions: set[int] = set()
        self.unsent: deque[Data] = deque()
        self._environment: object = None
        with contextlib.ExitStack() as on_failure, contextlib.ExitStack() as theirs:
            self.socket, their_socket = socket.socketpair()
            theirs.enter_context(their_socket)
            on_failure.enter_context(self.socket)
            self._tokens_out, self._tokens_in = os.pipe()
            on_failure.callback(os.close, self._tokens_out)
            on_failure.callback(os.close, self._tokens_in)
            page_file = memory_file()
            theirs.callback(os.close, page_file)
            os.ftruncate(page_file, protocol.PAGE_SIZE)
            self._memory = mmap.mmap(page_file, protocol.PAGE_SIZE)
            os.set_blocking(self._tokens_out, False)
            fork(self, [their_socket.fileno(), self._tokens_out, page_file])
            on_failure.pop_all()
        self._page = memoryview(self._memory).cast("d")
        self.socket.setblocking(False)
        widen(self.socket)
        self._incoming = FrameCollector(self.socket)
        self.send(protocol.SETTINGS, 0, settings)

    def is_busy(self) -> bool:
        raise NotImplementedError

    def is_spent(self) -> bool:
        """Return True if the worker should be replaced once it has no attempt."""
        return self.wants_replacing or len(self.known_actions) > MAX_KNOWN_ACTIONS or bool(self._page[protocol.SPENT])

    def has_taken_any(self) -> bool:
        """Return True once the worker has read any attempt, which shows that it started up."""
        return bool(self._page[protocol.TAKEN])

    def send(self, kind: int, number: int, body: Message) -> None:
        """Queue a frame for `flush`."""
        self.unsent.extend(frame_parts(kind, number, body))

    def flush(self) -> None:
        """Write as much of `unsent` as the socket takes without blocking."""
        unsent = self.unsent
        try:
            while unsent and send_some(self.socket, unsent):
                pass
        except BlockingIOError:
            pass
        except OSError:
            unsent.clear()  # The next read will show that the worker has gone.

    def receive(self) -> bool:
        """Read what has arrived into the buffer. Return False if nothing had."""
        try:
            self.hung_up = not self._incoming.receive()
        except BlockingIOError:
            return False
        except OSError:
            self.hung_up = True
        return not self.hung_up

    def frames(self) -> list[Frame]:
        """Take the frames that have arrived whole."""
        return self._incoming.take()

    def close(self) -> None:
        if self.socket.fileno() >= 0:
            self.socket.close()
            self._page.release()
            self._memory.close()
            os.close(self._tokens_out)
            os.close(self._tokens_in)

    def _frames_for(self, attempts: list[Attempt]) -> list[Data]:
        """Assign attempts to this worker. Return their RUN frames, after any environment or action that it lacks."""
        last = len(attempts) - 1
        parts: list[Data] = []
        for position, attempt in enumerate(attempts):
            attempt.worker, attempt.queued, definition = self, False, attempt.definition
            if attempt.environment is not self._environment:
                self._environment = attempt.environment
                parts += frame_parts(protocol.ENVIRONMENT, 0, attempt.environment.encoded)
            action = definition.number
            if action not in self.known_actions:
                self.known_actions.add(action)
                parts += frame_parts(protocol.DEFINE, action, definition)
            is_stored, timeout = attempt.log is not None, attempt.timeout
            if attempt.only_loads:
                attempt.only_loads, timeout = False, 0
            request = attempt.request
            parts += (  # The body is in parts, so that a large request is not copied.
                HEADER.pack(RUN_HEADER.size + len(request), protocol.RUN, attempt.number),
                RUN_HEADER.pack(action, timeout, attempt.deadline, position > 0, position < last, is_stored),
            )
            if isinstance(request, bytes):
                parts.append(request)
            else:
                parts += request.pieces
        return parts if len(attempts[0].request) > ONE_WRITE else [b"".join(parts)]


class SyncWorker(Worker):
    """A worker that runs one attempt at a time."""

    def __init__(self, level: int, fork: Fork, settings: bytes) -> None:
        super().__init__(level, fork, settings)
        self.attempts: deque[Attempt] = deque()
        """Those that were sent and not yet answered. The first is running, or about to."""
        self.killed_for: tuple[Attempt, TutelaError] | None = None
        """The attempt that the worker is being killed for, and the error that it gets once the worker is dead."""
        self.memory_monitor: MemoryMonitor | None = None
        """Set while its attempt has a memory limit."""
        self._poller = SpinPoller(self.socket)
        self._answered_at = -math.inf

    def is_busy(self) -> bool:
        return bool(self.attempts)

    def give(self, attempts: list[Attempt]) -> None:
        """Send attempts to this idle worker. All but the first can still be taken back."""
        self.attempts.extend(attempts)
        if len(attempts) > 1:
            os.write(self._tokens_in, bytes(len(attempts) - 1))
        self.unsent.extend(self._frames_for(attempts))
        self.since = time.monotonic()  # The write above may have waited for the GIL, which is no stall of the worker.
        self.flush()

    def take_back(self) -> list[Attempt]:
        """Read the remaining start tokens, and return the queued attempts that the worker will now never start."""
        try:
            count = len(os.read(self._tokens_out, 4096)) if len(self.attempts) > 1 else 0
        except BlockingIOError:
            count = 0
        return [self.attempts.pop() for _ in range(count)][::-1]

    def answer_within(self, timeout: float) -> bool:
        """Wait for the value of the only attempt.

        Return False if it is late or anything else comes. The pool's thread must then take the worker over.
        """
        if self.unsent or not self._incoming.is_empty():
            return False
        attempt = self.attempts[0]
        # After a pause the worker is asleep, and spinning until it has woken would cost more than a small call does.
        is_awake = self.since - self._answered_at < protocol.SPIN or attempt.log is not None
        spin = protocol.QUICK if attempt.action._spec.quick and (is_awake or len(attempt.request) > SMALL) else 0
        if not self._poller.wait(timeout, spin=spin) or not self.receive():
            return False
        received = self._incoming.received
        frame = sole_frame(received)
        if frame is None and len(received) > SMALL and self._poller.wait(0, spin=spin) and self.receive():
            frame = sole_frame(received)  # The system delivers a longer answer in more than one piece.
        if frame is None or frame[0] not in protocol.VALUES:
            return False
        self.attempts.pop().set_reply(frame[0], frame[2], began=True)
        received.clear()
        self._answered_at = time.monotonic()
        return True

    def has_begun_any(self) -> bool:
        """Return True once the worker has begun any action."""
        return bool(self._page[protocol.BEGAN])

    def has_taken(self, attempt: Attempt) -> bool:
        """Return True if this is the last attempt that the worker read."""
        return bool(self._page[protocol.TAKEN] == attempt.number)

    def began_at(self, attempt: Attempt) -> float | None:
        """Return when the attempt's action began, if it is the last that did."""
        return self._page[protocol.BEGAN_AT] if self._page[protocol.BEGAN] == attempt.number else None

    def last_began_at(self) -> float:
        """Return when the worker last began an action, or 0."""
        return self._page[protocol.BEGAN_AT]

    def in_action_since(self) -> float | None:
        """Return when the running action began, if any. This is right even if the host is behind with the answers."""
        page = self._page
        return None if page[protocol.BEGAN] == page[protocol.ENDED] else page[protocol.BEGAN_AT]
