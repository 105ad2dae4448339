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

from tutela.core.codec import PLAIN
from tutela.process import compat

# This check runs on every call. `logging` empties its cache whenever any level changes, so finding our marker still in
# the cache shows cheaply that none has. Without the cache, the levels themselves are compared.
_environment = compat.raw_environment()
_level_cache = compat.root_level_cache()
_MARKER_LEVEL = 7919

# `os.getcwd` releases the GIL, so a loop that submits tasks would switch to the pool's thread at each task. A PyDLL
# call keeps the GIL, which also makes one buffer enough.
_getcwd = ctypes.PyDLL(None).getcwd if sys.platform != "win32" else None
_path_buffer = ctypes.create_string_buffer(4096)
if _getcwd is not None:
    _getcwd.restype = ctypes.c_char_p


class EnvironmentSnapshot:
    """This process's import path, working directory, environment and log levels at one moment."""

    def __init__(self) -> None:
        logging.root.isEnabledFor(_MARKER_LEVEL)
        self._path = list(sys.path)
        self._directory = _directory()
        self._environment = dict(_environment)
        self._levels = _log_levels()

    def is_current(self) -> bool:
        """Return True if nothing in the snapshot has changed in this process."""
        return (
            (_log_levels() == self._levels if _level_cache is None else _MARKER_LEVEL in _level_cache)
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
    """Return a snapshot of this process. It is the same object for as long as nothing changes."""
    global _latest
    if _latest is None or not _latest.is_current():
        _latest = EnvironmentSnapshot()
    return _latest


def adopt(encoded: bytes) -> EnvironmentSnapshot:
    """In a child: apply the host's encoded snapshot, and return a snapshot of the result."""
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
"""The loggers whose level the host has set at some time. Levels that only the worker's modules set are left alone."""


def _log_levels() -> dict[str, int]:
    """Return the root's level, under the name "", and that of each logger that has one."""
    loggers = {"": logging.root, **logging.root.manager.loggerDict}
    return {name: getattr(each, "level", 0) for name, each in loggers.items() if getattr(each, "level", 0) or not name}


def _directory() -> bytes:
    """Return the working directory, or empty bytes if it has been removed."""
    if _getcwd is not None and (found := _getcwd(_path_buffer, len(_path_buffer))):
        return found  # type: ignore[no-any-return]
    try:
        return os.getcwdb()
    except OSError:
        return b""
