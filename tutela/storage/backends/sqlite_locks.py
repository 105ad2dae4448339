"""Locks on a SQLite store that last when the program opens and closes the store's files, as it does to copy them.

SQLite uses POSIX locks, and a process loses all of those on a file when it closes any descriptor of that file. Another
process then believes that it is alone: it deletes the live write-ahead log, or writes at the same time. Linux also has
locks that belong to one open file, and they conflict with POSIX locks. This module doubles SQLite's locks with those.

Closing the descriptors used here would drop the locks of the process's other connections. So they are closed only when
nothing in this process uses the store, and until then are kept for reuse. `_registry_lock` guards the two lists.
"""

from __future__ import annotations

import contextlib
import errno
import os
import struct
import sys
import threading
import time

if sys.platform == "linux":
    import fcntl

# These are ranges of bytes, as start and length. The first two are part of SQLite's file format.
_IN_USE = (2**30 + 2, 510)
"""In the database file. A connection that can lock this exclusively deletes the log as it closes."""
_INDEX_IN_USE = (128, 1)
"""In the `-shm` file. A connection that can lock this exclusively empties that file as it opens."""
_WRITING = (1024, 1)
"""In the `-shm` file. SQLite does not use this range, so it only makes Tutela's writers take turns."""
_EVERYTHING = (0, 0)

_registry_lock = threading.Lock()
_held: list[StoreLocks] = []
_released: list[StoreLocks] = []


class StoreLocks:
    """The descriptors through which one connection holds its locks."""

    def __init__(self, path: str) -> None:
        self.path = path
        self._index = os.open(f"{path}-shm", os.O_RDWR)
        self._database = os.open(path, os.O_RDONLY)

    def mark_in_use(self, timeout: float) -> None:
        """Tell other connections that the store is open."""
        _lock(self._database, fcntl.F_RDLCK, _IN_USE, timeout)
        _lock(self._index, fcntl.F_RDLCK, _INDEX_IN_USE, timeout)

    def begin_writing(self, timeout: float) -> None:
        """Wait until no other connection of Tutela's is writing. Raise `TimeoutError` if that takes too long."""
        _lock(self._index, fcntl.F_WRLCK, _WRITING, timeout)

    def end_writing(self) -> None:
        _lock(self._index, fcntl.F_UNLCK, _WRITING)

    def unlock(self) -> None:
        """Drop every lock. Do this before the connection closes, so that the last one can remove the log."""
        if self in _held:  # In a forked child the descriptors are closed, and their numbers may be in use again.
            _lock(self._index, fcntl.F_UNLCK, _EVERYTHING)
            _lock(self._database, fcntl.F_UNLCK, _EVERYTHING)

    def is_current(self) -> bool:
        """Return False if the `-shm` file that was opened has since been deleted."""
        return os.fstat(self._index).st_nlink > 0

    @property
    def descriptors(self) -> tuple[int, int]:
        return self._index, self._database

    def close(self) -> None:
        os.close(self._index)
        os.close(self._database)


def acquire(path: str, timeout: float) -> StoreLocks | None:
    """Mark as in use a store that a connection has open in WAL mode. Return None if the system has no such locks."""
    if sys.platform != "linux" or not hasattr(fcntl, "F_OFD_SETLK"):
        return None
    path = os.path.realpath(path)
    with _registry_lock:
        if locks := next((each for each in _released if each.path == path and each.is_current()), None):
            _released.remove(locks)
        else:
            locks = StoreLocks(path)
        _held.append(locks)
    try:
        locks.mark_in_use(timeout)
    except OSError as error:
        with contextlib.suppress(OSError):
            locks.unlock()
        release(locks)
        if error.errno not in (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP):
            raise
        return None
    return locks


def release(locks: StoreLocks) -> None:
    """Take back the descriptors of a connection that has closed, and close those that no lock depends on."""
    with _registry_lock:
        if locks in _held:
            _held.remove(locks)
            _released.append(locks)
        for unused in [each for each in _released if all(each.path != held.path for held in _held)]:
            if not os.path.exists(f"{unused.path}-shm") or not _is_open_otherwise(unused):
                _released.remove(unused)
                unused.close()


def _is_open_otherwise(locks: StoreLocks) -> bool:
    """Return False only if no descriptor of this process, but those in `_released`, is open on the store's files."""
    try:
        ours = {str(descriptor) for each in _released for descriptor in each.descriptors}
        files = {(status.st_dev, status.st_ino) for status in map(os.fstat, locks.descriptors)}
        checked: set[str] | None = None
        for _ in range(5):  # Other threads open files meanwhile, so the list must be the same after the check.
            if (names := set(os.listdir("/proc/self/fd")) - ours) == checked:
                return False
            for name in (checked := names):
                with contextlib.suppress(FileNotFoundError):
                    status = os.stat(f"/proc/self/fd/{name}")
                    if (status.st_dev, status.st_ino) in files:
                        return True
    except OSError:
        pass
    return True


def _lock(descriptor: int, kind: int, span: tuple[int, int], timeout: float = 0) -> None:
    request = struct.pack("hhqqi4x", kind, os.SEEK_SET, *span, 0)
    deadline, pause = time.monotonic() + timeout, 0.0005
    while True:
        try:
            fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, request)
            return
        except (BlockingIOError, PermissionError):
            if time.monotonic() >= deadline:
                raise TimeoutError("database is locked") from None
        time.sleep(pause)
        pause = min(2 * pause, 0.01)


def _close_in_child() -> None:
    """Close the copies that a fork made, or the child would keep the parent's locks after the parent has died."""
    global _registry_lock
    _registry_lock = threading.Lock()
    for each in (*_held, *_released):
        each.close()
    _held.clear()
    _released.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_in_child)
