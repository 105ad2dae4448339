"""Prints and log records, from a worker to the host's own streams and handlers."""

from __future__ import annotations

import codecs
import contextlib
import io
import logging
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from tutela.actors.future import Future
from tutela.core.codec import PLAIN
from tutela.core.jsonable import jsonable
from tutela.exec.workers import protocol

if TYPE_CHECKING:
    from tutela.actors.dispatcher import Dispatcher
    from tutela.actors.here import Here
    from tutela.exec.workers.channel import Channel

_MAX_BACKLOG = 1000


class _Stream(io.RawIOBase):
    def __init__(self, channel: Channel, kind: int, descriptor: int) -> None:
        self._channel = channel
        self._kind = kind
        self._descriptor = descriptor
        self._decoder = codecs.getincrementaldecoder("utf-8")("replace")

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._descriptor

    def write(self, data: Any) -> int:
        if not self._channel.open:
            return os.write(self._descriptor, data)
        self._channel.send(self._kind, 0, self._decoder.decode(bytes(data)).encode())
        return len(data)


class _Forwarder(logging.Handler):
    def __init__(self, channel: Channel) -> None:
        super().__init__()
        self._channel = channel

    def emit(self, record: logging.LogRecord) -> None:
        try:
            text = self.format(record)  # also fills in the message and the traceback's text
            fields = {**vars(record), "msg": record.message, "args": None, "exc_info": None}
            if self._channel.open:
                self._channel.send(protocol.LOG, 0, PLAIN.encode(jsonable(fields)))
            else:
                print(text, file=sys.stderr)
        except Exception:
            self.handleError(record)


def forward_output(channel: Channel) -> list[io.TextIOWrapper[Any]]:
    """In a worker: send prints and log records to the host. Returns the streams, to flush after each task."""
    streams = [
        io.TextIOWrapper(io.BufferedWriter(_Stream(channel, *which)), "utf-8", "backslashreplace", line_buffering=True)
        for which in ((protocol.STDOUT, 1), (protocol.STDERR, 2))
    ]
    sys.stdout, sys.stderr = streams
    _drop_handlers_except(set())
    logging.root.addHandler(_Forwarder(channel))
    return streams


@contextlib.contextmanager
def without_new_handlers() -> Iterator[None]:
    """Around an import that the host has made too: its handlers will get each record there, and once is enough."""
    before = {handler for logger in _loggers() for handler in logger.handlers}
    forwarders = [handler for handler in logging.root.handlers if isinstance(handler, _Forwarder)]
    try:
        yield
    finally:
        _drop_handlers_except(before)
        for forwarder in forwarders:
            logging.root.addHandler(forwarder)


def _loggers() -> list[logging.Logger]:
    return [
        each for each in (logging.root, *logging.root.manager.loggerDict.values()) if isinstance(each, logging.Logger)
    ]


def _drop_handlers_except(kept: set[logging.Handler]) -> None:
    for logger in _loggers():
        if any(handler not in kept for handler in logger.handlers):
            logger.handlers, logger.propagate = [handler for handler in logger.handlers if handler in kept], True


class Relay:
    """In the host: one job's output, in order. The pool's thread adds to it, and a dispatcher thread writes it."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher = dispatcher
        self._backlog: deque[Callable[[], object]] = deque()
        self._turn = threading.Lock()

    def pass_on(self, kind: int, body: bytes) -> None:
        self._add(lambda: _write(kind, body))

    def is_full(self) -> bool:
        return len(self._backlog) >= _MAX_BACKLOG

    def drained(self) -> Future[None]:
        future: Future[None] = Future()
        self._add(future.set)
        return future

    def run(self, here: Here) -> None:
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
    else:
        stream = sys.stdout if kind == protocol.STDOUT else sys.stderr
        encoding = getattr(stream, "encoding", None) or "utf-8"
        stream.write(body.decode().encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
