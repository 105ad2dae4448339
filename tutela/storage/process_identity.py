"""The identity of a lease's holder, in enough detail for another process on its machine to see that it has died."""

from __future__ import annotations

import functools
import os
import socket
import sys
from pathlib import Path
from typing import NamedTuple

import psutil

from tutela.core.codec import PLAIN, CodecError

_ZOMBIE = -1.0
"""The start time given for a process that has exited but has not been reaped. No live process has it."""


class ProcessIdentity(NamedTuple):
    """One process. It is stored as a list, so the order of the fields is part of the stored format."""

    hostname: str
    machine: str
    """The boot id and the pid namespace. Pids can be compared only between processes for which this is equal."""
    pid: int
    started: float
    """The start time, which on Linux tells this process from a later one with the same pid."""
    wakeup_name: str
    """The name of the process's `WakeupSocket`."""
    node_id: str = ""
    """The id of the process in a cluster, which stays the same across leases. It is empty outside a cluster."""

    def encode(self) -> bytes:
        return PLAIN.encode(list(self))

    @classmethod
    def decode(cls, encoded: bytes) -> ProcessIdentity:
        """Decode an identity, and ignore fields that a newer version added.

        Unreadable data gives a process on an unknown machine, whose lease ends only by expiring.
        """
        try:
            return cls(*PLAIN.decode(encoded)[: len(cls._fields)])
        except (CodecError, TypeError, KeyError):
            return cls("an unknown machine", "", 0, 0, "")

    def is_on_this_machine(self) -> bool:
        """Return True if this process can see whether that one is running."""
        return self.machine == _machine()

    def is_known_dead(self) -> bool:
        """Return True only if the process was on this machine and has certainly ended."""
        if not self.is_on_this_machine():
            return False
        if not _has_procfs():
            # The start time is no evidence here: on macOS, psutil shifts it when the clock is stepped. If the pid has
            # been used again, the lease ends by expiring. Nor is `os.kill` a probe on Windows, where 0 means Ctrl-C.
            return not psutil.pid_exists(self.pid) or _start_time(self.pid) == _ZOMBIE
        try:
            os.kill(self.pid, 0)  # This finds another user's process even if /proc hides it.
        except ProcessLookupError:
            return True
        except PermissionError:
            pass
        return _start_time(self.pid) not in (None, self.started)


def this_process(wakeup_name: str, node_id: str = "") -> ProcessIdentity:
    """Return the identity of the current process."""
    pid = os.getpid()
    return ProcessIdentity(socket.gethostname(), _machine(), pid, _start_time(pid) or 0, wakeup_name, node_id)


@functools.cache
def _machine() -> str:
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip() + os.readlink("/proc/self/ns/pid")
    except OSError:
        return socket.gethostname()


def _has_procfs() -> bool:
    return sys.platform == "linux" and os.path.exists("/proc/self/stat")


def _start_time(pid: int) -> float | None:
    """Return when a process started, `_ZOMBIE` if it has exited, or None if that cannot be read.

    On Linux the time counts from the boot, so setting the clock does not change it.
    """
    try:
        if _has_procfs():
            fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
            return _ZOMBIE if fields[0] in (b"Z", b"X") else float(fields[19])
        process = psutil.Process(pid)
        return _ZOMBIE if process.status() == psutil.STATUS_ZOMBIE else process.create_time()
    except (OSError, psutil.Error):
        return None
