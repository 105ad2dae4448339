"""The actor that takes a process actor's turns in the host, and its ref. All but the ref runs in the cell's turn."""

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
from tutela.isolated import protocol
from tutela.isolated.framed_socket import PeerClosed
from tutela.isolated.process import ActorProcess
from tutela.isolated.process_manager import ProcessManager
from tutela.isolated.ref_codec import Exports
from tutela.isolated.rpc_server import HostRpcServer
from tutela.process import environment, pickling
from tutela.process.framing import SMALL
from tutela.process.pickling import TO_WORKER, unsendable

_PATIENCE_IN_PLACE = 0.002
"""How long a blocking asker waits on the socket itself, before it leaves that to the dispatcher."""


def allow_process_actors(runtime: Runtime, preload: Sequence[str]) -> None:
    runtime.process_manager = ProcessManager(runtime, preload, ProcessActorProxy)


class ProcessRef(ActorRef[Any]):
    """Encodes each message as it is sent, so that the sender hears of one that cannot be."""

    def __init__(self, cell: Cell) -> None:
        super().__init__(cell)
        self._exports = Exports(cell)
        self._whose = f"a message for actor {cell.path!r}"
        self._reported: Attributes = {}
        """The attributes that the latest incarnation had once it had started."""

    def tell(self, message: Any) -> None:
        super().tell(self._parcel(message))

    def ask(self, message: Any, *, block: bool = True, timeout: Duration | None = None) -> Any:
        cell, parcel, this_thread = self._cell, self._parcel(message), thread.context
        from_outside = block and this_thread.cell is None and this_thread.dispatcher is None
        patient = timeout is None or seconds("timeout", timeout) > 10 * _PATIENCE_IN_PLACE
        if from_outside and patient and len(parcel.encoded) <= SMALL and (reply := _ask_in_place(cell, parcel)):
            return reply.get(timeout=timeout)
        return super().ask(parcel, block=block, timeout=timeout)

    def _parcel(self, message: Any) -> EncodedMessage:
        return EncodedMessage(message, self._exports.encode(message, "message", self._whose, InvalidInputError))

    def __proxy_attributes__(self, proxy: Proxy[Any]) -> tuple[Attributes, bool]:
        return self._reported or introspect_attrs(root=object.__new__(self.actor_class), proxy=proxy), False


def _ask_in_place(cell: Cell, parcel: EncodedMessage) -> Future[Any] | None:
    """Take an idle actor's turn on the asker's thread, which saves two hand-overs: over half of a quick ask's time."""
    if not cell.run_lock.acquire(False):
        return None
    try:
        stand_in = cast("ProcessActorProxy | None", cell.receiver)
        if stand_in is None or cell.mailbox or cell.system_queue or cell.is_dead:
            return None
        return stand_in.ask_in_place(parcel)
    finally:
        cell.run_lock.release()
        if cell.mailbox or cell.system_queue:
            cell.schedule()


