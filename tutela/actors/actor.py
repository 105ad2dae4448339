"""The class that users subclass to write an actor."""

from __future__ import annotations

import dataclasses
import inspect
import threading
from collections.abc import Mapping, Sequence
from types import CoroutineType, FunctionType
from typing import Any, ClassVar, Literal, NamedTuple, Protocol, Self, overload

import pykka

from tutela.actors import lifecycle, suspending
from tutela.actors.cell import ActorSpec, Cell, CellActor
from tutela.actors.current import current_runtime
from tutela.actors.delayed import Delayed
from tutela.actors.future import Future
from tutela.actors.loop_ref import LoopRef
from tutela.actors.ref import ActorRef
from tutela.actors.runtime import Runtime
from tutela.core.checks import Duration, bad_option, one_of, seconds, whole_number
from tutela.core.errors import ActorDeadError
from tutela.core.ids import new_id
from tutela.core.text import shorten

_HOOKS = frozenset({"on_start", "on_receive", "on_stop", "on_failure"})


@dataclasses.dataclass(frozen=True, slots=True)
class Exited:
    """The message that tells a watcher that an actor has ended for good.

    Attributes:
        ref: The actor that ended.
        reason: "normal", "shutdown", or the exception that crashed it.
    """

    ref: ActorRef[Any]
    reason: str | BaseException


class _Unsupervised(NamedTuple):
    """The spec of an actor that `Actor.start` began, which is never restarted."""

    actor_class: type[Actor]
    args: Sequence[Any]
    kwargs: Mapping[str, Any]
    restart: str = "temporary"
    shutdown: float = 5.0
    process: bool = False


class ChildFactory(Protocol):
    """Supervision, as an actor sees it. The root of the tree provides it as a service of the runtime."""

    def spawn_under(self, parent: Cell, child: Any) -> Cell: ...
    def spawn_soon_under(self, parent: Cell, child: Any) -> Future[ActorRef[Any]]: ...
    def add_unsupervised(self, spec: ActorSpec) -> Cell: ...


class RemoteCell(Protocol):
    """A process actor's cell, which is in the host, as the actor sees it from its own process."""

    ref: ActorRef[Any]

    def stop(self) -> None: ...
    def spawn(self, child: Any) -> ActorRef[Any]: ...
    def spawn_soon(self, child: Any) -> Future[ActorRef[Any]]: ...
    def schedule(self, delay: Duration, message: Any) -> Delayed: ...
    def watch(self, ref: ActorRef[Any]) -> None: ...


