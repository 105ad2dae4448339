"""An actor's mailbox, and the loop that empties it. A cell outlives restarts; `lifecycle` starts and ends its actors.

Any thread appends to `mailbox` or `system_queue`, then tries to take `turn`. Whoever gets it puts the cell on the
dispatcher, and the thread that runs it gives the turn back, then looks once more for work. Only the holder of the turn
calls the actor. It lists itself in `inside`, and a supervisor that gives up on it takes the turn by removing that
entry.
"""

from __future__ import annotations

import dataclasses
import logging
import threading
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol

from tutela.actors import backpressure, lifecycle
from tutela.actors.messages import DEFERRED_REPLY, Request, StopRequest
from tutela.actors.proxy import PROXY_MESSAGES, serve_proxy
from tutela.actors.ref import ActorRef
from tutela.core.errors import ActorDeadError
from tutela.core.ids import new_id
from tutela.core.tree import TreeNode

if TYPE_CHECKING:
    from tutela.actors.actor import Actor
    from tutela.actors.future import Future
    from tutela.actors.runtime import Runtime
    from tutela.actors.thread_context import ThreadContext

BATCH = 64
"""Messages that one actor handles before the next has its turn."""

_NOT_PLAIN = frozenset({Request, StopRequest, *PROXY_MESSAGES})
_pykka_log = logging.getLogger("pykka")


@dataclasses.dataclass(frozen=True, slots=True)
class ActorTraits:
    """How the runtime treats the actors of one class. Tutela's own actor classes set `__tutela_traits__` to one."""

    kind: str = "actor"
    """What the tree and error messages call the actor."""
    ref_class: Callable[[Cell], ActorRef[Any]] = ActorRef
    """Makes the ref. It may choose a class by `cell.spec`."""
    has_on_stop: bool = False
    """Whether the class overrides `on_stop`. `Actor` fills this in for each subclass."""
    on_stop_is_instant: bool = False
    """Whether `on_stop` can neither block nor fail, so that a supervisor may call it on any thread."""
    before_backoff: Callable[[Cell, float], object] | None = None
    """Called with the delay when a supervisor is about to wait, and then restart the actor."""
    as_dead_letter: Callable[[Cell, Any], object] | None = None
    """Turns an undelivered message into what subscribers may see. By default they see the message itself."""


class ActorSpec(Protocol):
    """How to make each incarnation."""

    @property
    def actor_class(self) -> type[Actor]: ...
    @property
    def args(self) -> Sequence[Any]: ...
    @property
    def kwargs(self) -> Mapping[str, Any]: ...
    @property
    def process(self) -> bool: ...


class Parent(Protocol):
    """A cell's parent, as the cell sees it."""

    def path_of(self, name: str) -> str: ...
    def restarts(self, child: Cell, reason: str | BaseException) -> bool: ...
    def exited(self, child: Cell, reason: str | BaseException) -> None: ...
    def forget(self, child: Cell) -> None: ...


class Children(Protocol):
    """A cell's children, as the cell sees them."""

    def halt(self) -> Future[Any]: ...
    def terminate(self) -> None: ...
    def nodes(self) -> list[TreeNode]: ...


class OwnedTask(Protocol):
    def end_with_owner(self) -> Future[Any]: ...
    def node(self) -> TreeNode: ...


class OwnedProcess(Protocol):
    @property
    def pid(self) -> int | None: ...
    def end_with_owner(self) -> Future[Any]: ...


