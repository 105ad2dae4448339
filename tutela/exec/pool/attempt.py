"""One attempt of an action on its way through a worker.

The caller's thread makes it. From then until it wakes its call, it belongs to whichever thread owns its worker, or to
the pool's thread while it is queued. Only `cancel` and `expire` may be called from any thread.
"""

from __future__ import annotations

import itertools
import math
from typing import TYPE_CHECKING, Any, Protocol

from tutela.core import fast_paths
from tutela.core.codec import CodecError
from tutela.core.errors import ActionTimeoutError, InvalidOutputError, MemoryLimitError, TutelaError, WorkerCrashedError
from tutela.exec import failures, protocol
from tutela.exec.call import Call, WorkerAttempt
from tutela.exec.streams import Item
from tutela.process import environment, pickling
from tutela.process.buffers import Data, Message
from tutela.process.pickling import TO_WORKER, unsendable

if TYPE_CHECKING:
    from tutela.core.clock import Alarm
    from tutela.exec.action import Action
    from tutela.exec.options import Settings
    from tutela.exec.pool.output import OutputForwarder
    from tutela.process.spawner_owner import ChildProcess

LEAST_GRACE = 0.1
"""Seconds that a cancelled coroutine always gets, because its cleanup has to go through the event loop."""

_numbers = itertools.count(1)


class AttemptQueue(Protocol):
    """The methods of `Pool` that an attempt calls."""

    def submit(self, attempt: Attempt) -> None: ...

    def run_in_place(self, attempt: Attempt, timeout: float) -> bool: ...

    def abort(self, attempt: Attempt) -> None: ...

    def has_begun(self, attempt: Attempt) -> bool: ...


