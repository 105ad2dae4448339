"""The host's import path, command line, directory, environment and log levels, which workers follow at each call."""

from __future__ import annotations

import contextlib
import ctypes
import dataclasses
import functools
import importlib
import logging
import os
import sys
import time
from collections.abc import Iterator

from tutela.core.codec import PLAIN
from tutela.process import compat, django_setup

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
    """This process's import path, command line, working directory, environment and log levels at one moment."""

    def __init__(self) -> None:
        logging.root.isEnabledFor(_MARKER_LEVEL)
        self.django = b""
        """In the host, what `django_setup.describe` returned."""
        self._path = list(sys.path)
        self._argv = list(sys.argv)
        self._directory = _directory()
        self._environment = dict(_environment)
        self._levels = _log_levels()

    def is_current(self) -> bool:
        """Return True if nothing in the snapshot has changed in this process."""
        return (
            (_log_levels() == self._levels if _level_cache is None else _MARKER_LEVEL in _level_cache)
            and sys.path == self._path
            and sys.argv == self._argv
            and _environment == self._environment
            and _directory() == self._directory
        )

    @functools.cached_property
    def encoded(self) -> bytes:
        path = [entry for entry in self._path if type(entry) is str]
        levels = {name: int(level) for name, level in self._levels.items()}
        return PLAIN.encode([path, self._directory, self._environment, levels, [*map(str, self._argv)], self.django])


_latest: EnvironmentSnapshot | None = None


def current() -> EnvironmentSnapshot:
    """Return a snapshot of this process. It is the same object for as long as nothing changes."""
    global _latest
    django = django_setup.describe() if "django.apps" in sys.modules else b""
    if _latest is None or not _latest.is_current() or _latest.django != django:
        snapshot = EnvironmentSnapshot()
        snapshot.django = django
        _latest = snapshot
    return _latest


def adopt(encoded: bytes) -> bytes:
    """In a child: apply the host's encoded snapshot. Return its description of Django, which is the caller's to use."""
    path, directory, environment, levels, argv, django = PLAIN.decode(encoded)
    sys.path[:], sys.argv[:] = [*_own.path, *path], argv
    directory, levels = _own.directory or directory, {**levels, **_own.levels}
    environment = {name: value for name, value in {**environment, **_own.variables}.items() if value is not None}
    with contextlib.suppress(OSError):
        os.chdir(directory)
    for variable in os.environb.keys() - environment.keys():
        del os.environb[variable]
    os.environb.update({name: value for name, value in environment.items() if os.environb.get(name) != value})
    time.tzset()
    importlib.invalidate_caches()
    for name in {"", *levels, *logging.root.manager.loggerDict}:
        if name in levels or name in _levelled:
            logging.getLogger(name).setLevel(levels.get(name, logging.NOTSET))
    _levelled.update(levels)
    return django  # type: ignore[no-any-return]


@dataclasses.dataclass
class _Overrides:
    """What `worker_init` has changed in a child, which `adopt` lays over the host's snapshot."""

    path: list[str] = dataclasses.field(default_factory=list)
    directory: bytes = b""
    variables: dict[bytes, bytes | None] = dataclasses.field(default_factory=dict)
    """None stands for a variable that was removed."""
    levels: dict[str, int] = dataclasses.field(default_factory=dict)


_own = _Overrides()


@contextlib.contextmanager
def keeping_changes() -> Iterator[None]:
    """In a child: make what the block changes outlast each later `adopt`."""
    path, directory, variables, levels = list(sys.path), _directory(), dict(os.environb), _log_levels()
    yield
    _own.path = [entry for entry in sys.path if entry not in path]
    _own.directory = b"" if _directory() == directory else _directory()
    _own.variables = {name: os.environb.get(name) for name, _ in variables.items() ^ os.environb.items()}
    _own.levels = dict(_log_levels().items() - levels.items())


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
