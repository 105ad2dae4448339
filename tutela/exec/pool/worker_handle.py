"""The host's end of one worker. A worker belongs to whichever thread took it from the idle list."""

from __future__ import annotations

import contextlib
import math
import mmap
import os
import socket
import tempfile
import time
from collections import deque
from typing import TYPE_CHECKING

from tutela.exec import protocol
from tutela.exec.protocol import FRAME, RUN_HEAD, SMALL
from tutela.process.spin_poll import SpinPoller

if TYPE_CHECKING:
    from tutela.core.errors import TutelaError
    from tutela.exec.pool.attempt import Attempt
    from tutela.exec.pool.memory import MemoryMonitor
    from tutela.exec.pool.placement import WorkerGroup
    from tutela.process.spawner import Spawner

_READ_SIZE = 2**16
MAX_KNOWN_ACTIONS = 2000  # a worker keeps each function that it was sent


class Worker:
    def __init__(self, number: int, tier: WorkerGroup, spawner: Spawner, settings: bytes) -> None:
        self.number = number
        self.tier = tier
        self.pid: int | None = None
        self.jobs: deque[Attempt] = deque()
        """Sent and not answered. The first is running, or about to."""
        self.since = time.monotonic()
        """When the first job became the first, or when the worker became idle."""
        self.check_at = math.inf
        self.doomed = False
        self.dead_by = math.inf
        """Once doomed, when the spawner must have reported its death."""
        self.remind_at = math.inf
        self.victim: tuple[Attempt, TutelaError] | None = None
        self.gauge: MemoryMonitor | None = None
        """While its job has a memory limit."""
        self.spent = False
        """It should be replaced once it has no job."""
        self.hung_up = False
        self.exited = False
        self.exit_code: int | None = None
        self.watched_events = 0
        self.known_actions: set[int] = set()
        self.unsent: deque[bytes | memoryview] = deque()
        self._received = bytearray()
        self._surroundings: object = None
        with contextlib.ExitStack() as on_failure, contextlib.ExitStack() as theirs:
            self.socket, their_socket = socket.socketpair()
            theirs.enter_context(their_socket)
            on_failure.enter_context(self.socket)
            self._tickets_out, self._tickets_in = os.pipe()
            on_failure.callback(os.close, self._tickets_out)
            on_failure.callback(os.close, self._tickets_in)
            page_file = _memory_file()
            theirs.callback(os.close, page_file)
            os.ftruncate(page_file, protocol.PAGE_SIZE)
            self._memory = mmap.mmap(page_file, protocol.PAGE_SIZE)
            os.set_blocking(self._tickets_out, False)
            spawner.spawn(number, [their_socket.fileno(), self._tickets_out, page_file])
            on_failure.pop_all()
        self._page = memoryview(self._memory).cast("d")
        self.socket.setblocking(False)
        self._vigil = SpinPoller(self.socket)
        self.send(protocol.SETTINGS, 0, settings)

    def is_busy(self) -> bool:
        return bool(self.jobs)

    def is_spent(self) -> bool:
        return self.spent or len(self.known_actions) > MAX_KNOWN_ACTIONS

    def give(self, jobs: list[Attempt]) -> None:
        """To an idle worker. All but the first can still be taken back."""
        self.since = time.monotonic()
        self.jobs.extend(jobs)
        if len(jobs) > 1:
            os.write(self._tickets_in, bytes(len(jobs) - 1))
        self.unsent.extend(self._frames_for(jobs))
        self.flush()

    def _frames_for(self, jobs: list[Attempt]) -> list[bytes]:
        last = len(jobs) - 1
        parts: list[bytes] = []
        for position, job in enumerate(jobs):
            job.worker, job.queued, definition = self, False, job.definition
            if job.surroundings is not self._surroundings:
                self._surroundings = job.surroundings
                parts += _frame(protocol.SURROUNDINGS, 0, job.surroundings.encoded)
            if definition.number not in self.known_actions:
                self.known_actions.add(definition.number)
                parts += _frame(protocol.DEFINE, definition.number, definition)
            is_stored = job.call.log is not None
            parts += (
                FRAME.pack(RUN_HEAD.size + len(job.request), protocol.RUN, job.number),
                RUN_HEAD.pack(definition.number, job.timeout, job.deadline, position > 0, position < last, is_stored),
                job.request,
            )
        return parts if len(jobs[0].request) > SMALL else [b"".join(parts)]

    def take_back(self) -> list[Attempt]:
        """The queued jobs that the worker will now never start."""
        try:
            count = len(os.read(self._tickets_out, 4096)) if len(self.jobs) > 1 else 0
        except BlockingIOError:
            count = 0
        return [self.jobs.pop() for _ in range(count)][::-1]

    def send(self, kind: int, number: int, body: bytes) -> None:
        self.unsent.extend(_frame(kind, number, body))

    def flush(self) -> None:
        unsent = self.unsent
        try:
            while unsent:
                if len(unsent) > 1 and len(unsent[0]) <= SMALL:
                    self._join_small_parts()
                sent = self.socket.send(unsent[0], protocol.NO_SIGPIPE)
                if sent < len(unsent[0]):
                    unsent[0] = memoryview(unsent[0])[sent:]
                    return
                unsent.popleft()
        except BlockingIOError:
            pass
        except OSError:
            unsent.clear()  # reading will show that it has gone

    def _join_small_parts(self) -> None:
        """After each send, this thread may wait 5 ms to get the interpreter back from a busy one."""
        parts, size = [], 0
        while self.unsent and len(self.unsent[0]) <= SMALL and size < _READ_SIZE:
            parts.append(self.unsent.popleft())
            size += len(parts[-1])
        self.unsent.appendleft(b"".join(parts))

    def receive(self) -> bool:
        """Read what has arrived. False if nothing had."""
        try:
            data = self.socket.recv(_READ_SIZE if len(self._received) < _READ_SIZE else 2**20)
        except BlockingIOError:
            return False
        except OSError:
            data = b""
        self._received += data
        self.hung_up = not data
        return not self.hung_up

    def frames(self) -> list[tuple[int, int, bytes]]:
        """Take those that have arrived whole."""
        frames, taken, size = [], 0, len(self._received)
        with memoryview(self._received) as view:
            while (start := taken + FRAME.size) <= size:
                length, kind, number = FRAME.unpack_from(view, taken)
                if start + length > size:
                    break
                taken = start + length
                frames.append((kind, number, view[start:taken].tobytes()))
        del self._received[:taken]
        return frames

    def answer_within(self, patience: float) -> bool:
        """Wait for the only job's answer. False if anything else comes, or nothing: the pool's thread takes over."""
        if self.unsent or self._received:
            return False
        busily = protocol.QUICK * self.jobs[0].action._spec.quick
        if not self._vigil.wait(patience, busily=busily) or not self.receive():
            return False
        received = self._received
        if len(received) < FRAME.size:
            return False
        length, kind, _ = FRAME.unpack_from(received)
        if kind > protocol.VALUE or len(received) != FRAME.size + length:
            return False
        self.jobs.pop().answered(kind, bytes(received[FRAME.size :]), began=True)
        received.clear()
        return True

    def has_taken(self, job: Attempt) -> bool:
        return bool(self._page[protocol.TAKEN] == job.number)

    def has_taken_any(self) -> bool:
        return bool(self._page[protocol.TAKEN])

    def began_at(self, job: Attempt) -> float | None:
        return self._page[protocol.BEGAN_AT] if self._page[protocol.BEGAN] == job.number else None

    def in_action_since(self) -> float | None:
        """By the worker's own account, which is right even when the host is late in reading its answers."""
        page = self._page
        return None if page[protocol.BEGAN] == page[protocol.ENDED] else page[protocol.BEGAN_AT]

    def close(self) -> None:
        if self.socket.fileno() >= 0:
            self.socket.close()
            self._page.release()
            self._memory.close()
            os.close(self._tickets_out)
            os.close(self._tickets_in)


def _frame(kind: int, number: int, body: bytes) -> tuple[bytes, bytes]:
    return FRAME.pack(len(body), kind, number), body


def _memory_file() -> int:
    if hasattr(os, "memfd_create"):
        return os.memfd_create("tutela-worker")
    with tempfile.TemporaryFile() as file:
        return os.dup(file.fileno())