class Actor(CellActor):
    """The class to subclass for an actor. It is a `pykka.Actor` with a bounded mailbox and no thread of its own.

    Override the hooks `on_start`, `on_receive`, `on_stop` and `on_failure`. Any of them, and any method that a proxy
    calls, may be `async def`. An actor handles one message at a time, and has its own context variables. Start it with
    `Instance.spawn`, or with `start` for no supervisor.

    Attributes:
        mailbox_size: The most messages that may wait. `math.inf` means no limit.
        overflow: What a send to a full mailbox does: "block" until there is room, "reject" the message, or
            "drop_oldest".
        send_timeout: The longest that a blocked sender waits before it gets `MailboxFullError`.
        pinned: True gives the actor one thread for life, for state such as a SQLite connection.
    """

    mailbox_size: ClassVar[int] = 100_000
    overflow: ClassVar[Literal["block", "reject", "drop_oldest"]] = "block"
    send_timeout: ClassVar[Duration] = 5
    pinned: ClassVar[bool] = False

    __tutela_remote_cell__: RemoteCell | None = None

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if cls.mailbox_size != float("inf"):
            whole_number(f"{cls.__name__}.mailbox_size", cls.mailbox_size, minimum=1)
        one_of(f"{cls.__name__}.overflow", cls.overflow, ("block", "reject", "drop_oldest"))
        seconds(f"{cls.__name__}.send_timeout", cls.send_timeout)
        coroutines = _coroutine_methods(cls)
        inherited = cls.__tutela_traits__.ref_class
        cls.__tutela_traits__ = dataclasses.replace(
            cls.__tutela_traits__,
            ref_class=LoopRef if coroutines else ActorRef if inherited is LoopRef else inherited,
            has_on_stop=cls.on_stop is not pykka.Actor.on_stop,
            async_hooks=coroutines & _HOOKS,
            async_methods=coroutines - _HOOKS,
        )

    def __init__(self, *_args: Any, **_kwargs: Any) -> None:
        """Do nothing. pykka's makes a uuid, a queue and an event, but here the cell has what the actor needs."""

    @classmethod
    def start(cls, *args: Any, **kwargs: Any) -> ActorRef[Self]:
        """Start an actor with no supervisor, as pykka does. `Instance.spawn` starts a supervised one.

        `__init__` runs on the calling thread, which gets its error. `on_start` runs in the background.

        Args:
            *args: Passed to `__init__`.
            **kwargs: Passed to `__init__`.

        Returns:
            The actor's ref.
        """
        cell = _child_factory(current_runtime()).add_unsupervised(_Unsupervised(cls, args, kwargs))
        lifecycle.boot_unsupervised(cell)
        return cell.ref

    def stop(self) -> None:
        """Stop once the messages that are already in the mailbox have been handled."""
        if self.__tutela_remote_cell__ is not None:
            self.__tutela_remote_cell__.stop()
            return
        cell = _cell_of(self)
        if cell.actor is self:  # an abandoned incarnation must not stop its successor
            cell.ref.stop(block=False)

    @overload
    def spawn(self, child: Any, *, block: Literal[True] = True) -> ActorRef[Any]: ...
    @overload
    def spawn(self, child: Any, *, block: Literal[False]) -> Future[ActorRef[Any]]: ...
    def spawn(self, child: Any, *, block: bool = True) -> ActorRef[Any] | Future[ActorRef[Any]]:
        """Start a child that this actor supervises, and that ends when this actor stops or crashes.

        Args:
            child: An actor class, a `Child` or a `Supervisor`.
            block: False to get a future, which can also be awaited.

        Returns:
            The child's ref, once its `on_start` has returned.

        Raises:
            ConfigurationError: The child is not valid, or its name is taken.
            ActorDeadError: This actor has ended.
            DeadlockError: The call would block the event loop that the child's `on_start` needs.
        """
        if (remote := self.__tutela_remote_cell__) is not None:
            return remote.spawn(child) if block else remote.spawn_soon(child)
        cell = _cell_of(self)
        if cell.actor is not self:
            raise cell.dead_error()
        factory = _child_factory(cell.runtime)
        return factory.spawn_under(cell, child).ref if block else factory.spawn_soon_under(cell, child)

    def schedule(self, delay: Duration, message: Any) -> Delayed:
        """Send this actor a message later, unless it has stopped or crashed by then.

        Args:
            delay: Seconds or a `timedelta`, by the instance's clock.
            message: Any object.

        Returns:
            An object whose `cancel()` prevents the send.
        """
        if self.__tutela_remote_cell__ is not None:
            return self.__tutela_remote_cell__.schedule(delay, message)
        cell = _cell_of(self)
        name = shorten(message, 40) if isinstance(message, str) else type(message).__name__
        return Delayed(cell, name, seconds("delay", delay), lambda: cell.enqueue(message))

    def watch(self, ref: ActorRef[Any]) -> None:
        """Ask for an `Exited` message when another actor ends for good, or at once if it already has.

        Args:
            ref: The actor to watch. Its restarts are not reported.

        Raises:
            ConfigurationError: `ref` is not the ref of a `tutela.Actor`.
        """
        if not isinstance(ref, ActorRef):
            raise bad_option("what an actor watches", "the ref of a tutela.Actor", ref)
        if self.__tutela_remote_cell__ is not None:
            self.__tutela_remote_cell__.watch(ref)
            return
        watcher, watched = _cell_of(self), ref._cell
        if watcher.actor is not self:
            return

        def deliver() -> None:
            lifecycle.cancel_on_terminated(watcher, ("watching", watched))
            if watcher.actor is not self or watcher.status is not lifecycle.RUNNING:
                return
            if type(result := self.on_receive(Exited(ref, watched.reason))) is CoroutineType:
                suspending.await_handler(watcher, self, result, None)

        lifecycle.on_terminated(
            watcher, ("watching", watched), lambda: lifecycle.cancel_on_terminated(watched, watcher)
        )
        lifecycle.on_terminated(watched, watcher, lambda: watcher.notify(deliver))

    def __str__(self) -> str:
        return f"{type(self).__name__} ({self.actor_urn})"

    def __hash__(self) -> int:
        # pykka's own proxy hashes the actor, and ours hashes the ref. The two are equal, so they must hash alike.
        cell, inherited = self.__tutela_cell__, super().__hash__
        return hash(cell.ref) if cell and getattr(inherited, "__objclass__", None) is object else inherited()

    @property
    def actor_ref(self) -> ActorRef[Self]:
        """This actor's ref. It is already usable in `__init__`."""
        return (self.__tutela_remote_cell__ or _cell_of(self)).ref

    @property
    def actor_urn(self) -> str:  # type: ignore[override]
        """A unique id of the form "urn:uuid:...", which restarts do not change."""
        if self.__tutela_cell__ is None and self.__tutela_remote_cell__ is None:  # it was made by calling its class
            return str(vars(self).setdefault("__tutela_urn__", f"urn:uuid:{new_id()}"))
        return self.actor_ref.actor_urn

    @property
    def actor_inbox(self) -> Any:  # type: ignore[override]
        """A read-only view of the mailbox, with `empty()` and `qsize()`."""
        return self.actor_ref.actor_inbox

    @property
    def actor_stopped(self) -> threading.Event:  # type: ignore[override]
        """An event that is set when the actor has ended for good."""
        return self.actor_ref.actor_stopped


def _coroutine_methods(actor_class: type) -> frozenset[str]:
    """Return the names of a class's public methods and hooks that are `async def`."""
    members = {name: member for base in reversed(actor_class.__mro__) for name, member in vars(base).items()}
    return frozenset(
        name
        for name, member in members.items()
        if not name.startswith("_")
        and isinstance(member, FunctionType | staticmethod | classmethod)
        and inspect.iscoroutinefunction(getattr(member, "__func__", member))
    )


def _child_factory(runtime: Runtime) -> ChildFactory:
    return runtime.service(ChildFactory)  # type: ignore[type-abstract]


def _cell_of(actor: Actor) -> Cell:
    if actor.__tutela_cell__ is None:
        raise ActorDeadError(f"this {type(actor).__name__} was made directly; begin it with start() or spawn()")
    return actor.__tutela_cell__
