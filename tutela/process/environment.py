"""The host's import path, directory, environment and log levels, which workers follow from call to call."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import importlib
import logging
import os
import sys
import time
from typing import Any

from tutela.core.codec import PLAIN

# Both are private, and both make the check on each call a microsecond instead of a hundred. `logging` empties its
# cache whenever any level changes, so an entry of our own shows that none has.
_environment: dict[Any, Any] = os.environ._data  # type: ignore[attr-defined]
_level_cache: dict[int, bool] = logging.root._cache  # type: ignore[attr-defined]
_MARKER_LEVEL = 7919

# `os.getcwd` lets go of the interpreter, so a loop that submits would change places with the pool's thread at each
# task. This does not, which also makes one buffer enough.
_getcwd = ctypes.PyDLL(None).getcwd if sys.platform != "win32" else None
_path_buffer = ctypes.create_string_buffer(4096)
if _getcwd is not None:
    _getcwd.restype = ctypes.c_char_p


class EnvironmentSnapshot:
    def __init__(self) -> None:
        logging.root.isEnabledFor(_MARKER_LEVEL)
        self._path = list(sys.path)
        self._directory = _directory()
        self._environment = dict(_environment)
        loggers = {"": logging.root, **logging.root.manager.loggerDict}
        self._levels = {
            name: getattr(each, "level", 0) for name, each in loggers.items() if getattr(each, "level", 0) or not name
        }

    def still_hold(self) -> bool:
        return (
            _MARKER_LEVEL in _level_cache
            and sys.path == self._path
            and _environment == self._environment
            and _directory() == self._directory
        )

    @functools.cached_property
    def encoded(self) -> bytes:
        path = [entry for entry in self._path if type(entry) is str]
        levels = {name: int(level) for name, level in self._levels.items()}
        return PLAIN.encode([path, self._directory, self._environment, levels])


_latest: EnvironmentSnapshot | None = None


def current() -> EnvironmentSnapshot:
    global _latest
    if _latest is None or not _latest.still_hold():
        _latest = EnvironmentSnapshot()
    return _latest


def adopt(encoded: bytes) -> EnvironmentSnapshot:
    """In a worker: become like the host."""
    sys.path[:], directory, environment, levels = PLAIN.decode(encoded)
    with contextlib.suppress(OSError):
        os.chdir(directory)
    for name in os.environb.keys() - environment.keys():
        del os.environb[name]
    os.environb.update({name: value for name, value in environment.items() if os.environb.get(name) != value})
    time.tzset()
    importlib.invalidate_caches()
    for name in {"", *levels, *logging.root.manager.loggerDict}:
        if name in levels or name in _levelled:
            logging.getLogger(name).setLevel(levels.get(name, logging.NOTSET))
    _levelled.update(levels)
    return EnvironmentSnapshot()


_levelled: set[str] = set()


def _directory() -> bytes:
    """Empty if it has been removed."""
    if _getcwd is not None and (found := _getcwd(_path_buffer, len(_path_buffer))):
        return found  # type: ignore[no-any-return]
    try:
        return os.getcwdb()
    except OSError:
        return b""
