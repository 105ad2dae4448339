"""The host's side of a process actor: its ref, and the proxy actor that forwards to the process.

Any thread may use the ref. The proxy runs only on the thread that holds the cell's run lock, which is a dispatcher
thread or, in `_ask_in_place`, the asker's own.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, cast

from tutela.actors import backpressure, lifecycle
from tutela.actors.actor import Actor, Exited
from tutela.actors.cell import ActorTraits, Cell
from tutela.actors.future import Future
from tutela.actors.messages import DEFERRED_REPLY, EncodedMessage, Request
from tutela.actors.proxy import Attributes, Proxy
from tutela.actors.pykka_compat import AttrInfo, introspect_attrs
from tutela.actors.ref import ActorRef
from tutela.actors.runtime import Runtime
from tutela.actors.thread_context import thread
from tutela.core.checks import Duration, seconds
from tutela.core.codec import CodecError
from tutela.core.errors import ConfigurationError, InvalidInputError, InvalidOutputError, TutelaError
from tutela.core.text import summary
from tutela.exec.engine import Engine
from tutela.exec.worker_init import WorkerInit
from tutela.isolated import protocol
from tutela.isolated.framed_socket import PeerClosed
from tutela.isolated.process import ActorProcess
from tutela.isolated.process_manager import ProcessManager
from tutela.isolated.ref_codec import RefEncoder
from tutela.isolated.rpc_client import RemoteRef
from tutela.isolated.rpc_server import HostRpcServer
from tutela.process import environment, pickling
from tutela.process.framing import SMALL
from tutela.process.pickling import TO_WORKER, unsendable

_IN_PLACE_TIMEOUT = 0.002
"""Seconds that a blocking asker waits on the socket itself, before it leaves the wait to the dispatcher."""


def allow_process_actors(runtime: Runtime, preload: Sequence[str]) -> None:
    """Give the runtime a process manager, so that it can start children with `process=True`."""
    runtime.process_manager = ProcessManager(runtime, preload, ProcessActorProxy)


class _SharedState:
    """What a process actor's ref shares with each of its proxies. It lasts across restarts."""

    def __init__(self, cell: Cell) -> None:
        self.encoder = RefEncoder(cell, RemoteRef)
        self.attributes: Attributes = {}
        """The attributes that the actor had after its latest start, for `ActorRef.proxy`."""
        self._description = f"a message for actor {cell.path!r}"

    def encode_message(self, message: Any) -> EncodedMessage:
        """Encode a message for the process, or raise `InvalidInputError`."""
        return EncodedMessage(message, self.encoder.encode(message, "message", self._description, InvalidInputError))


class ProcessRef(ActorRef[Any]):
    """The ref of a process actor. It encodes each message as it is sent, so that the sender gets any encoding error."""

    def __init__(self, cell: Cell) -> None:
        super().__init__(cell)
        self.__tutela_shared__ = _SharedState(cell)

    def tell(self, message: Any) -> None:
        super().tell(self.__tutela_shared__.encode_message(message))

    def ask(self, message: Any, *, block: bool = True, timeout: Duration | None = None) -> Any:
        cell, outgoing, this_thread = self._cell, self.__tutela_shared__.encode_message(message), thread.context
        from_outside = block and this_thread.cell is None and this_thread.dispatcher is None
        has_time = timeout is None or seconds("timeout", timeout) > 10 * _IN_PLACE_TIMEOUT
        if from_outside and has_time and len(outgoing.encoded) <= SMALL and (reply := _ask_in_place(cell, outgoing)):
            return reply.get(timeout=timeout)
        return super().ask(outgoing, block=block, timeout=timeout)

    def __proxy_attributes__(self, proxy: Proxy[Any]) -> tuple[Attributes, bool]:
        reported = self.__tutela_shared__.attributes
        return reported or introspect_attrs(root=object.__new__(self.actor_class), proxy=proxy), False


