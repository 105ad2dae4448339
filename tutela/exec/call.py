"""A `Call` drives a generator of effects: on the caller's thread for `run`, and on dispatcher threads for `submit`.

One thread at a time advances the generator. Any thread may cancel: it sets the flag and then cancels the effect, while
the driver sets the effect and then reads the flag, so a cancel is never missed.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator
from types import MethodType
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeAlias, TypeVar

from tutela.actors.future import Future, finished
from tutela.core.errors import TaskCancelledError
from tutela.core.tree import TreeNode
from tutela.exec.streams import AS_LABELLED, Item, Sink, Writer

if TYPE_CHECKING:
    from tutela.actors.cell import Cell
    from tutela.actors.runtime import Runtime
    from tutela.actors.thread_context import ThreadContext
    from tutela.exec.action import Action
    from tutela.exec.admission import InlineGate
    from tutela.exec.attempt_log import AttemptLog
    from tutela.exec.context import CallInputs
    from tutela.exec.options import Options, Settings
    from tutela.exec.targets import Runnable, WorkflowTarget
    from tutela.process.buffers import Message

CANCEL_GRACE = 1.0
_CALLER_WAIT = 0.02
"""Seconds for which a blocking caller waits on the worker's socket itself, before it leaves that to the pool."""
_DISPATCHER_WAIT = 0.002
"""The same for a dispatcher thread, which has other actors to serve."""


class CallScope(NamedTuple):
    """What a call inherits from the action that makes it."""

    runtime: Runtime | None = None
    deadline: float = math.inf
    depth: int = 0
    worker_level: int = 0
    """How many workers are blocked waiting for this call. Each level has workers of its own."""
    traceparent: str | None = None
    tracestate: str | None = None
    parent_attempt: int = 0
    """In an async worker, the number of the attempt that makes the call."""
    writer: Writer | None = None
    """Takes what the call streams, because that is part of its caller's stream."""
    writer_attempt: int = 0
    """The number by which `writer` knows the caller's attempt."""

    def within(self, traceparent: str | None, tracestate: str | None) -> CallScope:
        """Return the same scope under another span."""
        return self._replace(traceparent=traceparent, tracestate=tracestate)


TOP = CallScope()
"""The scope of a call that no action made."""

_ScopeFields: TypeAlias = "tuple[Runtime | None, float, int, int, str | None, str | None, int, Writer | None, int]"
_FIELDS_MATCH: _ScopeFields = TOP  # mypy rejects this line once `CallScope` and `_ScopeFields` differ.

make_scope: Callable[[_ScopeFields], CallScope] = MethodType(tuple.__new__, CallScope)
"""Build a `CallScope` from a tuple of all its fields. Hot paths use this because it runs no Python code."""


class Effect:
    """Something that a call waits for. It ends by calling `call.wake()`, exactly once."""

    __slots__ = ()

    def begin(self, call: Call) -> None:
        raise NotImplementedError

    def begin_in_place(self, call: Call, timeout: float) -> bool:
        """Like `begin`, but may block for `timeout` seconds. Return True if it ended here, with no wake to come."""
        self.begin(call)
        return False

    def is_quick(self) -> bool:
        """Return True if the effect is expected to end within about a millisecond."""
        return False

    def cancel(self, grace: float) -> None:
        """End the effect early, giving it `grace` seconds to clean up. This does nothing once it has ended."""

    def has_begun(self) -> bool:
        """Return True if this is an attempt whose action is known to have begun. Any thread may ask."""
        return False

    def where(self) -> tuple[str, int | None]:
        """Return the status and the pid that the instance's tree shows for the call."""
        return "waiting", None


class Pause(Effect):
    """Waits for some seconds on the instance's clock."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self.ends_at = -math.inf
        """When it ends by the instance's monotonic clock, once it has begun."""
        self._elapsed: Future[None] | None = None

    def begin(self, call: Call) -> None:
        self.ends_at = call.engine.runtime.clock.monotonic() + self._seconds
        self._elapsed = call.engine.runtime.sleep(self._seconds)
        self._elapsed.add_done_callback(lambda _: call.wake())

    def cancel(self, grace: float) -> None:
        if self._elapsed is not None:
            self._elapsed.try_set(None)


class Wait(Effect):
    """Waits for a future that has a time limit of its own. A cancel does not cut the wait short."""

    def __init__(self, future: Future[Any]) -> None:
        self._future = future

    def begin(self, call: Call) -> None:
        self._future.add_done_callback(lambda _: call.wake())


class CancellableWait(Wait):
    """Waits for a future, which a cancel sets to None."""

    def cancel(self, grace: float) -> None:
        self._future.try_set(None)


class SwitchToDispatcher(Effect):
    """Continues the call on a dispatcher thread, so that `submit` never runs an action on its caller's thread."""

    def begin(self, call: Call) -> None:
        call.wake()


