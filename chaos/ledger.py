"""The ledger: one ordered record of events, which every process writes to through a named pipe.

A short write to a pipe is atomic and outlives its writer, and a full disk does not stop it.
"""

from __future__ import annotations

import json
import os
import time
from pathlib import Path
from typing import Any

Entry = dict[str, Any]
Entries = list[Entry]
PIPE, HOST = "CHAOS_LEDGER", "CHAOS_HOST"
"""The names of environment variables, which workers inherit from their host."""


def note(kind: str, **facts: Any) -> None:
    """Record an event from a host or a worker. The facts must fit in 4 KiB."""
    descriptor = os.open(os.environ[PIPE], os.O_WRONLY)
    try:
        os.write(descriptor, json.dumps({"kind": kind, "host": os.environ[HOST], **facts}).encode() + b"\n")
    finally:
        os.close(descriptor)


def of(entries: Entries, kind: str, method: str | None = None) -> Entries:
    """Return the entries of one kind, and optionally of one method."""
    return [each for each in entries if each["kind"] == kind and method in (None, each.get("method"))]


class Ledger:
    """The reading end of the pipe, with the entries so far."""

    def __init__(self, path: Path) -> None:
        os.mkfifo(path)
        self.path = path
        self.descriptor = os.open(path, os.O_RDWR | os.O_NONBLOCK)
        self.entries: list[Entry] = []
        self._rest = b""

    def note(self, kind: str, **facts: Any) -> None:
        self.collect()
        self._add({"kind": kind, **facts})

    def collect(self) -> None:
        try:
            while True:
                *lines, self._rest = (self._rest + os.read(self.descriptor, 65536)).split(b"\n")
                for line in lines:
                    self._add(json.loads(line))
        except BlockingIOError:
            pass

    def close(self) -> None:
        self.collect()
        os.close(self.descriptor)

    def _add(self, entry: Entry) -> None:
        self.entries.append({"at": round(time.time(), 3), **entry})
