"""The first code that a host process runs. It imports the app only once the release has been chosen."""

from __future__ import annotations

import ctypes
import importlib
import os
import signal
import sys
from multiprocessing.connection import Connection

_CLONE_NEWNET = 0x40000000


def launch(line: Connection, url: str, planted: list[str], environment: dict[str, str], namespace: int | None) -> None:
    """Serve as a host. `namespace` is the pid of a process whose network namespace to join."""
    # A full disk would cut bytecode files short.
    os.environ |= {**environment, "PYTHONDONTWRITEBYTECODE": "1"}
    sys.dont_write_bytecode = True
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The scenario ends this process.
    if namespace is not None:
        with open(f"/proc/{namespace}/ns/net") as file:
            if ctypes.CDLL(None, use_errno=True).setns(file.fileno(), _CLONE_NEWNET):
                raise OSError(ctypes.get_errno(), "the host could not join its network namespace")
    importlib.import_module("chaos.host").serve(line, url, planted)
