"""Reads from a file, a pipe or a terminal without waiting longer than a caller wants, on any platform.

The caller's thread owns a `Reader`. Where a read needs a thread of its own, that thread only fills `_arrived`.
"""

from __future__ import annotations

import io
import os
import queue
import select
import stat
import threading


class Reader:
    """An open file. On Windows `select` takes only sockets, so there a thread waits for a pipe or a terminal."""

    def __init__(self, file: io.FileIO, chunk: int) -> None:
        self._chunk = chunk
        self._file = file
        self._is_regular = stat.S_ISREG(os.fstat(file.fileno()).st_mode)
        self._can_select = True
        self._arrived: queue.SimpleQueue[bytes | OSError] = queue.SimpleQueue()
        self._is_reading = False

    def read(self, timeout: float) -> bytes | None:
        """Return the next bytes, which are empty at the end, or None if nothing arrives in time."""
        if not self._is_regular:
            try:
                if self._can_select and not select.select([self._file], [], [], timeout)[0]:
                    return None
            except OSError:
                self._can_select = False
            if not self._can_select:
                return self._read_on_thread(timeout)
        return os.read(self._file.fileno(), self._chunk)

    def close(self) -> None:
        if not self._is_reading:  # On Windows, closing would wait for the read. The thread's reference keeps it open.
            self._file.close()

    def _read_on_thread(self, timeout: float) -> bytes | None:
        if not self._is_reading:
            self._is_reading = True
            threading.Thread(target=self._read_once, name="tutela-signal-reader", daemon=True).start()
        try:
            piece = self._arrived.get(timeout=timeout)
        except queue.Empty:
            return None
        self._is_reading = False
        if isinstance(piece, OSError):
            raise piece
        return piece

    def _read_once(self) -> None:
        try:
            self._arrived.put(os.read(self._file.fileno(), self._chunk))
        except OSError as error:
            self._arrived.put(error)
