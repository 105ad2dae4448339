"""The handle through which everything talks to an actor. Any thread may use a ref."""

from __future__ import annotations

import functools
import threading
import time
from typing import TYPE_CHECKING, Any, Literal, TypeVar, overload

import pykka

from tutela.actors import backpressure, deadlock, lifecycle
from tutela.actors.future import Future
from tutela.actors.messages import Request, StopRequest
from tutela.actors.proxy import Attributes, ProxiableRef, Proxy
from tutela.actors.pykka_compat import introspect_attrs
from tutela.actors.thread_context import RunningCell, ThreadContext, thread
from tutela.core import fast_paths
from tutela.core.checks import Duration, seconds
from tutela.core.errors import ActorDeadError, DeadlockError

if TYPE_CHECKING:
    from tutela.actors.cell import Cell

A = TypeVar("A", bound=pykka.Actor)

_MAX_NESTING = 8 if fast_paths.enabled else 0
"""How many asks deep one thread may run the asked actors itself. The bound protects its stack."""


class ActorRef(ProxiableRef[A]):
    """The address of an actor. It is a `pykka.ActorRef` that stays valid when the actor is restarted."""

    def __init__(self, cell: Cell) -> None:
        self._cell = cell

    @property
    def name(self) -> str:
        """The actor's name among its siblings."""
        return self._cell.name

    @property
    def path(self) -> str:
        """The names from the top of the tree down to this actor, joined by "/". `Instance.find` takes it."""
        return self._cell.path

    def is_alive(self) -> bool:
        """Return True until the actor ends for good. An actor that is restarting is alive."""
        return not self._cell.is_dead

    def tell(self, message: Any) -> None:
        """Send a message, with no reply.

        Args:
            message: Any object.

        Raises:
            ActorDeadError: The actor has ended.
            MailboxFullError: The mailbox is full, and the actor's `overflow` setting found no room.
        """
        # This is `_tell_through_cell` inlined: the three calls that it saves are a third of a message's cost.
        # It does not read `is_dead`. A dead cell's limit is 0, so one comparison finds both a full and a dead mailbox.
        cell = self._cell
        mailbox = cell.mailbox
        if len(mailbox) >= cell.limit:
            backpressure.make_room(cell, message)
        mailbox.append(message)
        if not cell.run_lock.locked() and cell.run_lock.acquire(False):
            dispatcher = cell.dispatcher
            dispatcher.ready.append(cell)
            if dispatcher.needs_wake:
                dispatcher.wake()

    def _tell_through_cell(self, message: Any) -> None:
        cell = self._cell
        if cell.is_dead or len(cell.mailbox) >= cell.limit:
            backpressure.make_room(cell, message)
        cell.enqueue(message)

    if not TYPE_CHECKING and not fast_paths.enabled:
        tell = functools.wraps(tell)(_tell_through_cell)

    @overload
    def ask(self, message: Any, *, block: Literal[False], timeout: Duration | None = None) -> Future[Any]: ...
    @overload
    def ask(self, message: Any, *, block: bool = True, timeout: Duration | None = None) -> Any: ...
    def ask(self, message: Any, *, block: bool = True, timeout: Duration | None = None) -> Any:
        """Send a message, and return the reply or raise the handler's error.

        Args:
            message: Any object.
            block: False returns a `Future` at once.
            timeout: The longest that a blocking call waits, for room and for the reply. None means no limit.

        Returns:
            What `on_receive` returned, or a `Future` of it.

        Raises:
            ActorDeadError: The actor ended before it replied.
            MailboxFullError: The mailbox is full, and the actor's `overflow` setting found no room.
            Timeout: The reply did not come in time. A message that was queued is still handled.
            DeadlockError: The wait could never end: the caller is an actor in a cycle, or blocks the actor's loop.
        """
        cell = self._cell
        reply: Future[Any] = Future(cell)
        request = Request(message, reply)
        this_thread = thread.context
        limit = None if timeout is None else seconds("timeout", timeout)
        asker = this_thread.cell
        if block and asker is not None and (this_thread in asker.active_threads or asker is this_thread.acting_for):
            deadlock.begin(asker, reply)  # before the send, so that a refused ask has no effect
            asker.waiting_on = None
        else:
            asker = None
        if len(cell.mailbox) >= cell.limit:
            began = time.monotonic()
            try:
                backpressure.make_room(cell, request, timeout=limit if block else None)
            except ActorDeadError as error:
                reply.try_set(None, error)
                return reply.get() if block else reply
            if limit is not None:
                timeout = max(0.0, round(limit - (time.monotonic() - began), 3))
        cell.mailbox.append(request)
        if cell.run_lock.acquire(False):
            lendable = this_thread.dispatcher is cell.dispatcher and this_thread.nesting < _MAX_NESTING
            if asker is not None and timeout is None and lendable:
                _lend_thread(this_thread, asker, cell, reply)
            else:
                cell.dispatcher.submit(cell)
        return reply.get(timeout=timeout) if block else reply

    @overload  # type: ignore[override]
    def stop(self, *, block: Literal[False], timeout: Duration | None = None) -> Future[bool]: ...  # type: ignore[overload-overlap]
    @overload
    def stop(self, *, block: bool = True, timeout: Duration | None = None) -> bool: ...
    def stop(self, *, block: bool = True, timeout: Duration | None = None) -> bool | Future[bool]:
        """Stop the actor once it has handled the messages sent so far.

        Args:
            block: False returns a `Future` at once.
            timeout: The longest that a blocking call waits. None means no limit.

        Returns:
            True, or False if the actor had already ended; or a `Future` of that.

        Raises:
            Timeout: The actor did not stop in time.
            DeadlockError: The wait could never end, as when an actor waits for its own stop.
        """
        cell = self._cell
        reply: Future[bool] = Future(cell)
        if timeout is not None:
            seconds("timeout", timeout)
        if cell.is_dead:
            reply.try_set(False)
        elif block and thread.context.waiter() is cell:
            raise DeadlockError(
                f"{cell} would wait for ever on its own stop; call self.stop() instead", {"cycle": [cell.label] * 2}
            )
        else:
            cell.enqueue(StopRequest(reply))
        try:
            return reply.get(timeout=timeout) if block else reply
        except ActorDeadError:  # the actor was abandoned, or is waiting only for the caller, its child, to stop
            return True

    def proxy(self) -> pykka.ActorProxy[A]:
        """Return an object whose calls and attribute reads are messages to the actor, and return futures.

        Raises:
            ActorDeadError: The actor has ended.
        """
        if not self.is_alive():
            raise self._cell.dead_error()
        return Proxy(self, introspect=True)

    def __proxy_attributes__(self, proxy: Proxy[A]) -> tuple[Attributes, bool]:
        cell = self._cell
        complete = cell.receiver is not None or cell.registered or not self.is_alive()
        # Between incarnations there is no object, but a blank one still shows the methods.
        return introspect_attrs(root=cell.actor or object.__new__(self.actor_class), proxy=proxy), complete

    def __reduce__(self) -> Any:
        if (export := thread.context.export) is None:
            raise TypeError("a ref works only in the process that made it, and in its process actors")
        return export(self)

    def __deepcopy__(self, memo: object) -> ActorRef[A]:
        return self

    def __copy__(self) -> ActorRef[A]:
        return self

    # The rest are pykka's attributes. Making them on demand keeps a spawn cheap and an idle actor small.

    @property
    def actor_class(self) -> type[A]:  # type: ignore[override]
        """The class of the actor."""
        return self._cell.spec.actor_class  # type: ignore[return-value]

    @property
    def actor_urn(self) -> str:  # type: ignore[override]
        """A unique id of the form "urn:uuid:...", which restarts do not change."""
        return self._cell.urn

    @property
    def actor_inbox(self) -> _Inbox:  # type: ignore[override]
        """A read-only view of the mailbox, with `empty()` and `qsize()`."""
        return _Inbox(self._cell)

    @property
    def actor_stopped(self) -> threading.Event:  # type: ignore[override]
        """An event that is set when the actor has ended for good."""
        event: threading.Event = self.__dict__.setdefault("_stopped", threading.Event())
        lifecycle.on_terminated(self._cell, event, event.set)
        if not self.is_alive():
            event.set()
        return event

    def _current_actor(self) -> pykka.Actor | None:
        return self._cell.actor


class _Inbox:
    """The read-only part of pykka's inbox."""

    def __init__(self, cell: Cell) -> None:
        self._cell = cell

    def empty(self) -> bool:
        return not self._cell.mailbox

    def qsize(self) -> int:
        return len(self._cell.mailbox)


def _lend_thread(this_thread: ThreadContext, asker: RunningCell, cell: Cell, reply: Future[Any]) -> None:
    """Run an idle actor on the thread of the one that waits for it, which saves two hand-overs between threads."""
    scope, this_thread.scope = this_thread.scope, None
    asker.waiting_on = reply
    this_thread.nesting += 1
    try:
        cell.run(this_thread, 1)
    finally:
        this_thread.nesting -= 1
        this_thread.scope = scope
        if asker.waiting_on is reply:
            asker.waiting_on = None
