"""What the host does for an actor's process.

A thread of its own reads the requests. Each is carried out on a dispatcher thread, as the actor's deputy, so it may
block just as it would have in a handler.
"""

from __future__ import annotations

import contextlib
import functools
import threading
import weakref
from collections.abc import Callable
from typing import Any

from tutela.actors.actor import Actor
from tutela.actors.future import Future
from tutela.actors.proxy import Proxy
from tutela.actors.ref import ActorRef
from tutela.actors.thread_context import thread
from tutela.core.checks import Duration
from tutela.core.codec import PLAIN
from tutela.core.errors import InvalidOutputError
from tutela.exec import protocol as worker
from tutela.exec.call import TOP, Call
from tutela.exec.engine import Engine
from tutela.exec.pool import nested_server
from tutela.exec.pool.output import OutputForwarder
from tutela.isolated import protocol
from tutela.isolated.framed_socket import FramedSocket, PeerClosed
from tutela.isolated.ref_codec import Exports
from tutela.process.pickling import TO_WORKER

_HOLDS_NO_WORKER = TOP._replace(worker_level=-1)
"""A nested call goes one tier above its caller, and an actor's calls belong in the lowest."""


class HostRpcServer:
    def __init__(self, stand_in: Actor, line: FramedSocket, exports: Exports) -> None:
        self._stand_in = stand_in
        self._cell = stand_in.actor_ref._cell
        self._line = line
        self._exports = exports
        self._dispatcher = self._cell.runtime.dispatcher
        self._relay = OutputForwarder(self._dispatcher)
        self._calls: dict[int, Call] = {}
        self._kept: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
        """Futures and timers, by the number of the errand that made them, for as long as they are pending."""

    def start(self) -> None:
        threading.Thread(target=self._read, name=f"tutela-{self._cell.name}-errands", daemon=True).start()

    # The errands, by name. Each gets its own number first.

    def tell(self, _: int, ref: ActorRef[Any], message: Any) -> None:
        ref.tell(message)

    def ask(self, _: int, ref: ActorRef[Any], message: Any, block: bool, timeout: Duration | None) -> Any:
        return ref.ask(message, block=block, timeout=timeout)

    def stop(self, _: int, ref: ActorRef[Any], block: bool, timeout: Duration | None) -> Any:
        return ref.stop(block=block, timeout=timeout)

    def is_alive(self, _: int, ref: ActorRef[Any]) -> bool:
        return ref.is_alive()

    def class_of(self, _: int, ref: ActorRef[Any]) -> type:
        return ref.actor_class

    def attributes(self, _: int, ref: ActorRef[Any]) -> Any:
        return ref.__proxy_attributes__(Proxy(ref))

    def wait(self, _: int, number: int, limit: float | None) -> bool:
        """Waiting here, and not in the process, lets a deadlock be seen."""
        future = self._kept.get(number)
        return future is None or bool(future.wait(limit))

    def stop_self(self, _: int) -> None:
        self._stand_in.stop()

    def spawn(self, _: int, child: Any) -> ActorRef[Any]:
        return self._stand_in.spawn(child)

    def watch(self, _: int, ref: ActorRef[Any]) -> None:
        self._stand_in.watch(ref)

    def schedule(self, number: int, delay: Duration, message: Any) -> int:
        if self._cell.actor is self._stand_in:
            self._kept[number] = self._stand_in.schedule(delay, message)
        return number

    def unschedule(self, _: int, number: int) -> None:
        if (delayed := self._kept.get(number)) is not None:
            delayed.cancel()

    def flush(self, _: int) -> None:
        self._relay.drained().get()

    def _read(self) -> None:
        with contextlib.closing(self._line), contextlib.suppress(EOFError):
            while True:
                kind, number, body = self._line.receive()
                if kind in (protocol.ERRAND, protocol.ERRAND_IN_TURN):
                    self._dispatcher.execute(functools.partial(self._carry_out, kind, number, body))
                elif kind == worker.CALL:
                    self._run_action(number, body)
                elif kind == worker.CANCEL_CALL:
                    if (call := self._calls.get(number)) is not None:
                        call.cancel("", PLAIN.decode(body))
                else:
                    self._relay.pass_on(kind, body)
                    if self._relay.is_full():
                        self._relay.drained().get()

    def _carry_out(self, kind: int, number: int, body: bytes) -> None:
        def errand() -> Any:
            name, *arguments = TO_WORKER.decode(body)
            return getattr(self, name)(number, *arguments)

        this_thread, cell = thread.context, self._cell
        outer = this_thread.cell, this_thread.acting_for
        in_turn = kind == protocol.ERRAND_IN_TURN and cell.actor is self._stand_in
        this_thread.cell, this_thread.acting_for = cell, cell if in_turn else None
        try:
            self._answer(number, errand)
        finally:
            this_thread.cell, this_thread.acting_for = outer

    def _answer(self, number: int, outcome: Callable[[], Any]) -> None:
        try:
            value = outcome()
            if isinstance(value, Future) and number not in self._kept:
                self._answer_later(number, value)
                return
            kind, body = protocol.VALUE, self._exports.encode(value, "reply", "a reply", InvalidOutputError)
        except Exception as error:
            kind, body = protocol.ERROR, protocol.pack_error(TO_WORKER, error)
        self._send(kind, number, body)

    def _answer_later(self, number: int, future: Future[Any]) -> None:
        self._kept[number] = future
        self._send(protocol.PENDING, number, b"")
        future.add_done_callback(lambda _: self._dispatcher.execute(lambda: self._answer(number, future.get)))

    def _run_action(self, number: int, body: bytes) -> None:
        def answer(done: Future[Any]) -> None:
            del self._calls[number]
            kind, encoded = done.get()
            self._send(kind, number, encoded)

        cell = self._cell
        if cell.actor is self._stand_in:
            call = self._calls[number] = Call(cell.runtime.service(Engine), _HOLDS_NO_WORKER, cell, "task")
            started = call.start(nested_server.serve(call, body))
            started.add_done_callback(lambda done: self._dispatcher.execute(lambda: answer(done)))

    def _send(self, kind: int, number: int, body: bytes) -> None:
        with contextlib.suppress(PeerClosed):  # the stand-in hears of the death
            self._line.send(kind, number, body)
