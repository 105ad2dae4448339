"""The host and its actors, as an actor's process sees them.

Any thread may send an errand. A reader thread, started for the first one, settles the answers. Futures that users
hold are settled by yet another, since their callbacks may send errands.
"""

from __future__ import annotations

import itertools
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ClassVar, cast

from tutela.actors.delayed import Delayed
from tutela.actors.future import Future
from tutela.actors.proxy import Attributes, Proxy
from tutela.actors.ref import ActorRef
from tutela.core.checks import Duration
from tutela.core.codec import CodecError
from tutela.core.errors import ConfigurationError, InvalidInputError
from tutela.exec import protocol as worker
from tutela.exec.call import TOP
from tutela.exec.worker.channel import Channel
from tutela.exec.worker.nested_client import NestedCallClient
from tutela.isolated import protocol
from tutela.isolated.urns import host_ref
from tutela.process.pickling import TO_HOST, unsendable


class _Channel(Channel):
    printed = False
    """Since the host was last known to have passed everything on."""

    def send(self, kind: int, number: int, body: bytes) -> None:
        super().send(kind, number, body)
        if kind in worker.OUTPUT:
            self.printed = True


class RemoteHost:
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
        RemoteHost.current = self

    def errand(self, name: str, *arguments: object) -> Any:
        """Have the host call that method of `HostRpcServer`."""
        if not self.channel.open:
            raise ConfigurationError("a ref does not work in a process that a process actor has forked")
        try:
            body = TO_HOST.encode([name, *arguments])
        except CodecError as error:
            for argument in arguments:  # for a path that starts at the user's value
                protocol.encode(TO_HOST, argument, "message", f"what was given to {name}()", InvalidInputError)
            raise unsendable(InvalidInputError, f"what was given to {name}()", error) from None
        self.listen()
        number = next(self._numbers)
        answer = self._waiting[number] = Future()
        self.channel.send(protocol.ERRAND_IN_TURN if _in_turn() else protocol.ERRAND, number, body)
        return answer.get()

    def flush(self) -> None:
        """Return once what was printed and logged has reached the host's streams and handlers."""
        if self.channel.printed:
            self.channel.printed = False
            self.errand("flush")

    def listen(self) -> None:
        with self._starting:
            if self._reader is None:
                self._reader = threading.Thread(target=self._read, name="tutela-host-link", daemon=True)
                self._reader.start()

    # What `Actor` calls.

    def stop(self) -> None:
        self.errand("stop_self")

    def spawn(self, child: Any) -> ActorRef[Any]:
        return cast("ActorRef[Any]", self.errand("spawn", child))

    def schedule(self, delay: Duration, message: Any) -> Delayed:
        return _RemoteDelayed(self.errand("schedule", delay, message))

    def watch(self, ref: ActorRef[Any]) -> None:
        self.errand("watch", ref)

    def _read(self) -> None:
        while True:
            self._take(*self.channel.next_frame())

    def _take(self, kind: int, number: int, body: bytes) -> None:
        if kind in (worker.ANSWER_VALUE, worker.ANSWER_ERROR):
            self.forwarder.answer(kind, number, body)
            return
        answer = self._waiting.pop(number)
        if kind == protocol.PENDING:
            later = self._waiting[number] = _RemoteFuture()
            later.number = number
            answer.try_set(later)
        elif type(answer) is _RemoteFuture:
            self._callbacks.submit(try_set, answer, kind, body)
        else:
            try_set(answer, kind, body)


def try_set(answer: Future[Any], kind: int, body: bytes) -> None:
    try:
        outcome = (
            (TO_HOST.decode(body), None) if kind == protocol.VALUE else (None, protocol.unpack_error(TO_HOST, body))
        )
    except Exception as error:
        outcome = None, error
    answer.try_set(*outcome)


def _in_turn() -> bool:
    return threading.current_thread() is threading.main_thread()


class _RemoteFuture(Future[Any]):
    number: int | None = None
    """Its errand's. None for one that was derived from another, as by `map`."""

    def wait(self, limit: float | None) -> bool:
        if self.number is None or not _in_turn():
            return super().wait(limit)
        return bool(RemoteHost.current.errand("wait", self.number, limit)) and super().wait(None)


class _RemoteDelayed(Delayed):
    def __init__(self, number: int) -> None:
        self._number = number

    def cancel(self) -> None:
        RemoteHost.current.errand("unschedule", self._number)


class RemoteRef(ActorRef[Any]):
    """A ref with no cell: the host uses its own in this one's place."""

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
        return RemoteHost.current.errand("class_of", self)

    def is_alive(self) -> bool:
        return bool(RemoteHost.current.errand("is_alive", self))

    def tell(self, message: Any) -> None:
        RemoteHost.current.errand("tell", self, message)

    def ask(self, message: Any, *, block: bool = True, timeout: Duration | None = None) -> Any:
        return RemoteHost.current.errand("ask", self, message, block, timeout)

    def stop(self, *, block: bool = True, timeout: Duration | None = None) -> Any:
        return RemoteHost.current.errand("stop", self, block, timeout)

    def proxy(self) -> Proxy[Any]:
        return Proxy(self)

    def __proxy_attributes__(self, proxy: Proxy[Any]) -> tuple[Attributes, bool]:
        return cast("tuple[Attributes, bool]", RemoteHost.current.errand("attributes", self))

    def __reduce__(self) -> tuple[Any, ...]:
        return host_ref, (self._urn, self._path)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RemoteRef) and other._urn == self._urn

    def __hash__(self) -> int:
        return hash(self._urn)

    def __str__(self) -> str:
        return f"{self._path} ({self._urn})"
