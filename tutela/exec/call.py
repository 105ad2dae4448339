"""Driving the pipeline's steps: on the caller's thread for `run`, from the dispatcher for `submit`.

One thread at a time advances the steps. Any thread may cancel: it sets the flag and then cancels the effect, while
the driver sets the effect and then reads the flag, so a cancel is never missed.
"""

from __future__ import annotations

import math
from collections.abc import Generator
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeAlias, TypeVar

from tutela.actors.future import Future, finished
from tutela.core.errors import TaskCancelledError
from tutela.core.tree import TreeNode

if TYPE_CHECKING:
    from tutela.actors.cell import Cell
    from tutela.actors.runtime import Runtime
    from tutela.actors.thread_context import ThreadContext
    from tutela.exec.engine import Engine

CANCEL_GRACE = 1.0
_PATIENCE_IN_PLACE = 0.02
"""How long a blocking caller waits on the worker's socket itself before it leaves that to the pool."""
_DISPATCHER_PATIENCE = 0.002


class CallScope(NamedTuple):
    """What a call inherits from the action that makes it."""

    runtime: Runtime | None = None
    deadline: float = math.inf
    depth: int = 0
    worker_level: int = 0
    """How many workers are waiting for this call."""
    traceparent: str | None = None
    tracestate: str | None = None
    parent_attempt: int = 0
    """In a worker that runs several, the one that makes the call."""

    def within(self, traceparent: str | None, tracestate: str | None) -> CallScope:
        return self._replace(traceparent=traceparent, tracestate=tracestate)


TOP = CallScope()


class Effect:
    """Something that the steps wait for. It ends by calling `call.wake()`, exactly once."""

    __slots__ = ()

    def begin(self, call: Call) -> None:
        raise NotImplementedError

    def begin_in_place(self, call: Call, patience: float) -> bool:
        """Like `begin`, but it may use the calling thread for a while. True if it ended there, with no wake."""
        self.begin(call)
        return False

    def is_quick(self) -> bool:
        return False

    def cancel(self, grace: float) -> None:
        """Harmless once it has ended."""

    def where(self) -> tuple[str, int | None]:
        """A status and a pid, for the tree."""
        return "waiting", None


class Pause(Effect):
    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._over: Future[None] | None = None

    def begin(self, call: Call) -> None:
        self._over = call.engine.runtime.sleep(self._seconds)
        self._over.add_done_callback(lambda _: call.wake())

    def cancel(self, grace: float) -> None:
        if self._over is not None:
            self._over.try_set(None)


class Wait(Effect):
    """For a future that has a limit of its own. A cancel does not cut it short."""

    def __init__(self, future: Future[Any]) -> None:
        self._future = future

    def begin(self, call: Call) -> None:
        self._future.add_done_callback(lambda _: call.wake())


class CancellableWait(Wait):
    def cancel(self, grace: float) -> None:
        self._future.try_set(None)


class SwitchToDispatcher(Effect):
    """Go on from a dispatcher thread, so that `submit` never runs an action on its caller's."""

    def begin(self, call: Call) -> None:
        call.wake()


T = TypeVar("T")
Effects: TypeAlias = Generator[Effect, None, T]
"""A generator that yields each effect that it waits for, and returns a `T`."""


class AttemptLog(Protocol):
    """The stored count of one task's attempts. `durable/attempts.py` implements it."""

    recovering: bool
    """Whether the last attempt was lost with its host, which may not have got as far as `on_error`."""

    def may_start(self) -> bool:
        """Return False while another process may have taken the task over. Its attempts then stay queued."""

    def record_retry(self, attempt: int) -> Future[None]:
        """Store the number of the attempt that is about to begin, so that a crash cannot give it back."""


