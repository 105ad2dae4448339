"""The host and its actors, as an actor's process sees them.

Any thread may make an RPC. A reader thread, which starts at the first one, receives the answers. A third thread
completes the futures that users hold, because their callbacks may make RPCs, which need the reader to be free.
"""

from __future__ import annotations

import itertools
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ClassVar, cast

from tutela.actors.deadlock import Awaited
from tutela.actors.delayed import Delayed
from tutela.actors.future import Future
from tutela.actors.proxy import Attributes, Proxy
from tutela.actors.ref import ActorRef
from tutela.actors.thread_context import ThreadContext, thread
from tutela.core.checks import Duration
from tutela.core.codec import CodecError
from tutela.core.errors import ConfigurationError, InvalidInputError
from tutela.exec import protocol as worker
from tutela.exec.call import TOP
from tutela.exec.worker.channel import Channel
from tutela.exec.worker.nested_client import NestedCallClient
from tutela.isolated import protocol
from tutela.isolated.ref_codec import host_ref
from tutela.process.buffers import Data, Message
from tutela.process.pickling import TO_HOST, unsendable


class _Channel(Channel):
    """The RPC socket. It notes when it has carried output, so that a turn without output skips the flush."""

    printed = False
    """Whether output has been sent since the last flush."""

    def send(self, kind: int, number: int, body: Message) -> None:
        super().send(kind, number, body)
        if kind in worker.OUTPUT:
            self.printed = True


class RemoteHost:
    """The RPC client. Each actor's process has one, in `RemoteHost.current`."""

    current: ClassVar[RemoteHost]
    ref: ActorRef[Any]

    def __init__(self, descriptor: int) -> None:
        self.channel = _Channel(descriptor)
        self.forwarder = NestedCallClient(self.channel)
        self.forwarder.running = TOP
        self._numbers = itertools.count(1)
        self._waiting: dict[int, Future[Any]] = {}
        self._reader: threading.Thread | None = None
        self._starting = threading.Lock()
        self._callbacks = ThreadPoolExecutor(1, "tutela-callbacks")
        self.handler_state = ThreadContext()
        """The state of the loop's thread while it runs a step of a handler."""
        RemoteHost.current = self

    def call(self, name: str, *arguments: object) -> Any:
        """Call the named method of `HostRpcServer`, and wait for its result."""
        if not self.channel.open:
            raise ConfigurationError("a ref does not work in a process that a process actor has forked")
        try:
            body = TO_HOST.encode([name, *arguments])
        except CodecError as error:
            # Encoding each argument alone raises an error whose path starts at the user's value.
            for argument in arguments:
                protocol.encode(TO_HOST, argument, "message", f"what was given to {name}()", InvalidInputError)
            raise unsendable(InvalidInputError, f"what was given to {name}()", error) from None
        self.listen()
        number = next(self._numbers)
        answer = self._waiting[number] = Future()
        self.channel.send(protocol.RPC_IN_TURN if _in_turn() else protocol.RPC, number, body)
        return answer.get()

    def flush(self) -> None:
        """Return once what was printed and logged has reached the host's streams and handlers."""
        if self.channel.printed:
            self.channel.printed = False
            self.call("flush")

    def listen(self) -> None:
        """Start the reader thread, unless it has been started."""
        with self._starting:
            if self._reader is None:
                self._reader = threading.Thread(target=self._read, name="tutela-host-link", daemon=True)
                self._reader.start()

    def begin_await(self, futures: list[Awaited]) -> Callable[[], object] | None:
        """Have the host record that the handler awaits these futures. Return what undoes that."""
        numbers = [each.number for each in futures if isinstance(each, _RemoteFuture) and each.number is not None]
        if not numbers:
            return None
        wait = self.call("begin_await", numbers)
        return lambda: self.call("end_await", wait)

    # `Actor` calls the next five methods in place of its cell's.

    def stop(self) -> None:
        self.call("stop_self")

    def spawn(self, child: Any) -> ActorRef[Any]:
        return cast("ActorRef[Any]", self.call("spawn", child))

    def spawn_soon(self, child: Any) -> Future[ActorRef[Any]]:
        return cast("Future[ActorRef[Any]]", self.call("spawn_soon", child))

    def schedule(self, delay: Duration, message: Any) -> Delayed:
        return _RemoteDelayed(self.call("schedule", delay, message))

    def watch(self, ref: ActorRef[Any]) -> None:
        self.call("watch", ref)

    def _read(self) -> None:
        while True:
            self._handle_answer(*self.channel.next_frame())

    def _handle_answer(self, kind: int, number: int, data: Data) -> None:
        body = bytes(data)
        if kind in worker.NESTED_ANSWERS:
            self.forwarder.answer(kind, number, body)
            return
        answer = self._waiting.pop(number)
        if kind == protocol.PENDING:
            later = self._waiting[number] = _RemoteFuture()
            later.number = number
            answer.try_set(later)
        elif type(answer) is _RemoteFuture:
            self._callbacks.submit(_complete, answer, kind, body)
        else:
            _complete(answer, kind, body)


