"""The host's side of output forwarding: a child's prints, log records and spans go to the host's streams and handlers.

The thread that reads the child's socket adds to the backlog. One dispatcher thread at a time, which holds `_writing`,
writes it out, so a slow stream never delays the reader.
"""

from __future__ import annotations

import contextlib
import sys
import threading
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING

from tutela.actors.future import Future
from tutela.exec import log_records, protocol, spans

if TYPE_CHECKING:
    from tutela.actors.dispatcher import Dispatcher
    from tutela.actors.thread_context import ThreadContext

_MAX_BACKLOG = 1000
_MAX_BACKLOG_BYTES = 2**20


class OutputForwarder:
    """Writes out, in order, the output of one attempt, one async worker or one actor's process."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher = dispatcher
        self._backlog: deque[Callable[[], object]] = deque()
        self._writing = threading.Lock()
        self._bytes_in = self._bytes_out = 0  # With two counters, each has one writing thread and needs no lock.

    def pass_on(self, kind: int, body: bytes) -> None:
        """Queue one output frame to be written."""

        def write() -> None:
            self._bytes_out += len(body)
            _write(kind, body)

        self._bytes_in += len(body)
        self.add(write)

    def is_full(self) -> bool:
        """Return True while the reader should stop reading, which makes the child wait."""
        return len(self._backlog) >= _MAX_BACKLOG or self._bytes_in - self._bytes_out >= _MAX_BACKLOG_BYTES

    def is_drained(self) -> bool:
        return not self._backlog and not self._writing.locked()

    def drained(self) -> Future[None]:
        """Return a future that is done once everything queued so far has been written."""
        future: Future[None] = Future()
        self.add(future.set)
        return future

    def run(self, this_thread: ThreadContext) -> None:
        while self._backlog:
            with contextlib.suppress(Exception):  # A closed stream must not fail the task.
                self._backlog.popleft()()
        self._writing.release()
        if self._backlog and self._writing.acquire(False):
            self._dispatcher.submit(self)

    def add(self, write: Callable[[], object]) -> None:
        """Queue a write that may block. It runs after those queued before it."""
        self._backlog.append(write)
        if self._writing.acquire(False):
            self._dispatcher.submit(self)


def _write(kind: int, body: bytes) -> None:
    if kind == protocol.LOG:
        log_records.handle(body)
    elif kind == protocol.SPAN:
        spans.export(body)
    else:
        stream = sys.stdout if kind == protocol.STDOUT else sys.stderr
        encoding = getattr(stream, "encoding", None) or "utf-8"
        stream.write(body.decode().encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