class ProcessActorProxy(Actor):
    __tutela_traits__ = ActorTraits(ref_class=ProcessRef)

    def __init__(self, *_args: Any, **_kwargs: Any) -> None:
        self._ref = cast("ProcessRef", self.actor_ref)
        self._cell = self._ref._cell
        self._life = self._cell.generation
        self._process: ActorProcess | None = None
        """None while another process imports the module that spawns it, or each would start the next."""
        self._raised: BaseException | None = None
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
            if current := cell.generation == self._life:
                self._process = cell.process = process
        if not current:
            process.rpc_socket.close()
            process.end_with_owner()
            return
        HostRpcServer(self, process.rpc_socket, self._ref._exports).start()
        try:
            reported = self._exchange(protocol.START, start)
        except EOFError:
            raise process.death(str(cell)) from None
        self._ref._reported = {path: AttrInfo(*kinds) for path, kinds in reported.items()}

    def on_receive(self, message: Any) -> Any:
        cell = self._cell
        if self._process is None:
            raise ConfigurationError(
                f"{cell} was spawned while a worker or a process actor was importing its module, and has no process; "
                "spawn it in a function, or under `if __name__ == '__main__':`"
            )
        if (parcel := message if type(message) is EncodedMessage else self._wrap(message)) is None:
            return DEFERRED_REPLY
        try:
            return self._exchange(protocol.TELL if cell.answering is None else protocol.ASK, parcel.encoded)
        except EOFError as end:
            self._died_with(parcel, end)
            return DEFERRED_REPLY

    def on_stop(self) -> None:
        self._last_hook(protocol.STOP, b"")

    def on_failure(self, kind: Any, error: Any, traceback: Any) -> None:
        """The process still has the original of what it raised."""
        self._last_hook(protocol.FAIL, b"" if error is self._raised else protocol.pack_error(TO_WORKER, error))

    def ask_in_place(self, parcel: EncodedMessage) -> Future[Any] | None:
        """On an outside thread that holds the turn. Anything but a quick value is left to the next turn."""
        if (process := self._process) is None:
            return None
        reply: Future[Any] = Future(self._cell)
        try:
            process.send(protocol.ASK, parcel.encoded)
        except PeerClosed:
            return None
        body = None
        try:
            body = process.value_within(_PATIENCE_IN_PLACE)
        finally:
            if body is None:
                self._cell.system_queue.insert(0, lambda: self._finish_ask(parcel, reply))
        if body is not None:
            reply.try_set(self._outcome(protocol.VALUE, body))
        return reply

    def _finish_ask(self, parcel: EncodedMessage, reply: Future[Any]) -> None:
        cell = self._cell
        with cell.runtime.lock:
            if current := cell.generation == self._life:
                cell.answering = reply
        if not current:
            reply.try_set(None, cell.dead_error("stopped while handling the message"))
            return
        assert self._process is not None
        value, failure = None, None
        try:
            value = self._outcome(*self._process.answer())
        except EOFError as end:
            self._died_with(parcel, end)
            return
        except Exception as error:
            failure = error
        if cell.answering is reply:
            cell.answering = None
        reply.try_set(value, failure)

    def _start_frame(self) -> bytes:
        cell, spec = self._cell, self._cell.spec
        name = spec.actor_class.__name__
        try:
            definition = bytes(pickling.define(name, spec.actor_class))
        except ConfigurationError as error:
            reason = error.message.partition(", but ")[2]
            raise ConfigurationError(
                f"class {name!r} cannot be imported, so it is sent by value, but {reason}"
            ) from None
        whose, encode = f"the arguments of {cell}", self._ref._exports.encode
        args = encode(tuple(spec.args), "args", whose, ConfigurationError)
        kwargs = encode(dict(spec.kwargs), "kwargs", whose, ConfigurationError)
        about = [
            environment.current().encoded,
            cell.runtime.service(Engine).defaults,
            self._ref,
            definition,
            args,
            kwargs,
        ]
        return encode(about, "start", whose, ConfigurationError)

    def _wrap(self, message: Any) -> EncodedMessage | None:
        """For what the runtime itself sends: a signal from the bus, a scheduled message, an `Exited`."""
        try:
            return self._ref._parcel(message)
        except TutelaError as error:
            if type(message) is Exited and isinstance(message.reason, BaseException):
                return self._ref._parcel(Exited(message.ref, TutelaError(summary(message.reason))))
            backpressure.lose(self._cell, message, error)
            return None

    def _exchange(self, kind: int, body: bytes) -> Any:
        assert self._process is not None
        self._process.send(kind, body)
        return self._outcome(*self._process.answer())

    def _outcome(self, kind: int, body: bytes) -> Any:
        this_thread = thread.context
        outer, this_thread.cell = this_thread.cell, self._cell  # a ref in the value belongs to this instance
        try:
            if kind == protocol.VALUE:
                return TO_WORKER.decode(body)
            self._raised = protocol.unpack_error(TO_WORKER, body)
        except CodecError as error:
            raise unsendable(InvalidOutputError, f"the reply of {self._cell}", error) from None
        finally:
            this_thread.cell = outer
        raise self._raised

    def _last_hook(self, kind: int, body: bytes) -> None:
        if self._process is None or self._dead:
            return
        try:
            self._exchange(kind, body)
        except EOFError:
            if self._cell.generation == self._life:  # or it was killed for being late, which has been logged
                raise self._process.death(str(self._cell)) from None

    def _died_with(self, parcel: EncodedMessage, end: EOFError) -> None:
        """A message that the process never read is kept for the next. One that it did may have been the cause."""
        cell = self._cell
        with cell.runtime.lock:
            if isinstance(end, PeerClosed) and cell.generation == self._life and type(parcel.message) is not Exited:
                reply, cell.answering = cell.answering, None
                cell.mailbox.appendleft(parcel if reply is None else Request(parcel, reply))
        self._crash_if_current()

    def _crash_if_current(self) -> None:
        cell = self._cell
        if cell.generation == self._life and self._process is not None:
            self._dead = True
            error = self._process.death(str(cell))
            if cell.generation == self._life:
                lifecycle.crash(cell, self._life, error)
