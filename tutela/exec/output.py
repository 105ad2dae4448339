"""Prints, log records and spans, from a worker to the host's own streams and handlers."""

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
from tutela.exec import protocol, spans

if TYPE_CHECKING:
    from tutela.actors.dispatcher import Dispatcher
    from tutela.actors.thread_context import ThreadContext
    from tutela.exec.worker.channel import Channel

_MAX_BACKLOG = 1000
_MAX_BACKLOG_BYTES = 2**20


class _Stream(io.RawIOBase):
    def __init__(self, channel: Channel, kind: int, descriptor: int) -> None:
        self._channel = channel
        self._kind = kind
        self._descriptor = descriptor
        self.name = "<stdout>" if kind == protocol.STDOUT else "<stderr>"
        self._decoder = codecs.getincrementaldecoder("utf-8")("replace")

    def writable(self) -> bool:
        return True

    def close(self) -> None:
        """The next task needs it too."""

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


class Streams:
    """A worker's `sys.stdout` and `sys.stderr`, which send each line to the host."""

    def __init__(self, channel: Channel) -> None:
        self._raw = _Stream(channel, protocol.STDOUT, 1), _Stream(channel, protocol.STDERR, 2)
        self._install()

    def end_task(self) -> None:
        """Send what is left, and undo whatever the action did to them."""
        try:
            sys.stdout.flush()
            sys.stderr.flush()
            if sys.stdout is self._out and sys.stderr is self._err:
                return
        except Exception:
            pass
        self._install()

    def flush(self) -> None:
        with contextlib.suppress(ValueError):  # an action closed one
            self._out.flush()
            self._err.flush()

    def _install(self) -> None:
        # No buffer in between: it would send a line again if the task was interrupted just after sending it.
        self._out, self._err = sys.stdout, sys.stderr = [
            io.TextIOWrapper(raw, "utf-8", "backslashreplace", line_buffering=True) for raw in self._raw
        ]


def forward_logs(channel: Channel) -> None:
    """In a worker: send log records to the host."""
    _drop_handlers_except(set())
    logging.root.addHandler(_Forwarder(channel))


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
