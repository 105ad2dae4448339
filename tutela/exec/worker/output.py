"""The child's side of output forwarding: prints and log records become frames. `pool/output.py` writes them out."""

from __future__ import annotations

import codecs
import contextlib
import io
import logging
import os
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from tutela.core.codec import PLAIN
from tutela.core.jsonable import jsonable
from tutela.exec import protocol

if TYPE_CHECKING:
    from tutela.exec.worker.channel import Channel


class _Stream(io.RawIOBase):
    """A raw stream that sends what is written to the host. In an action's fork it writes to the real descriptor."""

    def __init__(self, channel: Channel, kind: int, descriptor: int) -> None:
        self._channel = channel
        self._kind = kind
        self._descriptor = descriptor
        self.name = "<stdout>" if kind == protocol.STDOUT else "<stderr>"
        self._decoder = codecs.getincrementaldecoder("utf-8")("replace")

    def writable(self) -> bool:
        return True

    def close(self) -> None:
        """Stay open, because the next attempt needs the stream too."""

    def fileno(self) -> int:
        return self._descriptor

    def write(self, data: Any) -> int:
        if not self._channel.open:
            return os.write(self._descriptor, data)
        self._channel.send(self._kind, 0, self._decoder.decode(bytes(data)).encode())
        return len(data)


class _LogForwarder(logging.Handler):
    """A handler that sends each record to the host."""

    def __init__(self, channel: Channel) -> None:
        super().__init__()
        self._channel = channel

    def emit(self, record: logging.LogRecord) -> None:
        try:
            text = self.format(record)  # This also sets the record's `message` and `exc_text`.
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
        """Flush the streams, and install new ones if the action closed or replaced them."""
        try:
            sys.stdout.flush()
            sys.stderr.flush()
            if sys.stdout is self._out and sys.stderr is self._err:
                return
        except Exception:
            pass
        self._install()

    def flush(self) -> None:
        with contextlib.suppress(ValueError):  # An action closed one of them.
            self._out.flush()
            self._err.flush()

    def _install(self) -> None:
        # There is no BufferedWriter, which would send a line twice if the action was interrupted just after the send.
        self._out, self._err = sys.stdout, sys.stderr = [
            io.TextIOWrapper(raw, "utf-8", "backslashreplace", line_buffering=True) for raw in self._raw
        ]


def forward_logs(channel: Channel) -> None:
    """Replace this process's log handlers with one that sends each record to the host."""
    _drop_handlers_except(set())
    logging.root.addHandler(_LogForwarder(channel))


@contextlib.contextmanager
def without_new_handlers() -> Iterator[None]:
    """Drop the log handlers that an import adds.

    The host has imported the same module and has the same handlers, so each record would be written twice.
    """
    before = {handler for logger in _loggers() for handler in logger.handlers}
    forwarders = [handler for handler in logging.root.handlers if isinstance(handler, _LogForwarder)]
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
