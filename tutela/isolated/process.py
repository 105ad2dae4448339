"""The host's end of one incarnation's process. Whoever holds the cell's turn talks to it; any thread may end it."""

from __future__ import annotations

import socket
import time
from collections.abc import Callable
from typing import Any

from tutela.actors.future import Future
from tutela.actors.thread_context import thread
from tutela.core.errors import TutelaError
from tutela.exec.protocol import QUICK
from tutela.isolated import protocol
from tutela.isolated.framed_socket import FramedSocket
from tutela.isolated.process_manager import ProcessManager


class ActorProcess:
    def __init__(self, keeper: ProcessManager, on_exit: Callable[[], object]) -> None:
        self._keeper = keeper
        self._number = 0
        self._sent_at = 0.0
        self._quick = False
        turns, their_turns = socket.socketpair()
        with their_turns:
            try:
                errands, their_errands = socket.socketpair()
            except BaseException:
                turns.close()
                raise
            self._turns, self.rpc_socket = FramedSocket(turns), FramedSocket(errands)
            with their_errands:
                try:
                    self._forked = keeper.fork([their_turns.fileno(), their_errands.fileno()])
                except BaseException:
                    self._turns.close()
                    self.rpc_socket.close()
                    raise

        def exited(_: object) -> None:
            # A process that the host has forked may hold the other ends, so end of file may never come.
            self._turns.hang_up()
            self.rpc_socket.hang_up()
            on_exit()

        self._forked.exited.add_done_callback(exited)

    @property
    def pid(self) -> int | None:
        return None if self._forked.exited.done() else self._forked.pid

    def send(self, kind: int, body: bytes) -> None:
        self._number += 1
        self._sent_at = time.monotonic()
        self._turns.send(kind, self._number, body)

    def answer(self) -> tuple[int, bytes]:
        """To the last thing sent. Raises EOFError if the process goes first."""
        this_thread = thread.context
        if this_thread.dispatcher is not None:
            this_thread.dispatcher.step_aside(this_thread)
        while True:
            kind, number, body = self._turns.receive(soon=self._quick)
            if number == self._number:  # an earlier one's asker was interrupted
                self._quick = time.monotonic() - self._sent_at < QUICK
                return kind, body

    def value_within(self, patience: float) -> bytes | None:
        """None if anything else comes, or nothing: that is left for `answer`."""
        body = self._turns.take(protocol.VALUE, self._number, patience, soon=self._quick)
        self._quick = time.monotonic() - self._sent_at < QUICK
        return body

    def death(self, who: str) -> TutelaError:
        """Once it has hung up: make sure that it is dead, and say how it ended."""
        self._keeper.kill(self._forked)
        self._forked.exited.wait(None)
        return self._forked.death(who)

    def end_with_owner(self) -> Future[Any]:
        self._keeper.kill(self._forked)
        self._forked.exited.add_done_callback(lambda _: self._turns.close())
        return self._forked.exited
