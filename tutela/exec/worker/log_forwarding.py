"""The child's side of log forwarding: a handler that sends records to the host, and keeping the way to it open."""

from __future__ import annotations

import contextlib
import logging
import sys
from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING, Any

from tutela.exec import log_records, loguru_records, protocol

if TYPE_CHECKING:
    from tutela.exec.worker.channel import Channel

_root, _manager = logging.root, logging.root.manager


class _Forwarder(logging.Handler):
    """A handler that sends each record to the host."""

    def __init__(self, channel: Channel) -> None:
        super().__init__()
        self._channel = channel

    def emit(self, record: logging.LogRecord) -> None:
        try:
            if self._channel.open:
                self._channel.send(protocol.LOG, 0, log_records.encode(record))
            else:
                print(self.format(record), file=sys.stderr)
        except Exception:
            self.handleError(record)


class LogForwarding:
    """Replaces this process's log handlers with one that sends each record to the host. The main thread uses it."""

    def __init__(self, channel: Channel) -> None:
        self._forwarder = _Forwarder(channel)
        self._loguru = loguru_records.LoguruForwarding(self._forwarder)
        self._loguru.take_over(loguru_records.sinks())
        _drop_handlers(_handlers())
        _root.addHandler(self._forwarder)
        self.keep()

    def keep(self) -> None:
        """Make the present configuration the one that `restore` puts back."""
        self._kept = {logger: _settings_of(logger) for logger in _loggers()}
        self._disabled_up_to = _manager.disable
        self._note()

    def restore(self) -> None:
        """Undo whatever an action did that would keep later records from the host, or send them all elsewhere.

        A handler that it added to a named logger stays, as a module's state does. So do the new loggers of a library
        that it imported.
        """
        self._loguru.restore()
        if (
            self._watched == self._seen
            and list(_manager.loggerDict.values()) == self._entries
            and len(sys.modules) == len(self._modules)
            and _manager.disable == self._disabled_up_to
        ):
            return
        imported = sys.modules.copy().keys() - self._modules
        imported_a_library = any(name.partition(".")[0] not in sys.stdlib_module_names for name in imported)
        if _manager.disable != self._disabled_up_to:
            logging.disable(self._disabled_up_to)
        self._forwarder.setLevel(logging.NOTSET)
        self._forwarder.filters.clear()
        _root.handlers = list(self._kept[_root]["handlers"])
        for logger in _loggers():
            if imported_a_library and logger not in self._kept:
                self._kept[logger] = _settings_of(logger)
            self._reopen(logger)
        self._note()

    def reattach(self) -> None:
        """Forward records again, without disturbing the configuration of an action that is still running."""
        if self._forwarder not in _root.handlers:
            _root.addHandler(self._forwarder)

    @contextlib.contextmanager
    def importing(self) -> Iterator[None]:
        """Drop the handlers that the block adds.

        The host has imported the same module and has the same handlers, so each record would be written twice.
        """
        before, sinks = _handlers(), loguru_records.sinks()
        try:
            yield
        finally:
            _drop_handlers(_handlers() - before)
            self._loguru.take_over(loguru_records.sinks().keys() - sinks)
            _root.handlers += [each for each in self._kept[_root]["handlers"] if each not in _root.handlers]
            self.keep()

    @contextlib.contextmanager
    def configuring(self, host_handlers: Collection[str]) -> Iterator[None]:
        """Keep the handlers that the block adds, except those that the host has too.

        `logging.basicConfig` does nothing if the root has a handler, so the forwarder is held elsewhere meanwhile.
        """
        _root.removeHandler(self._forwarder)
        last_resort, logging.lastResort = logging.lastResort, self._forwarder
        try:
            yield
        finally:
            logging.lastResort = last_resort
            self._loguru.take_over([sink for sink, name in loguru_records.sinks().items() if name in host_handlers])
            _drop_handlers({each for name, each in log_records.described_handlers() if name in host_handlers})
            _root.addHandler(self._forwarder)
            self.keep()

    def _reopen(self, logger: logging.Logger) -> None:
        kept = self._kept.get(logger, _DEFAULTS)
        logger.propagate, logger.disabled, logger.filters = kept["propagate"], kept["disabled"], list(kept["filters"])
        inherited = (logger.parent or _root).getEffectiveLevel()
        if logger.level > (kept["level"] or (0 if logger is _root else inherited)):
            logger.setLevel(kept["level"])

    def _note(self) -> None:
        """Copy the loggers' attributes, so that one comparison after each call shows whether any has changed."""
        self._entries = list(_manager.loggerDict.values())
        self._watched = [vars(each) for each in (self._forwarder, _root, *self._entries)]
        self._seen = [
            {name: list(value) if name in _COLLECTIONS else value for name, value in each.items()}
            for each in self._watched
        ]
        self._modules = set(sys.modules)


_COLLECTIONS = ("handlers", "filters")
_DEFAULTS: dict[str, Any] = {"handlers": [], "filters": [], "propagate": True, "disabled": False, "level": 0}


def _settings_of(logger: logging.Logger) -> dict[str, Any]:
    return {name: list(getattr(logger, name)) if name in _COLLECTIONS else getattr(logger, name) for name in _DEFAULTS}


def _loggers() -> list[logging.Logger]:
    """Return every logger, each after its ancestors."""
    named = [each for _, each in sorted(_manager.loggerDict.copy().items()) if isinstance(each, logging.Logger)]
    return [_root, *named]


def _handlers() -> set[logging.Handler]:
    return {handler for logger in _loggers() for handler in logger.handlers}


def _drop_handlers(dropped: set[logging.Handler]) -> None:
    """Remove handlers. A logger that loses one propagates, so that its records reach the host's copy of it."""
    for logger in _loggers():
        if not dropped.isdisjoint(logger.handlers):
            logger.handlers, logger.propagate = [each for each in logger.handlers if each not in dropped], True
