"""Prints, log records and spans, from a worker to the host's own streams and handlers."""

from __future__ import annotations

import contextlib
import logging
import sys
import threading
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING

from tutela.actors.future import Future
from tutela.core.codec import PLAIN
from tutela.exec import protocol, spans

if TYPE_CHECKING:
    from tutela.actors.dispatcher import Dispatcher
    from tutela.actors.thread_context import ThreadContext

_MAX_BACKLOG = 1000
_MAX_BACKLOG_BYTES = 2**20


class OutputForwarder:
    """In the host: the output of one job, or of one shared worker, in order.

    The pool's thread adds to it, and a dispatcher thread writes it.
    """

    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher = dispatcher
        self._backlog: deque[Callable[[], object]] = deque()
        self._turn = threading.Lock()
        self._bytes_in = self._bytes_out = 0  # two counts, so that each has one writer

    def pass_on(self, kind: int, body: bytes) -> None:
        def write() -> None:
            self._bytes_out += len(body)
            _write(kind, body)

        self._bytes_in += len(body)
        self._add(write)

    def is_full(self) -> bool:
        return len(self._backlog) >= _MAX_BACKLOG or self._bytes_in - self._bytes_out >= _MAX_BACKLOG_BYTES

    def is_drained(self) -> bool:
        return not self._backlog and not self._turn.locked()

    def drained(self) -> Future[None]:
        future: Future[None] = Future()
        self._add(future.set)
        return future

    def run(self, this_thread: ThreadContext) -> None:
        while self._backlog:
            with contextlib.suppress(Exception):  # a closed stream must not fail the task
                self._backlog.popleft()()
        self._turn.release()
        if self._backlog and self._turn.acquire(False):
            self._dispatcher.submit(self)

    def _add(self, step: Callable[[], object]) -> None:
        self._backlog.append(step)
        if self._turn.acquire(False):
            self._dispatcher.submit(self)


def _write(kind: int, body: bytes) -> None:
    if kind == protocol.LOG:
        record = logging.makeLogRecord(PLAIN.decode(body))
        logger = logging.getLogger(record.name)
        if logger.isEnabledFor(record.levelno):
            logger.handle(record)
    elif kind == protocol.SPAN:
        spans.export(body)
    else:
        stream = sys.stdout if kind == protocol.STDOUT else sys.stderr
        encoding = getattr(stream, "encoding", None) or "utf-8"
        stream.write(body.decode().encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
