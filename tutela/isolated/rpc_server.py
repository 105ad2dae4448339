"""The host's server for the RPCs of an actor's process.

A thread of its own reads the requests. Each runs on a dispatcher thread on behalf of the actor, so it may block just as
it would in a handler.
"""

from __future__ import annotations

import contextlib
import functools
import threading
import weakref
from collections.abc import Callable
from typing import Any

from tutela.actors import deadlock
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
from tutela.exec.streams import Relay
from tutela.isolated import protocol
from tutela.isolated.framed_socket import FramedSocket, PeerClosed
from tutela.isolated.ref_codec import RefEncoder
from tutela.process.pickling import TO_WORKER

_HOLDS_NO_WORKER = TOP._replace(worker_level=-1)
"""The scope of the actor's calls of actions.

A nested call runs one worker level above its caller. The actor holds no worker, so its calls belong at level 0.
"""


class HostRpcServer:
    """The RPC server of one process. It also forwards the process's output, and runs the actions that it calls."""

    def __init__(self, proxy_actor: Actor, socket: FramedSocket, encoder: RefEncoder) -> None:
        self._proxy_actor = proxy_actor
        self._cell = proxy_actor.actor_ref._cell
        self._socket = socket
        self._encoder = encoder
        self._dispatcher = self._cell.runtime.dispatcher
        self._output = OutputForwarder(self._dispatcher)
        self._calls: dict[int, Call] = {}
        self._pending: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
        """The pending futures and timers, by the number of the RPC that made them."""
        self._awaits: dict[int, list[deadlock.Awaited]] = {}
        """The futures of each `await` that holds up the handler, by the number of the RPC that reported it."""
        self._edges: list[deadlock.Awaited] = []

    def start(self) -> None:
        """Start the reader thread, which ends when the socket closes."""
        threading.Thread(target=self._read, name=f"tutela-{self._cell.name}-rpc", daemon=True).start()

    # `RemoteHost.call` calls these methods by name. The first argument of each is the number of the request.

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
        """Wait for a future on behalf of the handler. Waiting in the host lets it detect a deadlock."""
        future = self._pending.get(number)
        return future is None or bool(future.wait(limit))

    def begin_await(self, number: int, numbers: list[int]) -> int:
        """Record that the handler awaits these futures, or raise if that closes a cycle."""
        futures = [future for each in numbers if (future := self._pending.get(each)) is not None]
        if self._cell.actor is self._proxy_actor:
            self._cell.awaiting = self._edges
            deadlock.begin_await(self._cell, self._edges, futures)
            self._awaits[number] = futures
        return number

    def end_await(self, _: int, number: int) -> None:
        deadlock.end_await(self._edges, self._awaits.pop(number, []))

    def spawn_soon(self, _: int, child: Any) -> Future[ActorRef[Any]]:
        return self._proxy_actor.spawn(child, block=False)

    def stop_self(self, _: int) -> None:
        self._proxy_actor.stop()

    def spawn(self, _: int, child: Any) -> ActorRef[Any]:
        return self._proxy_actor.spawn(child)

    def watch(self, _: int, ref: ActorRef[Any]) -> None:
        self._proxy_actor.watch(ref)

    def schedule(self, number: int, delay: Duration, message: Any) -> int:
        if self._cell.actor is self._proxy_actor:
            self._pending[number] = self._proxy_actor.schedule(delay, message)
        return number

    def unschedule(self, _: int, number: int) -> None:
        if (delayed := self._pending.get(number)) is not None:
            delayed.cancel()

    def flush(self, _: int) -> None:
        self._output.drained().get()

    def _read(self) -> None:
        with contextlib.closing(self._socket), contextlib.suppress(EOFError):
            while True:
                kind, number, body = self._socket.receive()
                if kind in (protocol.RPC, protocol.RPC_IN_TURN):
                    self._dispatcher.execute(functools.partial(self._handle_request, kind, number, body))
                elif kind == worker.CALL:
                    self._run_action(number, body)
                elif kind == worker.CANCEL_CALL:
                    if (call := self._calls.get(number)) is not None:
                        call.cancel("", PLAIN.decode(body))
                else:
                    self._output.pass_on(kind, body)
                    if self._output.is_full():
                        self._output.drained().get()

    def _handle_request(self, kind: int, number: int, body: bytes) -> None:
        """Run one RPC with the actor's cell as the current one, and answer it."""

        def invoke() -> Any:
            name, *arguments = TO_WORKER.decode(body)
            return getattr(self, name)(number, *arguments)

        this_thread, cell = thread.context, self._cell
        outer = this_thread.cell, this_thread.acting_for
        in_turn = kind == protocol.RPC_IN_TURN and cell.actor is self._proxy_actor
        this_thread.cell, this_thread.acting_for = cell, cell if in_turn else None
        try:
            self._answer(number, invoke)
        finally:
            this_thread.cell, this_thread.acting_for = outer

    def _answer(self, number: int, outcome: Callable[[], Any]) -> None:
        """Send what `outcome` returns or raises. A future is answered with PENDING now, and again when it is done."""
        try:
            value = outcome()
            if isinstance(value, Future) and number not in self._pending:
                self._answer_later(number, value)
                return
            kind, body = protocol.VALUE, self._encoder.encode(value, "reply", "a reply", InvalidOutputError)
        except Exception as error:
            kind, body = protocol.ERROR, protocol.pack_error(TO_WORKER, error)
        self._send(kind, number, body)

    def _answer_later(self, number: int, future: Future[Any]) -> None:
        self._pending[number] = future
        self._send(protocol.PENDING, number, b"")
        future.add_done_callback(lambda _: self._dispatcher.execute(lambda: self._answer(number, future.get)))

    def _run_action(self, number: int, body: bytes) -> None:
        """Start an action that the process called, as a task that the actor owns."""

        def answer(done: Future[Any]) -> None:
            del self._calls[number]
            kind, encoded = done.get()
            self._send(kind, number, encoded)

        cell = self._cell
        if cell.actor is self._proxy_actor:
            call = self._calls[number] = Call(cell.runtime.service(Engine), _HOLDS_NO_WORKER, cell, "task")
            in_order = OutputForwarder(self._dispatcher)
            call.sink = Relay(lambda packed: in_order.add(lambda: self._send(worker.NESTED_ITEM, number, packed)))
            started = call.start(nested_server.serve(call, body))
            started.add_done_callback(lambda done: in_order.add(lambda: answer(done)))

    def _send(self, kind: int, number: int, body: bytes) -> None:
        with contextlib.suppress(PeerClosed):  # The proxy actor reports the death.
            self._socket.send(kind, number, body)