T = TypeVar("T")
Effects: TypeAlias = Generator[Effect, None, T]
"""A generator that yields each effect that it waits for, and returns a `T`."""


class WorkerAttempt(Effect):
    """One attempt of an action in a worker. `began` says afterwards whether the action was reached."""

    __slots__ = ()
    began: bool

    def output(self) -> Any:
        """Return the action's value, or raise its error, once the attempt has ended."""


class WorkerPool(Protocol):
    """Runs attempts in worker processes."""

    inline_gate: InlineGate

    def promise_start(self, action: Action[..., Any], settings: Settings, level: int, is_exact: bool) -> bool: ...

    def new_attempt(
        self, action: Action[..., Any], request: Message, settings: Settings, deadline: float, call: Call
    ) -> WorkerAttempt: ...


class CallForwarder(Protocol):
    """Sends calls to another process: from a worker to its host, or from a cluster's client to a node."""

    def scope(self) -> CallScope:
        """Return the scope of a call that is made outside any inline action."""

    def forward(
        self,
        call: Call,
        action: Runnable,
        params: dict[str, Any],
        inputs: CallInputs,
        options: Options,
        limit: float,
        *,
        direct: bool,
    ) -> Effects[Any]: ...


class WorkflowRunner(Protocol):
    """Runs a workflow as one call."""

    def find_workflow(self, name: str) -> WorkflowTarget | None: ...

    def perform(
        self,
        workflow: WorkflowTarget,
        call: Call,
        params: dict[str, Any],
        inputs: CallInputs,
        options: Options,
        limit: float,
    ) -> Effects[Any]: ...


class CallEngine(Protocol):
    """The parts of `Engine` that a running call uses. They are described there."""

    runtime: Runtime
    defaults: Settings
    calls: dict[Call, None]
    attempts_metric: int
    pool: WorkerPool
    forwarder: CallForwarder | None
    workflows: Callable[[], WorkflowRunner]


