"""Who holds a lease, in enough detail for another process on the same machine to see that it has died."""

from __future__ import annotations

import functools
import os
import socket
from pathlib import Path
from typing import NamedTuple

import psutil

from tutela.core.codec import PLAIN, CodecError


class ProcessIdentity(NamedTuple):
    host: str
    machine: str
    """Equal only where pids mean the same: one boot, one pid namespace."""
    pid: int
    started: float
    bell: str
    node_id: str = ""
    """Its place in a cluster, which outlasts the lease."""

    def encode(self) -> bytes:
        return PLAIN.encode(list(self))

    @classmethod
    def decode(cls, encoded: bytes) -> ProcessIdentity:
        try:
            return cls(*PLAIN.decode(encoded)[: len(cls._fields)])
        except (CodecError, TypeError, KeyError):
            return cls("an unknown machine", "", 0, 0, "")

    def is_known_dead(self) -> bool:
        if self.machine != _machine():
            return False
        try:
            os.kill(self.pid, 0)  # the system may hide another user's processes, but not from this
        except ProcessLookupError:
            return True
        except PermissionError:
            pass
        return _started(self.pid) not in (None, self.started)


def this_process(bell: str) -> ProcessIdentity:
    return ProcessIdentity(socket.gethostname(), _machine(), os.getpid(), _started(os.getpid()) or 0, bell)


@functools.cache
def _machine() -> str:
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip() + os.readlink("/proc/self/ns/pid")
    except OSError:
        return socket.gethostname()


def _started(pid: int) -> float | None:
    """None if it cannot be read, and -1 for a zombie. Linux counts from the boot, whatever the clock does."""
    try:
        if os.path.exists("/proc/self/stat"):
            fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
            return -1 if fields[0] in (b"Z", b"X") else float(fields[19])
        process = psutil.Process(pid)
        return -1 if process.status() == psutil.STATUS_ZOMBIE else process.create_time()
    except (OSError, psutil.Error):
        return None
