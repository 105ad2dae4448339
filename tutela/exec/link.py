"""A link between a long attempt in an async worker and its call in the host, over which both send messages.

`Pool.send_to` is the host's way to send. A worker's link is used on the thread of its event loop.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from contextvars import ContextVar

from tutela.exec import protocol
from tutela.exec.call import Call


class LinkedCall(Call):
    """A call whose attempt sends it messages."""

    is_resting = False
    """Whether the attempt only waits for a message. Neither a close nor a test's clock waits for it then."""

    def on_message(self, body: bytes) -> None:
        """Take a message. The pool's thread calls this, so it must not block or run users' code."""

    def is_stored_until(self, moment: float) -> bool:
        return self.is_resting


def is_resting(call: Call) -> bool:
    return isinstance(call, LinkedCall) and call.is_resting


class WorkerLink:
    """One attempt's end of the link."""

    __slots__ = ("on_message", "_number", "_send", "_page")

    def __init__(self, number: int, send: Callable[[int, int, bytes], None], page: memoryview[float]) -> None:
        self.on_message: Callable[[bytes], None] | None = None
        self._number = number
        self._send = send
        self._page = page

    def send(self, body: bytes) -> None:
        self._send(protocol.FROM_ATTEMPT, self._number, body)

    def hold(self) -> None:
        """Record in the status page that this attempt's code has the loop's thread from now on."""
        self._page[protocol.HELD_SINCE] = time.monotonic()
        self._page[protocol.HELD_BY] = self._number

    def release(self) -> None:
        self._page[protocol.HELD_BY] = 0


current_link: ContextVar[WorkerLink] = ContextVar("tutela.link")
"""In an async worker: the link of the attempt that is running."""
