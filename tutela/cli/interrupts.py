"""Ctrl-C and SIGTERM: the first asks for an orderly close, the second kills. Handlers run on the main thread."""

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
POLL = 0.05
"""Seconds between looks at whether a signal has come."""


class Interrupted(Exception):
    """Raised by `check`, so that work is left at a point of its own choosing and not in the middle of a lock."""


class Interrupts:
    def __init__(self) -> None:
        self.exit_code = 0
        """What a shell reports for the signal that came, if one has."""
        self._previous: dict[int, Any] = {}

    def check(self) -> None:
        if self.exit_code:
            raise Interrupted

    def wait(self) -> NoReturn:
        while True:
            self.check()
            time.sleep(POLL)

    def __enter__(self) -> Self:
        self._previous = {number: signal.signal(number, self._handle) for number in (signal.SIGINT, signal.SIGTERM)}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)

    def _handle(self, number: int, _: object) -> None:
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
