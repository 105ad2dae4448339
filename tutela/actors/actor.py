"""The class that users subclass."""

from __future__ import annotations

import dataclasses
import inspect
import threading
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal, NamedTuple, Protocol, Self

import pykka

from tutela.actors import lifecycle
from tutela.actors.cell import ActorTraits, Cell
from tutela.actors.current import current_runtime
from tutela.actors.delayed import Delayed
from tutela.actors.future import Future
from tutela.actors.ref import ActorRef
from tutela.core.checks import Duration, bad_option, one_of, seconds, whole_number
from tutela.core.errors import ActorDeadError, ConfigurationError
from tutela.core.text import shorten


@dataclasses.dataclass(frozen=True, slots=True)
class Exited:
    """A watched actor has ended for good. `reason` is "normal", "shutdown" or the exception that crashed it."""

    ref: ActorRef[Any]
    reason: str | BaseException


class _Unsupervised(NamedTuple):
    actor_class: type[Actor]
    args: Sequence[Any]
    kwargs: Mapping[str, Any]
    restart: str = "temporary"
    shutdown: float = 5.0
    process: bool = False


class RemoteCell(Protocol):
    """The process that holds a process actor's cell, as the actor sees it."""

    ref: ActorRef[Any]

    def stop(self) -> None: ...
    def spawn(self, child: Any) -> ActorRef[Any]: ...
    def schedule(self, delay: Duration, message: Any) -> Delayed: ...
    def watch(self, ref: ActorRef[Any]) -> None: ...


class Actor(pykka.Actor):
    """A `pykka.Actor` with a bounded mailbox and no thread of its own."""

    mailbox_size: ClassVar[int] = 100_000
    overflow: ClassVar[Literal["block", "reject", "drop_oldest"]] = "block"
    send_timeout: ClassVar[Duration] = 5
    pinned: ClassVar[bool] = False
    """Give the actor one thread for life, for state such as a SQLite connection."""

    __tutela_traits__: ClassVar[ActorTraits] = ActorTraits()
    __tutela_cell__: Cell | None = None
    __tutela_remote_cell__: RemoteCell | None = None

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if cls.mailbox_size != float("inf"):
            whole_number(f"{cls.__name__}.mailbox_size", cls.mailbox_size, minimum=1)
        one_of(f"{cls.__name__}.overflow", cls.overflow, ("block", "reject", "drop_oldest"))
        seconds(f"{cls.__name__}.send_timeout", cls.send_timeout)
        for hook in ("on_start", "on_receive", "on_stop", "on_failure"):
            if inspect.iscoroutinefunction(getattr(cls, hook)):
                raise ConfigurationError(
                    f"{cls.__name__}.{hook} cannot be `async def`, as nothing would await it; "
                    "put the coroutine in an action"
                )
        cls.__tutela_traits__ = dataclasses.replace(
            cls.__tutela_traits__, has_on_stop=cls.on_stop is not pykka.Actor.on_stop
        )

    def __init__(self, *_args: Any, **_kwargs: Any) -> None:
        """Unlike pykka's, this makes no uuid, queue or event: the cell has what the actor needs."""

    @classmethod
    def start(cls, *args: Any, **kwargs: Any) -> ActorRef[Self]:
        """Start the actor unsupervised, as pykka does. `Instance.spawn` starts it supervised."""
        cell = current_runtime().child_factory.enlist(_Unsupervised(cls, args, kwargs))
        lifecycle.boot_unsupervised(cell)
        return cell.ref

    def stop(self) -> None:
        """Stop once the messages that are already in the mailbox have been handled."""
        if self.__tutela_remote_cell__ is not None:
            self.__tutela_remote_cell__.stop()
            return
        cell = _cell_of(self)
        if cell.actor is self:  # an incarnation that was given up must not stop its successor
            cell.ref.stop(block=False)

    def spawn(self, child: Any) -> ActorRef[Any]:
        """Start an actor class, a `Child` or a `Supervisor` that is supervised by this actor and stops with it."""
        if self.__tutela_remote_cell__ is not None:
            return self.__tutela_remote_cell__.spawn(child)
        cell = _cell_of(self)
        if cell.actor is not self:
            raise cell.dead_error()
        return cell.runtime.child_factory.spawn_under(cell, child).ref

    def schedule(self, delay: Duration, message: Any) -> Delayed:
        """Send this actor a message later, unless it has stopped or crashed by then, or `cancel()` was called."""
        if self.__tutela_remote_cell__ is not None:
            return self.__tutela_remote_cell__.schedule(delay, message)
        cell = _cell_of(self)
        name = shorten(message, 40) if isinstance(message, str) else type(message).__name__
        return Delayed(cell, name, seconds("delay", delay), lambda: cell.enqueue(message))

    def watch(self, ref: ActorRef[Any]) -> None:
        """Receive `Exited(ref, reason)` when that actor ends for good, or at once if it already has."""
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
            if watcher.actor is self and watcher.status is lifecycle.RUNNING:
                self.on_receive(Exited(ref, watched.reason))

        lifecycle.on_terminated(
            watcher, ("watching", watched), lambda: lifecycle.cancel_on_terminated(watched, watcher)
        )
        lifecycle.on_terminated(watched, watcher, lambda: watcher.notify(deliver))

    def __str__(self) -> str:
        started = self.__tutela_cell__ is not None or self.__tutela_remote_cell__ is not None
        return f"{type(self).__name__} ({self.actor_urn if started else 'not started'})"

    @property
    def actor_ref(self) -> ActorRef[Self]:
        return (self.__tutela_remote_cell__ or _cell_of(self)).ref

    @property
    def actor_urn(self) -> str:  # type: ignore[override]
        return self.actor_ref.actor_urn

    @property
    def actor_inbox(self) -> Any:  # type: ignore[override]
        return self.actor_ref.actor_inbox

    @property
    def actor_stopped(self) -> threading.Event:  # type: ignore[override]
        return self.actor_ref.actor_stopped

    @staticmethod
    def _create_future() -> Future[Any]:
        return Future()

    @staticmethod
    def _create_actor_inbox() -> Any:
        raise TypeError("a tutela.Actor gets its mailbox from start() or spawn()")

    def _start_actor_loop(self) -> None:
        raise TypeError("a tutela.Actor is begun with start() or spawn()")


def _cell_of(actor: Actor) -> Cell:
    if actor.__tutela_cell__ is None:
        raise ActorDeadError(f"this {type(actor).__name__} was made directly; begin it with start() or spawn()")
    return actor.__tutela_cell__
