"""An actor's mailbox, and the loop that empties it. A cell outlives restarts; `lifecycle` starts and ends its actors.

Any thread appends to `mailbox` or `system_queue`, then tries to take `run_lock`. The thread that gets it puts the cell
on the dispatcher. The thread that runs the cell handles one batch, releases the lock, and checks once more for work.

Only the holder of `run_lock` calls the actor, and it lists itself in `active_threads`. A supervisor that abandons a
stuck handler takes over the lock by removing that entry.

When the actor returns a coroutine, the thread passes the lock to a task on an event loop, which then acts as a thread
does. The actor's code always runs in `context`, which a thread must have left before it gives up the lock.
"""

from __future__ import annotations

import dataclasses
import logging
import threading
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextvars import Context
from types import CoroutineType
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, cast

from tutela.actors import backpressure, lifecycle, suspending
from tutela.actors.deadlock import Awaited
from tutela.actors.dispatcher import Dispatcher
from tutela.actors.future import Future
from tutela.actors.handler_task import HandlerTask
from tutela.actors.messages import DEFERRED_REPLY, Request, StopRequest
from tutela.actors.proxy import PROXY_MESSAGES, serve_proxy
from tutela.actors.pykka_compat import ActorBase
from tutela.actors.ref import ActorRef
from tutela.actors.runtime import Runtime
from tutela.actors.thread_context import ThreadContext
from tutela.core import fast_paths
from tutela.core.checks import Duration
from tutela.core.errors import ActorDeadError
from tutela.core.ids import new_id
from tutela.core.tree import TreeNode

BATCH_SIZE = 64
"""The most messages that one actor handles before its thread moves on to the next actor."""

_ENVELOPE_TYPES = frozenset({Request, StopRequest, *PROXY_MESSAGES})
_GENERAL_ROUTE = not fast_paths.enabled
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
    async_hooks: frozenset[str] = frozenset()
    """The hooks that are `async def`. With any, all of the actor's code runs on an event loop."""
    async_methods: frozenset[str] = frozenset()
    """The public methods that are `async def`, whose calls go straight to the loop."""


class CellActor(ActorBase):
    """What a cell needs of its actor. `Actor` adds the methods that users call.

    The runtime's own attributes have dunder names, so that they cannot clash with those of a user's subclass.
    """

    mailbox_size: ClassVar[int]
    overflow: ClassVar[backpressure.Overflow]
    send_timeout: ClassVar[Duration]
    pinned: ClassVar[bool]
    __tutela_traits__: ClassVar[ActorTraits] = ActorTraits()
    __tutela_cell__: Cell | None = None

    if TYPE_CHECKING:  # pykka's hooks return None, which would make a type checker refuse an `async def` one.

        def on_start(self) -> Any: ...
        def on_stop(self) -> Any: ...
        def on_failure(self, exception_type: Any, exception_value: Any, traceback: Any) -> Any: ...


class ActorSpec(Protocol):
    """How to make each incarnation of an actor, which is the object that lives from one start to its end."""

    @property
    def actor_class(self) -> type[CellActor]: ...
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
    """A task or a delayed message, which ends with the incarnation that made it."""

    def end_with_owner(self) -> Future[Any]: ...
    def node(self) -> TreeNode: ...


class OwnedProcess(Protocol):
    """The process of a process actor, which ends with its incarnation."""

    @property
    def pid(self) -> int | None: ...
    def end_with_owner(self) -> Future[Any]: ...