class Call:
    __slots__ = (
        *("engine", "scope", "owner", "name", "effects", "effect", "cancelled", "shielded", "must_switch", "future"),
        *("_generation", "_gate", "_grace", "_registered", "inline", "draining", "log"),
    )

    effects: Effects[Any]

    def __init__(self, engine: Engine, scope: CallScope, owner: Cell | None, name: str) -> None:
        self.engine = engine
        self.scope = scope
        self.owner = owner
        self.name = name
        self.effect: Effect | None = None
        self.cancelled: str | None = None
        """Why, once it has been."""
        self.shielded = False
        """A compensation is running, which no cancel may touch."""
        self.must_switch = False
        self.draining = False
        self.inline = False
        """An action is running on a thread of this process, where nothing can stop it."""
        self.log: AttemptLog | None = None
        """Where its attempts are counted, if it is stored work."""
        self.future: Future[Any] | None = None
        self._generation = 0 if owner is None else owner.generation
        self._gate: Future[None] | None = None
        self._grace = 0.0
        self._registered = False

    def start(self, effects: Effects[Any]) -> Future[Any]:
        """Take the first steps here, and the rest in the background."""
        self.effects = effects
        future = self.future = Future()
        self.register()
        self.advance()
        return future

    def start_elsewhere(self, effects: Effects[Any]) -> Future[Any]:
        """Take even the first steps in the background."""
        self.effects = effects
        future = self.future = Future()
        self.register()
        self.engine.runtime.dispatcher.submit(self)
        return future

    def finish_here(self, effects: Effects[Any]) -> Any:
        """Take every step on this thread, and return their result."""
        self.effects = effects
        in_background = False
        try:
            while True:
                try:
                    effect = next(effects)
                except StopIteration as stop:
                    self._conclude(stop.value, None)
                    return stop.value
                gate = self._gate = Future()
                self.register()
                self.effect = effect
                try:
                    if not effect.begin_in_place(self, _PATIENCE_IN_PLACE):
                        self._pass_on_cancel()
                        gate.wait(None)
                except BaseException:
                    in_background = True
                    self._leave_to_background(gate)
                    raise
        except BaseException as error:  # Ctrl-C too, wherever it lands
            if not in_background:
                self._conclude(None, error)
            raise

    def advance(self) -> None:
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
        """True if it has already ended, with no wake to come."""
        effect.begin(self)
        self._pass_on_cancel()
        return False

    def _begin_here_if_quick(self, effect: Effect) -> bool:
        """With nothing else for a dispatcher thread to do, waiting a moment for a quick action saves two hand-overs."""
        if not effect.is_quick() or self.engine.runtime.dispatcher.ready:
            effect.begin(self)
        elif effect.begin_in_place(self, _DISPATCHER_PATIENCE):
            return True
        self._pass_on_cancel()
        return False

    def wake(self) -> None:
        if self._gate is not None:
            self._gate.try_set(None)
        else:
            self.engine.runtime.dispatcher.submit(self)

    def run(self, this_thread: ThreadContext) -> None:
        self.must_switch = False
        self.advance()

    def cancel(self, why: str, grace: float = CANCEL_GRACE) -> None:
        self._grace = grace if self.cancelled is None else min(grace, self._grace)
        self.cancelled = self.cancelled or why
        self._pass_on_cancel()

    def drain(self) -> None:
        """Let an attempt that has begun finish, and begin no other."""
        self.draining = True
        effect = self.effect
        if effect is not None and not self.shielded and effect.where()[0] != "running":
            effect.cancel(0)

    def cancellation(self) -> TaskCancelledError:
        return TaskCancelledError(f"task {self.name!r} was cancelled{self.cancelled or ''}", {"action": self.name})

    def register(self) -> None:
        """Become known to the instance and the owner, so that either can end this call."""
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
        self.cancel(
            f" because its owner, {self.owner}, ended", self.engine.runtime.cap_timeout(CANCEL_GRACE, busy=True)
        )
        assert self.future is not None
        return finished(None) if self.inline else self.future

    def node(self) -> TreeNode:
        effect = self.effect
        status, pid = ("running", None) if effect is None else effect.where()
        return TreeNode(self.name, "task", status, pid=pid)

    def _pass_on_cancel(self) -> None:
        effect = self.effect  # read first: a compensation raises the shield before it sets its effect
        if self.cancelled is not None and effect is not None and not self.shielded:
            effect.cancel(self._grace)

    def _leave_to_background(self, gate: Future[None]) -> None:
        """Ctrl-C reached the caller. The task is cancelled, and its compensation still runs."""

        def resume(_: object) -> None:
            self._gate = None
            self.wake()

        self.cancel(" because its caller was interrupted")
        gate.add_done_callback(resume)

    def _conclude(self, value: object, error: BaseException | None) -> None:
        self.effect = None
        if self._registered:
            if self.owner is not None and self.owner.tasks:
                self.owner.tasks.pop(self, None)
            assert self.future is not None
            self.future.try_set(value, error)
            self.engine.calls.pop(self, None)
