"""How an execution reaches its run: through a worker's socket, or directly if the function runs in the host."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

from tutela.core.errors import TutelaError
from tutela.exec import failures
from tutela.exec.link import WorkerLink
from tutela.process.pickling import TO_HOST


class Link(Protocol):
    """Its methods are called on the thread of the real loop."""

    def listen(self, take: Callable[[Any], None]) -> None:
        """Pass each message from the run to `take`."""

    def send(self, message: list[Any]) -> None: ...

    def pack(self, value: list[Any]) -> object:
        """Return a copy for the host, which later changes do not reach. Raise CodecError if there can be none."""

    def pack_error(self, error: TutelaError) -> object: ...

    def hold(self) -> None:
        """Note that the function's code has the thread, so that the host knows whom to blame if it never lets go."""

    def release(self) -> None: ...


class LinkFromWorker:
    def __init__(self, link: WorkerLink) -> None:
        self._link = link
        self.hold, self.release = link.hold, link.release

    def listen(self, take: Callable[[Any], None]) -> None:
        self._link.on_message = lambda body: take(TO_HOST.decode(body))

    def send(self, message: list[Any]) -> None:
        self._link.send(TO_HOST.encode(message))

    def pack(self, value: list[Any]) -> bytes:
        return TO_HOST.encode(value)

    def pack_error(self, error: TutelaError) -> bytes:
        return failures.pack(TO_HOST, error)
