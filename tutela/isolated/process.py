"""The host's handle on the process of one incarnation of an actor.

Only the thread that is running the actor's handler sends to it and reads from it. Any thread may end it.
"""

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
    """A forked process with two sockets: one for the actor's messages, and one for its requests to the host."""

    def __init__(self, manager: ProcessManager, on_exit: Callable[[], object]) -> None:
        self._manager = manager
        self._number = 0
        self._sent_at = 0.0
        self._quick = False
        turns, their_turns = socket.socketpair()
        with their_turns:
            try:
                rpc, their_rpc = socket.socketpair()
            except BaseException:
                turns.close()
                raise
            self._turns, self.rpc_socket = FramedSocket(turns), FramedSocket(rpc)
            with their_rpc:
                try:
                    self._forked = manager.fork([their_turns.fileno(), their_rpc.fileno()])
                except BaseException:
                    self._turns.close()
                    self.rpc_socket.close()
                    raise

        def exited(_: object) -> None:
            # A process that the host has forked may hold the other ends, so end of file may never come.
            self._turns.hang_up()
            self.rpc_socket.hang_up()
            on_exit()

        self._forked.ended.add_done_callback(exited)

    @property
    def pid(self) -> int | None:
        return None if self._forked.ended.done() else self._forked.pid

    def send(self, kind: int, body: bytes) -> None:
        """Send a hook or a message, under the next number."""
        self._number += 1
        self._sent_at = time.monotonic()
        self._turns.send(kind, self._number, body)

    def answer(self) -> tuple[int, bytes]:
        """Wait for the answer to the last `send`. Raise EOFError if the process ends first."""
        this_thread = thread.context
        if this_thread.dispatcher is not None:
            this_thread.dispatcher.step_aside(this_thread)
        while True:
            kind, number, body = self._turns.receive(soon=self._quick)
            if number == self._number:  # An earlier answer is left over if its asker was interrupted.
                self._quick = time.monotonic() - self._sent_at < QUICK
                return kind, body

    def value_within(self, timeout: float) -> bytes | None:
        """Return the encoded value that answers the last `send`, or None if it is late or anything else comes.

        After None, `answer` reads whatever comes.
        """
        body = self._turns.take(protocol.VALUE, self._number, timeout, soon=self._quick)
        self._quick = time.monotonic() - self._sent_at < QUICK
        return body

    def death(self, who: str) -> TutelaError:
        """After the process has hung up, make sure that it is dead, and return the error that says how it ended."""
        self._manager.kill(self._forked)
        self._forked.ended.wait(None)
        return self._forked.death(who)

    def end_with_owner(self) -> Future[Any]:
        """Kill the process. The future is done once it and its descendants are dead."""
        self._manager.kill(self._forked)
        self._forked.ended.add_done_callback(lambda _: self._turns.close())
        return self._forked.ended