class Call:
    """One run of a target, from its first effect to its result. Subclasses override `_begin` and `_conclude`."""

    __slots__ = (
        *("engine", "scope", "owner", "name", "effects", "effect", "cancelled", "shielded", "must_switch", "future"),
        *("_generation", "_wakeup", "_grace", "_registered", "inline", "draining", "log", "sink", "origin", "attempt"),
    )

    effects: Effects[Any]
    attempt: int
    """The number of its latest attempt in a worker."""

    def __init__(self, engine: CallEngine, scope: CallScope, owner: Cell | None, name: str) -> None:
        self.engine = engine
        self.scope = scope
        self.owner = owner
        self.name = name
        self.effect: Effect | None = None
        self.cancelled: str | None = None
        """None until the call is cancelled. Then it is the reason, as the end of a sentence, which may be empty."""
        self.shielded = False
        """Whether a compensation is running. A cancel does not reach it."""
        self.must_switch = False
        """Whether the call is still on the thread that submitted it, where no inline action may run."""
        self.draining = False
        """Whether no further attempt may begin."""
        self.inline = False
        """Whether an action is running on a thread of this process, where nothing can stop it."""
        self.log: AttemptLog | None = None
        """Where the attempts are counted, if the call is stored work. It is None while `on_error` runs."""
        self.sink: Sink | None = None
        """Where its stream and its progress go, if anybody can read them."""
        self.origin: tuple[str | None, int] = None, 0
        """The step of a chain that is running, and the attempt that `on_error` is running for, or 0."""
        self.future: Future[Any] | None = None
        self._generation = 0 if owner is None else owner.generation
        self._wakeup: Future[None] | None = None
        self._grace = 0.0
        self._registered = False

    def start(self, effects: Effects[Any]) -> Future[Any]:
        """Run up to the first effect on this thread, and the rest in the background."""
        self.effects = effects
        future = self.future = Future()
        self.register()
        self.advance()
        return future

    def start_elsewhere(self, effects: Effects[Any]) -> Future[Any]:
        """Run everything in the background, including the part before the first effect."""
        self.effects = effects
        future = self.future = Future()
        self.register()
        self.engine.runtime.dispatcher.submit(self)
        return future

    def finish_here(self, effects: Effects[Any]) -> Any:
        """Run everything on this thread, blocking on each effect, and return the result."""
        self.effects = effects
        in_background = False
        try:
            while True:
                try:
                    effect = next(effects)
                except StopIteration as stop:
                    self._conclude(stop.value, None)
                    return stop.value
                wakeup = self._wakeup = Future()
                self.register()
                self.effect = effect
                try:
                    if not effect.begin_in_place(self, _CALLER_WAIT):
                        self.pass_on_cancel()
                        wakeup.wait(None)
                except BaseException:
                    in_background = True
                    self._leave_to_background(wakeup)
                    raise
        except BaseException as error:  # This includes Ctrl-C, at any line.
            if not in_background:
                self._conclude(None, error)
            raise

    def advance(self) -> None:
        """Run the generator until it waits for an effect or ends."""
        outcome: tuple[object, BaseException | None] | None = None
        while outcome is None:
            self.effect = None
            try:
                effect = self.effect = next(self.effects)
            except StopIteration as stop:
                outcome = stop.value, None
            except BaseException as error:
                outcome = None, error
            else:
                if not self._begin(effect):
                    return
        self._conclude(*outcome)

    def _begin(self, effect: Effect) -> bool:
        """Begin an effect. Return True if it has already ended, with no wake to come."""
        effect.begin(self)
        self.pass_on_cancel()
        return False

    def _begin_here_if_quick(self, effect: Effect) -> bool:
        """Like `_begin`, but wait here for a quick effect if the dispatcher is idle. That saves two thread switches."""
        if not effect.is_quick() or self.engine.runtime.dispatcher.ready:
            effect.begin(self)
        elif effect.begin_in_place(self, _DISPATCHER_WAIT):
            return True
        self.pass_on_cancel()
        return False

    def wake(self) -> None:
        """Continue the call, because its effect has ended."""
        if self._wakeup is not None:
            self._wakeup.try_set(None)
        else:
            self.engine.runtime.dispatcher.submit(self)

    def run(self, this_thread: ThreadContext) -> None:
        self.must_switch = False
        self.advance()

    def cancel(self, why: str, grace: float = CANCEL_GRACE) -> None:
        """Cancel the call. The first reason and the shortest grace are kept."""
        self._grace = grace if self.cancelled is None else min(grace, self._grace)
        self.cancelled = self.cancelled or why
        self.pass_on_cancel()

    def drain(self) -> None:
        """Let an attempt that has begun finish, and begin no other."""
        self.draining = True
        effect = self.effect
        if effect is not None and not self.shielded and effect.where()[0] != "running":
            effect.cancel(0)

    def start_log(self, number: int, settings: Settings) -> AttemptLog | None:
        """Return a log for a call that has none, if it wants one now that the attempt with that number has failed."""
        return None

    def is_stored_until(self, moment: float) -> bool:
        """Return True if the call is in a backoff that lasts past `moment`, and that a restart would go on with."""
        return False

    def write(self, attempt: int, item: Item) -> None:
        """Label what an attempt has streamed, and pass it to the sink and to the action that made this call."""
        if self.future is not None and self.future.done():  # A thread or a task has outlived the action.
            return
        if attempt != AS_LABELLED:
            step, failed_attempt = self.origin
            item = Item(item.is_progress, item.data, step, failed_attempt or attempt)
        if self.sink is not None:
            item = self.sink.take(item)
        if (scope := self.scope).writer is not None:
            scope.writer.write(scope.writer_attempt, item)

    def cancellation(self) -> TaskCancelledError:
        return TaskCancelledError(f"task {self.name!r} was cancelled{self.cancelled or ''}", {"action": self.name})

    def register(self) -> None:
        """Add this call to the instance's and the owner's calls, so that either can end it."""
        if self._registered:
            return
        self._registered = True
        self.future = self.future or Future()
        self.engine.calls[self] = None
        if (owner := self.owner) is not None:
            if owner.tasks is None:
                owner.tasks = {}
            owner.tasks[self] = None
            if owner.generation != self._generation:
                self.cancel(" because its owner had ended")

    def end_with_owner(self) -> Future[Any]:
        """Cancel the call because its owner has ended. The future does not wait for an inline action."""
        self.cancel(
            f" because its owner, {self.owner}, ended", self.engine.runtime.cap_timeout(CANCEL_GRACE, busy=True)
        )
        assert self.future is not None
        return finished(None) if self.inline else self.future

    def node(self) -> TreeNode:
        effect = self.effect
        status, pid = ("running", None) if effect is None else effect.where()
        return TreeNode(self.name, "task", status, pid=pid)

    def pass_on_cancel(self) -> None:
        """If the call has been cancelled, cancel its current effect. Call this after setting `effect`."""
        effect = self.effect  # Read this first: a compensation sets `shielded` before it sets its effect.
        if self.cancelled is not None and effect is not None and not self.shielded:
            effect.cancel(self._grace)

    def _leave_to_background(self, wakeup: Future[None]) -> None:
        """After Ctrl-C, cancel the call and let the dispatcher finish it, so that its compensation still runs."""

        def resume(_: object) -> None:
            self._wakeup = None
            self.wake()

        self.cancel(" because its caller was interrupted")
        wakeup.add_done_callback(resume)

    def _conclude(self, value: object, error: BaseException | None) -> None:
        """Publish the outcome, and undo `register`."""
        self.effect = None
        if self._registered:
            if self.owner is not None and self.owner.tasks:
                self.owner.tasks.pop(self, None)
            assert self.future is not None
            self.future.try_set(value, error)
            self.engine.calls.pop(self, None)
