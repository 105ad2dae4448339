"""Handles Ctrl-C and SIGTERM: the first asks for an orderly close, and the second kills.

The handlers run on the main thread.
"""

from __future__ import annotations

import contextlib
import os
import signal
import time
from typing import Any, NoReturn, Self

import psutil

from tutela.process.killing import kill_tree

CLOSE_TIMEOUT = 5
CLOSING = f"closing within {CLOSE_TIMEOUT} seconds; interrupt again to kill"
POLL_INTERVAL = 0.05
"""Seconds between checks for an interrupt."""


class Interrupted(Exception):
    """Raised by `Interrupts.check`. Unlike KeyboardInterrupt, it cannot arrive while a lock is held."""


class Interrupts:
    """A context manager that installs the signal handlers, and records whether a signal has arrived."""

    def __init__(self) -> None:
        self.exit_code = 0
        """0 until a signal arrives, and then the exit code that a shell reports for that signal."""
        self._previous: dict[int, Any] = {}

    def check(self) -> None:
        """Raise Interrupted if a signal has arrived."""
        if self.exit_code:
            raise Interrupted

    def wait(self) -> NoReturn:
        """Block until a signal arrives, then raise Interrupted."""
        while True:
            self.check()
            time.sleep(POLL_INTERVAL)

    def __enter__(self) -> Self:
        self._previous = {number: signal.signal(number, self._handle) for number in (signal.SIGINT, signal.SIGTERM)}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)

    def _handle(self, number: int, _: object) -> None:
        """Record the first signal. On the second, kill this process's descendants and exit at once."""
        if not self.exit_code:
            self.exit_code = 128 + number
            return
        try:
            for child in psutil.Process().children():
                with contextlib.suppress(psutil.Error):
                    kill_tree(child)
            os.write(2, b"\ntutela: killed\n")
        finally:
            os._exit(128 + number)