class Cell:
    """Everything about an actor that outlives its restarts: its place in the tree, its mailbox and its status."""

    __slots__ = (
        *("runtime", "spec", "name", "parent", "ref", "registered", "assigned_urn", "__weakref__"),
        *("mailbox", "limit", "is_dead", "system_queue", "senders"),
        *("dispatcher", "run_lock", "active_threads", "answering", "waiting_on"),
        *("actor", "receiver", "status", "generation", "halting", "reason", "restarts", "history", "removed"),
        *("children", "tasks", "process", "termination_callbacks"),
        *("context", "on_loop", "loop", "handler", "awaiting"),
    )

    def __init__(self, runtime: Runtime, spec: ActorSpec, name: str, parent: Parent) -> None:
        actor_class = spec.actor_class
        self.runtime = runtime
        self.spec = spec
        self.name = name
        self.parent = parent
        self.registered = False
        """Whether `Actor.start` began it, so that it is unsupervised and listed in pykka's registry."""
        self.assigned_urn: str | None = None
        traits = (self.local_class() if spec.process else actor_class).__tutela_traits__
        self.on_loop = bool(traits.async_hooks)
        """Whether all of the actor's code runs on an event loop."""
        self.loop: object = runtime.loops.choose() if self.on_loop else None
        """The `EventLoop` of the actor's coroutines, once it has needed one."""
        self.handler: HandlerTask | None = None
        """The task that is awaiting one of the actor's coroutines."""
        self.awaiting: list[Awaited] | None = None
        """While the cell is on a loop, what it waits for there, for deadlock detection."""
        self.context = Context()
        """The context variables of this incarnation."""
        self.dispatcher: Dispatcher
        if self.on_loop or (traits.async_methods and not actor_class.pinned):
            self.dispatcher = cast("Dispatcher", runtime.loop_router)  # it has all that a cell uses of one
        else:
            self.dispatcher = runtime.pin(name) if actor_class.pinned else runtime.dispatcher
        self.mailbox: deque[Any] = deque()
        self.limit = actor_class.mailbox_size
        """How many messages the mailbox may hold. A dead cell may hold none."""
        self.is_dead = False
        """Whether the cell has stopped taking messages for good."""
        self.system_queue: list[Callable[[], object]] = []
        """Callbacks that run under `run_lock`, ahead of the mailbox. They do not count against its limit."""
        self.senders: list[Future[None]] | None = None
        """One future for each sender that is waiting for room."""
        self.run_lock = threading.Lock()
        """Held from when the cell is queued on the dispatcher until its batch ends."""
        self.active_threads: list[ThreadContext] = []
        self.answering: Future[Any] | None = None
        """The reply that the actor is working on. It fails if the incarnation ends first."""
        self.waiting_on: Awaited | None = None
        """The future that the actor is blocked on, for deadlock detection."""
        self.actor: CellActor | None = None
        self.receiver: CellActor | None = None
        """The actor while it takes messages. It is None while the actor is starting, paused or stopping."""
        self.status = lifecycle.DOWN
        self.generation = 0
        """Goes up as each incarnation ends, so that a thread left in an old one can tell that it is stale."""
        self.halting: Future[Any] | None = None
        """While a supervisor is stopping the actor, the future that is done once it is down."""
        self.reason: str | BaseException = "normal"
        """Why the last incarnation ended: "normal", "shutdown" or an exception."""
        self.restarts = 0
        self.history: Any = None
        """The parent's record of this child's restarts."""
        self.removed = False
        """Whether the parent has decided not to restart it."""
        self.children: Children | None = None
        self.tasks: dict[OwnedTask, None] | None = None
        self.process: OwnedProcess | None = None
        """The process that runs this incarnation, for a process actor. `actor` is then its proxy."""
        self.termination_callbacks: dict[object, Callable[[], object]] | None = None
        self.ref: ActorRef[Any] = traits.ref_class(self)

    def local_class(self) -> type[CellActor]:
        """Return the class to instantiate in this process. For a process actor, that is its proxy."""
        return cast("type[CellActor]", self.runtime.proxy_class()) if self.spec.process else self.spec.actor_class

    @property
    def path(self) -> str:
        return self.parent.path_of(self.name)

    @property
    def label(self) -> str:
        """The path for error messages, with the class's name if the path does not show it."""
        class_name = self.spec.actor_class.__name__
        return self.path if self.name.startswith(class_name) else f"{self.path} ({class_name})"

    @property
    def urn(self) -> str:
        """The unique id that pykka's API offers. It is made at first use, since most actors never need one."""
        with self.runtime.lock:
            self.assigned_urn = self.assigned_urn or f"urn:uuid:{new_id()}"
            return self.assigned_urn

    def __str__(self) -> str:
        return f"{self.kind} {self.path!r}"

    def node(self) -> TreeNode:
        """Return a snapshot of this actor with its tasks and children."""
        below = [task.node() for task in list(self.tasks or ())] + (self.children.nodes() if self.children else [])
        kind, process = self.spec.actor_class.__tutela_traits__.kind, self.process
        pid = None if process is None else process.pid
        return TreeNode(self.name, kind, self.status, self.restarts, len(self.mailbox), pid, tuple(below))

    @property
    def kind(self) -> str:
        """What the tree calls this actor, such as "agent" or "timer"."""
        return self.spec.actor_class.__tutela_traits__.kind

    @property
    def async_methods(self) -> frozenset[str]:
        """The actor's public methods that are `async def`."""
        return self.spec.actor_class.__tutela_traits__.async_methods

    @property
    def mailbox_settings(self) -> type[backpressure.MailboxSettings]:
        """The actor's class, whose attributes say what a full mailbox does."""
        return self.spec.actor_class

    def as_dead_letter(self, message: object) -> object:
        """Return what subscribers may see of a message that this actor did not get."""
        convert = self.spec.actor_class.__tutela_traits__.as_dead_letter
        return message if convert is None else convert(self, message)

    def unpin(self) -> None:
        """Give up the actor's own thread, and use the shared dispatcher."""
        pinned, self.dispatcher = self.dispatcher, self.runtime.dispatcher
        self.runtime.unpin(pinned)

    def refuse_messages(self) -> None:
        """Stop taking messages for good."""
        self.is_dead = True  # first, since a sender that finds no room reads it next
        self.limit = 0

    def pause(self, actor: CellActor) -> None:
        """Hand `actor` no more messages until `resume`. The system queue is still served."""
        if self.actor is actor:
            self.receiver = None

    def resume(self, actor: CellActor) -> None:
        """Let `actor` take messages again, unless its incarnation has ended. Call it while the cell is running."""
        if self.actor is actor:
            self.receiver = actor

    def push_front(self, messages: Sequence[object]) -> None:
        """Put messages at the front of the mailbox, in their order. Call it while the cell is running."""
        self.mailbox.extendleft(reversed(messages))

    def enqueue(self, message: object) -> None:
        """Add a message to the mailbox, even if it is full."""
        self.mailbox.append(message)
        self.schedule()

    def notify(self, callback: Callable[[], object]) -> None:
        """Run a callback under `run_lock`, ahead of the mailbox. If it raises, the actor crashes."""
        self.system_queue.append(callback)
        self.schedule()

    def schedule(self) -> None:
        """Queue the cell on its dispatcher, unless it is already queued or running."""
        if self.run_lock.acquire(False):
            self.dispatcher.submit(self)

    def run(self, this_thread: ThreadContext, budget: int = BATCH_SIZE) -> None:
        """Handle one batch: the system queue, then up to `budget` messages. The caller holds `run_lock`."""
        outer, this_thread.cell = this_thread.cell, self
        self.active_threads.append(this_thread)
        try:
            while self.system_queue and this_thread in self.active_threads and this_thread.suspended is None:
                self.context.run(self._run_system_callback)
            actor, mailbox = self.receiver, self.mailbox
            if actor is not None and this_thread in self.active_threads and this_thread.suspended is None:
                if len(mailbox) != 1 or self.system_queue or _GENERAL_ROUTE:
                    self.context.run(self._receive, actor, mailbox, budget, this_thread)
                    return
                # This is `_receive` inlined for a lone message. The call that it saves is a tenth of a hop's cost.
                generation, context = self.generation, self.context
                try:
                    message = mailbox.popleft()
                except IndexError:  # a sender dropped the oldest
                    return
                try:
                    if self.senders:
                        backpressure.admit_sender(self)
                    if type(message) is Request:
                        context.run(self._answer, actor, message.message, message.reply)
                    elif type(message) in _ENVELOPE_TYPES:
                        context.run(self.handle_envelope, actor, message)
                    elif type(result := context.run(actor.on_receive, message)) is CoroutineType:
                        context.run(suspending.await_handler, self, actor, result, None)
                except BaseException as error:
                    context.run(lifecycle.crash, self, generation, error)
            elif self.status is lifecycle.DEAD:
                backpressure.discard_all(self)
        finally:
            this_thread.cell = outer
            if this_thread.suspended is None:
                self.leave(this_thread)
            elif this_thread.serving is not self:
                suspending.hand_over(self, this_thread)

    def _receive(self, actor: CellActor, mailbox: deque[Any], budget: int, this_thread: ThreadContext) -> None:
        """Handle up to `budget` messages, or those up to the first that leaves a coroutine to await."""
        generation, system_queue = self.generation, self.system_queue
        try:
            while mailbox and budget and self.receiver is actor and not system_queue:
                budget -= 1
                try:
                    message = mailbox.popleft()
                except IndexError:  # a sender dropped the oldest
                    break
                if self.senders:
                    backpressure.admit_sender(self)
                if type(message) in _ENVELOPE_TYPES:
                    self.handle_envelope(actor, message)
                    if this_thread.suspended is not None:
                        return
                elif type(result := actor.on_receive(message)) is CoroutineType:
                    suspending.await_handler(self, actor, result, None)
                    return
        except BaseException as error:
            lifecycle.crash(self, generation, error)
        if not budget and this_thread.has_woken and len(mailbox) > BATCH_SIZE:
            this_thread.yield_gil()  # otherwise an asker that was answered would wait for the whole backlog

    def crash(self, generation: int, error: BaseException) -> None:
        """End an incarnation with an error that no asker can take. The caller holds `run_lock`."""
        lifecycle.crash(self, generation, error)

    def needs_loop(self) -> bool:
        """Return whether the cell's next piece of work belongs on its event loop."""
        return self.status is not lifecycle.DEAD if self.on_loop else suspending.async_call_is_next(self)

    def run_on_loop(self, task: ThreadContext) -> None:
        """Do the cell's next work on its loop, up to the first coroutine. The task holds `run_lock`."""
        if self.on_loop:
            self.run(task)
        else:
            suspending.begin_async_call(self, task)

    def refuse_to_block(self, message: object, call: str, instead: str) -> None:
        """Raise if the caller would block the loop that this actor needs in order to handle `message`."""
        suspending.refuse_to_block(self, message, call, instead)

    def begin_await(self, futures: list[Awaited]) -> Callable[[], object] | None:
        """Record an `await` that holds up the running handler, and return what undoes that."""
        return None if (handler := self.handler) is None else handler.begin_await(futures)

    def continue_with(self, this_thread: ThreadContext, callback: Callable[[], object]) -> None:
        """Queue the cell again without releasing `run_lock`, so that `callback` is the very next thing that it runs."""
        try:
            self.active_threads.remove(this_thread)
        except ValueError:  # a supervisor has taken the lock over
            self.notify(callback)
            return
        self.system_queue.insert(0, callback)
        self.dispatcher.submit(self)

    def leave(self, this_thread: ThreadContext) -> None:
        """Release `run_lock`, unless a supervisor has taken it over, and queue the cell again if it has work."""
        try:
            self.active_threads.remove(this_thread)
        except ValueError:
            return
        self.run_lock.release()
        if self.system_queue or (self.mailbox and (self.receiver is not None or self.status is lifecycle.DEAD)):
            self.schedule()

    def _run_system_callback(self) -> None:
        generation = self.generation
        try:
            self.system_queue.pop(0)()
        except BaseException as error:
            lifecycle.crash(self, generation, error)

    def handle_envelope(self, actor: CellActor, envelope: Any) -> None:
        """Handle an ask, a stop or a proxy's message. The caller holds `run_lock`."""
        if type(envelope) is Request:
            self._answer(actor, envelope.message, envelope.reply)
        elif type(envelope) is StopRequest:
            lifecycle.stop(self, "normal", envelope.reply)
        elif type(result := serve_proxy(actor, envelope)) is CoroutineType:
            suspending.await_handler(self, actor, result, None)

    def _answer(self, actor: CellActor, message: Any, reply: Future[Any]) -> None:
        """Handle an ask. An `Exception` goes to the asker, and does not crash the actor."""
        self.answering = reply
        value, failure = None, None
        try:
            value = serve_proxy(actor, message) if type(message) in PROXY_MESSAGES else actor.on_receive(message)
            if value is DEFERRED_REPLY:
                return
            if type(value) is CoroutineType:
                suspending.await_handler(self, actor, value, reply)
                return
        except Exception as error:
            _pykka_log.info("Exception returned from %s to caller:", actor, exc_info=True)
            failure = error
        if self.answering is reply:
            self.answering = None
        reply.try_set(value, failure)

    def dead_error(self, what: str = "has stopped") -> ActorDeadError:
        """Build the error for a caller of this actor, with the crash as its cause if there was one."""
        as_pykka = self.registered and what == "has stopped"  # programs that use `start()` may compare pykka's text
        error = ActorDeadError(f"{self.ref} not found" if as_pykka else f"{self} {what}", {"actor": self.path})
        if isinstance(self.reason, BaseException):
            error.__cause__ = self.reason
        return error