def _ask_in_place(cell: Cell, outgoing: EncodedMessage) -> Future[Any] | None:
    """Send an ask to an idle actor from the asker's thread. Return None if the ask must go through the mailbox.

    This saves two thread switches, which are over half of the time of a quick ask.
    """
    if not cell.run_lock.acquire(False):
        return None
    try:
        proxy_actor = cast("ProcessActorProxy | None", cell.receiver)
        if proxy_actor is None or cell.mailbox or cell.system_queue or cell.is_dead:
            return None
        return proxy_actor.ask_in_place(outgoing)
    finally:
        cell.run_lock.release()
        if cell.mailbox or cell.system_queue:
            cell.schedule()


class ProcessActorProxy(Actor):
    """The actor that runs in a process actor's cell. Each restart makes a new proxy and a new process."""

    __tutela_traits__ = ActorTraits(ref_class=ProcessRef)

    def __init__(self, *_args: Any, **_kwargs: Any) -> None:
        self._ref = cast("ProcessRef", self.actor_ref)
        self._cell = self._ref._cell
        self._shared = self._ref.__tutela_shared__
        self._generation = self._cell.generation
        self._process: ActorProcess | None = None
        """The actor's process, once it has started.

        It stays None if a worker or a process actor spawns this actor while it imports a module. Otherwise each new
        process would import that module and start another.
        """
        self._raised: BaseException | None = None
        """The latest exception that came from the process."""
        self._dead = False

    def on_start(self) -> None:
        if pickling.importing:
            return
        cell, runtime = self._cell, self._cell.runtime
        start = self._start_frame()
        process = ActorProcess(
            cast("ProcessManager", runtime.process_manager), lambda: cell.notify(self._crash_if_current)
        )
        with runtime.lock:
            if current := cell.generation == self._generation:
                self._process = cell.process = process
        if not current:
            process.rpc_socket.close()
            process.end_with_owner()
            return
        HostRpcServer(self, process.rpc_socket, self._shared.encoder).start()
        try:
            reported = self._exchange(protocol.START, start)
        except EOFError:
            raise process.death(str(cell)) from None
        self._shared.attributes = {path: AttrInfo(*kinds) for path, kinds in reported.items()}

    def on_receive(self, message: Any) -> Any:
        cell = self._cell
        if self._process is None:
            raise ConfigurationError(
                f"{cell} was spawned while a worker or a process actor was importing its module, and has no process; "
                "spawn it in a function, or under `if __name__ == '__main__':`"
            )
        if (outgoing := message if type(message) is EncodedMessage else self._encode_runtime_message(message)) is None:
            return DEFERRED_REPLY
        try:
            return self._exchange(protocol.TELL if cell.answering is None else protocol.ASK, outgoing.encoded)
        except EOFError as end:
            self._handle_death(outgoing, end)
            return DEFERRED_REPLY

    def on_stop(self) -> None:
        self._run_final_hook(protocol.STOP, b"")

    def on_failure(self, kind: Any, error: Any, traceback: Any) -> None:
        """Run `on_failure` in the process. An error that came from there is not sent back, as it has the original."""
        self._run_final_hook(protocol.FAIL, b"" if error is self._raised else protocol.pack_error(TO_WORKER, error))

    def ask_in_place(self, outgoing: EncodedMessage) -> Future[Any] | None:
        """Send an ask from an outside thread that holds the run lock. Return None if it could not be sent.

        If no value arrives within `_IN_PLACE_TIMEOUT`, the cell's next turn waits for the answer and completes the
        future.
        """
        if (process := self._process) is None:
            return None
        reply: Future[Any] = Future(self._cell)
        try:
            process.send(protocol.ASK, outgoing.encoded)
        except PeerClosed:
            return None
        body = None
        try:
            body = process.value_within(_IN_PLACE_TIMEOUT)
        finally:
            if body is None:
                self._cell.system_queue.insert(0, lambda: self._finish_ask(outgoing, reply))
        if body is not None:
            reply.try_set(self._decode_answer(protocol.VALUE, body))
        return reply

    def _finish_ask(self, outgoing: EncodedMessage, reply: Future[Any]) -> None:
        """Wait, in the cell's turn, for the answer to an ask that `ask_in_place` sent."""
        cell = self._cell
        with cell.runtime.lock:
            if current := cell.generation == self._generation:
                cell.answering = reply
        if not current:
            reply.try_set(None, cell.dead_error("stopped while handling the message"))
            return
        assert self._process is not None
        value, failure = None, None
        try:
            value = self._decode_answer(*self._process.answer())
        except EOFError as end:
            self._handle_death(outgoing, end)
            return
        except Exception as error:
            failure = error
        if cell.answering is reply:
            cell.answering = None
        reply.try_set(value, failure)

    def _start_frame(self) -> bytes:
        """Encode what the process needs to build the actor."""
        cell, spec = self._cell, self._cell.spec
        name = spec.actor_class.__name__
        try:
            definition = bytes(pickling.define(name, spec.actor_class))
        except ConfigurationError as error:
            reason = error.message.partition(", but ")[2]
            raise ConfigurationError(
                f"class {name!r} cannot be imported, so it is sent by value, but {reason}"
            ) from None
        description, encode = f"the arguments of {cell}", self._shared.encoder.encode
        args = encode(tuple(spec.args), "args", description, ConfigurationError)
        kwargs = encode(dict(spec.kwargs), "kwargs", description, ConfigurationError)
        fields = [
            environment.current().encoded,
            cell.runtime.service(Engine).defaults._replace(inline=False),  # Its calls must still come to the host.
            cell.runtime.service(WorkerInit).encoded,
            self._ref,
            definition,
            args,
            kwargs,
        ]
        return encode(fields, "start", description, ConfigurationError)

    def _encode_runtime_message(self, message: Any) -> EncodedMessage | None:
        """Encode a message that did not come through the ref: a bus signal, a scheduled message or an `Exited`.

        An `Exited` whose reason cannot be encoded gets a summary of it. Any other such message becomes a dead letter,
        and the result is None.
        """
        try:
            return self._shared.encode_message(message)
        except TutelaError as error:
            if type(message) is Exited and isinstance(message.reason, BaseException):
                return self._shared.encode_message(Exited(message.ref, TutelaError(summary(message.reason))))
            backpressure.lose(self._cell, message, error)
            return None

    def _exchange(self, kind: int, body: bytes) -> Any:
        """Send a request and wait for its answer. Raise `EOFError` if the process dies first."""
        assert self._process is not None
        self._process.send(kind, body)
        return self._decode_answer(*self._process.answer())

    def _decode_answer(self, kind: int, body: bytes) -> Any:
        """Return the value in an answer, or raise the error in it."""
        this_thread = thread.context
        # The cell is made current so that a ref in the value is resolved in this instance.
        outer, this_thread.cell = this_thread.cell, self._cell
        try:
            if kind == protocol.VALUE:
                return TO_WORKER.decode(body)
            self._raised = protocol.unpack_error(TO_WORKER, body)
        except CodecError as error:
            raise unsendable(InvalidOutputError, f"the reply of {self._cell}", error) from None
        finally:
            this_thread.cell = outer
        raise self._raised

    def _run_final_hook(self, kind: int, body: bytes) -> None:
        if self._process is None or self._dead:
            return
        try:
            self._exchange(kind, body)
        except EOFError:
            # If the generation has changed, the process was killed for being late, and that has been logged.
            if self._cell.generation == self._generation:
                raise self._process.death(str(self._cell)) from None

    def _handle_death(self, outgoing: EncodedMessage, end: EOFError) -> None:
        """Crash the actor, because its process died before it answered a message.

        A message that the process never read is kept for the next process. One that it did read is dropped, because it
        may have caused the death.
        """
        cell = self._cell
        with cell.runtime.lock:
            if (
                isinstance(end, PeerClosed)
                and cell.generation == self._generation
                and type(outgoing.message) is not Exited
            ):
                reply, cell.answering = cell.answering, None
                cell.mailbox.appendleft(outgoing if reply is None else Request(outgoing, reply))
        self._crash_if_current()

    def _crash_if_current(self) -> None:
        """Report the death of the process as a crash, unless the cell has already moved on from this proxy."""
        cell = self._cell
        if cell.generation == self._generation and self._process is not None:
            self._dead = True
            error = self._process.death(str(cell))
            if cell.generation == self._generation:
                lifecycle.crash(cell, self._generation, error)