class Cell:
    __slots__ = (
        *("runtime", "spec", "name", "parent", "ref", "registered", "assigned_urn", "__weakref__"),
        *(
            "dispatcher",
            "mailbox",
            "limit",
            "system_queue",
            "senders",
            "run_lock",
            "is_dead",
            "active_threads",
            "answering",
            "waiting_on",
        ),
        *("actor", "receiver", "status", "generation", "halting", "reason", "restarts", "history", "removed"),
        *("children", "tasks", "process", "termination_callbacks"),
    )

    def __init__(self, runtime: Runtime, spec: ActorSpec, name: str, parent: Parent) -> None:
        actor_class = spec.actor_class
        self.runtime = runtime
        self.spec = spec
        self.name = name
        self.parent = parent
        self.registered = False
        """Begun with `start()`: unsupervised, and listed in pykka's registry."""
        self.assigned_urn: str | None = None
        self.dispatcher = runtime.pin(name) if actor_class.pinned else runtime.dispatcher
        self.mailbox: deque[Any] = deque()
        self.limit = actor_class.mailbox_size
        self.is_dead = False
        self.system_queue: list[Callable[[], object]] = []
        """Run in the actor's turn, ahead of the mailbox and beyond its bound."""
        self.senders: list[Future[None]] | None = None
        self.run_lock = threading.Lock()
        self.active_threads: list[ThreadContext] = []
        self.answering: Future[Any] | None = None
        self.waiting_on: Future[Any] | None = None
        self.actor: Actor | None = None
        self.receiver: Actor | None = None
        """The actor, while it takes messages."""
        self.status = lifecycle.DOWN
        self.generation = 0
        """Goes up as each incarnation ends, so that a thread left in an old one can tell."""
        self.halting: Future[Any] | None = None
        self.reason: str | BaseException = "normal"
        self.restarts = 0
        self.history: Any = None
        """The parent's record of this child's restarts."""
        self.removed = False
        self.children: Children | None = None
        self.tasks: dict[OwnedTask, None] | None = None
        self.process: OwnedProcess | None = None
        """Where this incarnation lives, if not here. `actor` then stands in for it."""
        self.termination_callbacks: dict[object, Callable[[], object]] | None = None
        self.ref: ActorRef[Any] = (runtime.proxy_class() if spec.process else actor_class).__tutela_traits__.ref_class(
            self
        )

    @property
    def path(self) -> str:
        return self.parent.path_of(self.name)

    @property
    def label(self) -> str:
        class_name = self.spec.actor_class.__name__
        return self.path if self.name.startswith(class_name) else f"{self.path} ({class_name})"

    @property
    def urn(self) -> str:
        with self.runtime.lock:
            self.assigned_urn = self.assigned_urn or f"urn:uuid:{new_id()}"
            return self.assigned_urn

    def __str__(self) -> str:
        return f"{self.spec.actor_class.__tutela_traits__.kind} {self.path!r}"

    def node(self) -> TreeNode:
        below = [task.node() for task in list(self.tasks or ())] + (self.children.nodes() if self.children else [])
        kind, process = self.spec.actor_class.__tutela_traits__.kind, self.process
        pid = None if process is None else process.pid
        return TreeNode(self.name, kind, self.status, self.restarts, len(self.mailbox), pid, tuple(below))

    @property
    def kind(self) -> str:
        """What the tree calls this actor, such as "agent" or "timer"."""
        return self.spec.actor_class.__tutela_traits__.kind

    def refuse_messages(self) -> None:
        """Stop taking messages for good."""
        self.is_dead = True  # first, since a sender that finds no room reads it next
        self.limit = 0

    def pause(self, actor: Actor) -> None:
        """Hand `actor` no more messages until `resume`. The system queue is still served."""
        if self.actor is actor:
            self.receiver = None

    def resume(self, actor: Actor) -> None:
        """Let `actor` take messages again, unless its incarnation has ended. Call it while the cell is running."""
        if self.actor is actor:
            self.receiver = actor

    def push_front(self, messages: Sequence[object]) -> None:
        """Put messages at the front of the mailbox, in their order. Call it while the cell is running."""
        self.mailbox.extendleft(reversed(messages))

    def enqueue(self, message: object) -> None:
        """Add to the mailbox, whatever its bound."""
        self.mailbox.append(message)
        self.schedule()

    def notify(self, notice: Callable[[], object]) -> None:
        self.system_queue.append(notice)
        self.schedule()

    def schedule(self) -> None:
        if self.run_lock.acquire(False):
            self.dispatcher.submit(self)

    def run(self, this_thread: ThreadContext, batch: int = BATCH) -> None:
        """Take one turn. The caller holds `turn`."""
        outer, this_thread.cell = this_thread.cell, self
        self.active_threads.append(this_thread)
        try:
            while self.system_queue and this_thread in self.active_threads:
                self._take_notice()
            actor, mailbox, system_queue = self.receiver, self.mailbox, self.system_queue
            if actor is not None and this_thread in self.active_threads:
                generation = self.generation
                try:
                    while mailbox and batch and self.receiver is actor and not system_queue:
                        batch -= 1
                        try:
                            message = mailbox.popleft()
                        except IndexError:  # a sender dropped the oldest
                            break
                        if self.senders:
                            backpressure.admit_sender(self)
                        if type(message) in _NOT_PLAIN:
                            self._handle_envelope(actor, message)
                        else:
                            actor.on_receive(message)
                except BaseException as error:
                    lifecycle.crash(self, generation, error)
                if this_thread.has_woken and not batch and len(mailbox) > BATCH:
                    this_thread.give_way()  # or whoever has been answered would wait for this whole backlog
            elif self.status is lifecycle.DEAD:
                backpressure.discard_all(self)
        finally:
            this_thread.cell = outer
            self.leave(this_thread)

    def leave(self, this_thread: ThreadContext) -> None:
        """Give the turn back, unless a supervisor has taken it."""
        try:
            self.active_threads.remove(this_thread)
        except ValueError:
            return
        self.run_lock.release()
        if self.system_queue or (self.mailbox and (self.receiver is not None or self.status is lifecycle.DEAD)):
            self.schedule()

    def _take_notice(self) -> None:
        generation = self.generation
        try:
            self.system_queue.pop(0)()
        except BaseException as error:
            lifecycle.crash(self, generation, error)

    def _handle_envelope(self, actor: Actor, envelope: Any) -> None:
        if type(envelope) is Request:
            self._answer(actor, envelope.message, envelope.reply)
        elif type(envelope) is StopRequest:
            lifecycle.stop(self, "normal", envelope.reply)
        else:
            serve_proxy(actor, envelope)

    def _answer(self, actor: Actor, message: Any, reply: Future[Any]) -> None:
        self.answering = reply
        value, failure = None, None
        try:
            value = serve_proxy(actor, message) if type(message) in PROXY_MESSAGES else actor.on_receive(message)
            if value is DEFERRED_REPLY:
                return
        except Exception as error:
            _pykka_log.info("Exception returned from %s to caller:", actor, exc_info=True)
            failure = error
        if self.answering is reply:
            self.answering = None
        reply.try_set(value, failure)

    def dead_error(self, what: str = "has stopped") -> ActorDeadError:
        error = ActorDeadError(f"{self} {what}", {"actor": self.path})
        if isinstance(self.reason, BaseException):
            error.__cause__ = self.reason
        return error