def _complete(answer: Future[Any], kind: int, body: bytes) -> None:
    """Complete a future with the value or the error in an answer."""
    try:
        outcome = (
            (TO_HOST.decode(body), None) if kind == protocol.VALUE else (None, protocol.unpack_error(TO_HOST, body))
        )
    except Exception as error:
        outcome = None, error
    answer.try_set(*outcome)


def _in_turn() -> bool:
    """Return True on the thread that runs the actor's handlers."""
    return threading.current_thread() is threading.main_thread() or thread.context is RemoteHost.current.handler_state


class _RemoteFuture(Future[Any]):
    """The copy of a future in the host. A handler waits for it through the host, which can detect a deadlock."""

    number: int | None = None
    """The number of the RPC that returned it. It is None for a future that was derived from another, as by `map`."""

    def wait(self, limit: float | None) -> bool:
        if self.number is None or not _in_turn():
            return super().wait(limit)
        return bool(RemoteHost.current.call("wait", self.number, limit)) and super().wait(None)


class _RemoteDelayed(Delayed):
    """The handle of a message that the host has scheduled."""

    def __init__(self, number: int) -> None:
        self._number = number

    def cancel(self) -> None:
        RemoteHost.current.call("unschedule", self._number)


class RemoteRef(ActorRef[Any]):
    """A ref inside an actor's process. It has no cell: its methods are RPCs on the host's ref with the same URN."""

    def __init__(self, urn: str, path: str, name: str) -> None:
        self._urn, self._path, self._name = urn, path, name

    @property
    def _cell(self) -> Any:  # type: ignore[override]
        raise ConfigurationError(
            f"in a process actor, the ref of {self._path!r} offers only tell, ask, stop, is_alive and proxy"
        )

    @property
    def name(self) -> str:
        return self._name

    @property
    def path(self) -> str:
        return self._path

    @property
    def actor_urn(self) -> str:  # type: ignore[override]
        return self._urn

    @property
    def actor_class(self) -> Any:  # type: ignore[override]
        return RemoteHost.current.call("class_of", self)

    def is_alive(self) -> bool:
        return bool(RemoteHost.current.call("is_alive", self))

    def tell(self, message: Any) -> None:
        RemoteHost.current.call("tell", self, message)

    def ask(self, message: Any, *, block: bool = True, timeout: Duration | None = None) -> Any:
        return RemoteHost.current.call("ask", self, message, block, timeout)

    def stop(self, *, block: bool = True, timeout: Duration | None = None) -> Any:
        return RemoteHost.current.call("stop", self, block, timeout)

    def proxy(self) -> Proxy[Any]:
        return Proxy(self)

    def __proxy_attributes__(self, proxy: Proxy[Any]) -> tuple[Attributes, bool]:
        return cast("tuple[Attributes, bool]", RemoteHost.current.call("attributes", self))

    def __reduce__(self) -> tuple[Any, ...]:
        return host_ref, (self._urn, self._path)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RemoteRef) and other._urn == self._urn

    def __hash__(self) -> int:
        return hash(self._urn)

    def __str__(self) -> str:
        return f"{self._path} ({self._urn})"