class Attempt(WorkerAttempt):
    """The request for one attempt, its progress, and in the end its result."""

    __slots__ = (
        *("number", "action", "request", "timeout", "deadline", "grace", "call", "environment", "definition"),
        *("memory_limit", "has_memory_limit", "shares_worker", "takes_shortcuts", "level", "queued", "worker"),
        *("alarm", "abort_error", "failed_starts", "children", "forwarder", "began", "ended"),
        *("log", "is_counting", "only_loads", "queued_at"),
        *("_pool", "_reply", "_error"),
    )

    def __init__(
        self,
        pool: AttemptQueue,
        action: Action[..., Any],
        request: Message,
        settings: Settings,
        deadline: float,
        call: Call,
    ) -> None:
        spec = action._spec
        definition = spec.definition
        if not isinstance(definition, pickling.Definition) or definition.captured.changed():
            definition = spec.definition = pickling.define(action.name, spec.function)
        self.definition = definition
        self.number = next(_numbers)
        self.action = action
        self.request = request
        self.timeout = settings.timeout
        self.deadline = deadline
        self.memory_limit = settings.memory_limit
        is_async = spec.signature.is_async
        limited = self.has_memory_limit = settings.memory_limit != math.inf
        self.grace = max(settings.grace, LEAST_GRACE) if is_async else settings.grace
        self.shares_worker = is_async and not limited
        """Whether it goes to an async worker. Memory is measured by process, so a limit needs a worker to itself."""
        self.takes_shortcuts = fast_paths.enabled and not is_async and not limited
        """Whether it may be batched, or sent from its caller's thread. Nothing watches it there while it is quick."""
        self.level = call.scope.worker_level
        self.call = call
        self.environment = environment.current()
        self.log = call.log
        self.is_counting = False
        """Whether it is out of the queue while its count is being stored."""
        self.only_loads = False
        """Whether it is being sent to a worker only to load its action, and will then be queued again."""
        self.queued = False
        self.queued_at = 0.0
        self.worker: ChildProcess | None = None
        self.alarm: Alarm | None = None
        """Calls `expire` at the deadline."""
        self.abort_error: TutelaError | None = None
        """Set to ask the pool to end the attempt with this error."""
        self.failed_starts = 0
        """How many workers were given the attempt and died before they had read any."""
        self.children: dict[int, Call] | None = None
        """Its unfinished nested calls, by number."""
        self.forwarder: OutputForwarder | None = None
        self.began = False
        self.ended = False
        self._pool = pool
        self._reply: tuple[int, Data] | None = None
        self._error: TutelaError | None = None

    def begin(self, call: Call) -> None:
        self._pool.submit(self)

    def begin_in_place(self, call: Call, timeout: float) -> bool:
        if self.takes_shortcuts and (self.log is None or self.log.is_counted):
            return self._pool.run_in_place(self, timeout)
        self.begin(call)
        return False

    def is_quick(self) -> bool:
        return self.action._spec.quick

    def needs_count(self) -> bool:
        """Return True if the attempt must be counted in the store before it goes to a worker."""
        return self.log is not None and not self.log.is_counted

    def load_first(self, known_actions: set[int]) -> bool:
        """Decide whether a worker must load the action before the attempt is counted, since an import may be slow."""
        if (log := self.log) is not None and self.definition.number not in known_actions:
            if log.is_exact:
                log.withdraw()
            self.only_loads = not log.is_counted
        return self.only_loads

    def must_wait(self) -> bool:
        """Return True while the lease is in doubt and the attempt must stay queued.

        Compensations are exempt, because releasing the agent waits for them to finish.
        """
        return self.log is not None and not self.call.shielded and not self.log.may_start()

    def cancel(self, grace: float) -> None:
        if not self.ended:
            self.grace, self.abort_error = grace, self.abort_error or self.call.cancellation()
            self._pool.abort(self)

    def expire(self) -> None:
        """End the attempt because its deadline has passed."""
        if not self.ended:
            self.abort_error = self.abort_error or self.timeout_error(by_deadline=True)
            self._pool.abort(self)

    def has_begun(self) -> bool:
        return self.began or self._pool.has_begun(self)

    def take_item(self, kind: int, body: bytes) -> None:
        """Pass an ENTRY or PROGRESS frame on to the call."""
        self.call.write(self.call.attempt, Item(kind == protocol.PROGRESS, body))

    def where(self) -> tuple[str, int | None]:
        worker = self.worker
        return ("queued", None) if worker is None or worker.pid is None else ("running", worker.pid)

    def set_reply(self, kind: int, body: Data, *, began: bool) -> None:
        """End the attempt with the worker's result frame, and remember whether the action was quick."""
        self.ended, self.began, self._reply, self.request = True, began, (kind, body), b""
        self.action._spec.quick = kind == protocol.QUICK_VALUE

    def set_error(self, error: TutelaError, *, began: bool = False) -> None:
        """End the attempt with an error from the host."""
        self.ended, self.began, self._error, self.request = True, began, error, b""
        if began:
            self.action._spec.quick = False

    def output(self) -> Any:
        """Decode the result. Unpickling may run user code, so the call's thread does this and never the pool's."""
        if self._reply is None:
            assert self._error is not None
            error, self._error = self._error, None
            raise error
        (kind, body), self._reply = self._reply, None
        if kind not in protocol.VALUES:
            raise failures.unpack(TO_WORKER, bytes(body))
        try:
            return TO_WORKER.decode(body)
        except CodecError as error:
            raise unsendable(InvalidOutputError, f"the result of action {self.action.name!r}", error) from error

    def timeout_error(self, *, by_deadline: bool) -> ActionTimeoutError:
        name = self.action.name
        if by_deadline:
            return ActionTimeoutError(f"action {name!r} did not finish before its deadline")
        how = "cancelled" if self.action._spec.signature.is_async else "killed"
        return ActionTimeoutError(
            f"action {name!r} did not finish within {self.timeout:g} seconds, and was {how}", {"timeout": self.timeout}
        )

    def memory_error(self, used: int) -> MemoryLimitError:
        return MemoryLimitError(
            f"action {self.action.name!r} held {used:,} bytes of memory, over its limit of {self.memory_limit:,}, "
            "and was killed",
            {"memory_limit": self.memory_limit, "memory": used},
        )

    def crash_error(self, how: str, *, began: bool, **details: object) -> WorkerCrashedError:
        doing = "running" if began else "loading"
        return WorkerCrashedError(f"the worker that was {doing} action {self.action.name!r} {how}", details)
