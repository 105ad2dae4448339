"""The host's side of one execution of a workflow function, in a worker or in the host.

`on_batch` and `on_end` are called on any thread, and must only pass their argument on. The real clock's thread checks
whether the function holds its worker. Everything else runs in the run's turn.
"""

from __future__ import annotations

import asyncio
import contextlib
import math
import time
from collections.abc import Callable
from typing import Any, cast

from tutela.actors.cell import Cell
from tutela.actors.thread_context import thread
from tutela.core.clock import Alarm
from tutela.core.errors import TutelaError
from tutela.core.values import detached
from tutela.exec import failures
from tutela.exec.call import CallEngine, CallScope, Effect, Effects
from tutela.exec.context import CallInputs
from tutela.exec.inline_loop import InlineLoop
from tutela.exec.link import LinkedCall
from tutela.exec.messages import encode_request
from tutela.exec.pool.attempt import Attempt
from tutela.exec.pool.pool import Pool
from tutela.process.pickling import TO_WORKER
from tutela.workflows.functions.execution import timed_out
from tutela.workflows.functions.messages import Batch, Begin
from tutela.workflows.functions.node import FunctionNode


class Session(LinkedCall):
    """A call that lasts as long as the execution. It spends no attempt, and nothing of it is stored."""

    def __init__(
        self,
        engine: CallEngine,
        scope: CallScope,
        owner: Cell | None,
        node: FunctionNode,
        on_batch: Callable[[Session, object], None],
        on_end: Callable[[Session, object, BaseException | None], None],
    ) -> None:
        super().__init__(engine, scope, owner, node.name)
        self.workflow = node
        self._on_batch = on_batch
        self._on_end = on_end

    def open(self, begin: Begin) -> None:
        self.start_elsewhere(self._execute(begin))

    def _execute(self, begin: Begin) -> Effects[object]:
        raise NotImplementedError

    def send(self, message: list[Any] | None) -> None:
        """Send an `Update`, or None to unload. The execution must have sent a batch before."""
        raise NotImplementedError

    def read(self, sent: object) -> Batch:
        """Return the batch that `on_batch` or `on_end` was given."""
        return Batch._make(cast("list[Any]", sent))

    def unpack(self, packed: Any) -> list[Any]:
        return cast("list[Any]", packed)

    def unpack_error(self, packed: Any) -> TutelaError:
        return cast("TutelaError", packed)

    def _conclude(self, value: object, error: BaseException | None) -> None:
        if (
            self.owner is not None and self.owner.tasks
        ):  # The run must not find the call there when it hears of the end.
            self.owner.tasks.pop(self, None)
        self._on_end(self, value, error)
        super()._conclude(None, None)


class WorkerSession(Session):
    _attempt: Attempt
    _alarm: Alarm | None = None
    _was_stuck = False

    def _execute(self, begin: Begin) -> Effects[object]:
        action, pool = self.workflow.action, cast("Pool", self.engine.pool)
        if self.cancelled is not None:
            raise self.cancellation()
        settings = self.engine.defaults._replace(timeout=math.inf, memory_limit=math.inf)
        request = encode_request(action, {"begin": [*begin]}, {}, CallInputs(), 1, "", self.scope)
        self._attempt = pool.new_attempt(action, request, settings, math.inf, self)
        del begin, request
        self._check_in(self.workflow.body.timeout)
        try:
            yield self._attempt
        finally:
            if self._alarm is not None:
                self._alarm.cancel()
        if self._was_stuck:
            raise timed_out(self.name, self.workflow.body.timeout)
        return self._attempt.output()

    def on_message(self, body: bytes) -> None:
        self._on_batch(self, body)

    def send(self, message: list[Any] | None) -> None:
        cast("Pool", self.engine.pool).send_to(self._attempt, TO_WORKER.encode(message))

    def read(self, sent: object) -> Batch:
        return super().read(TO_WORKER.decode(sent) if isinstance(sent, bytes) else sent)

    def unpack(self, packed: bytes) -> list[Any]:
        return super().unpack(TO_WORKER.decode(packed))

    def unpack_error(self, packed: bytes) -> TutelaError:
        return failures.unpack(TO_WORKER, packed)

    def _check_in(self, seconds: float) -> None:
        if seconds != math.inf:
            self._alarm = self.engine.runtime.real_clock.call_later(seconds, self._check)

    def _check(self) -> None:
        """Stop a function that has held its worker's thread for its whole timeout. That kills the worker."""
        if self._attempt.ended:
            return
        since, now = cast("Pool", self.engine.pool).held_since(self._attempt), time.monotonic()
        if (left := (now if since is None else since) + self.workflow.body.timeout - now) > 0:
            self._check_in(left)
        else:
            self._was_stuck = True
            self.cancel("", 0)


class _LinkInHost(Effect):
    """Runs an execution on the instance's inline loop, and is its `Link`. No thread waits for it."""

    def __init__(self, session: HostSession, begin: Begin, on_batch: Callable[[object], None]) -> None:
        self._session = session
        self._begin = begin
        self.send = on_batch
        self.outcome: tuple[object, BaseException | None] = None, None
        self._task: asyncio.Task[Any] | None = None

    def begin(self, call: Any) -> None:
        if not call.engine.runtime.service(InlineLoop).start(self._main):
            self.outcome = None, call.cancellation()
            call.wake()

    async def _main(self) -> None:
        session = self._session
        self._task = asyncio.current_task()
        thread.context.scope = session.scope._replace(runtime=session.engine.runtime)
        try:
            if session.cancelled is not None:
                raise session.cancellation()
            self.outcome = await session.workflow.body.execute(Begin._make(detached([*self._begin])), self), None
        except BaseException as error:
            self.outcome = None, session.cancellation() if session.cancelled is not None else error
        session.wake()

    def cancel(self, grace: float) -> None:
        if self._task is not None:
            self._call_soon(self._task.cancel)

    def where(self) -> tuple[str, int | None]:
        return "running", None

    def deliver(self, message: object) -> None:
        self._call_soon(self._take, detached(message))

    def _call_soon(self, function: Callable[..., object], *args: object) -> None:
        assert self._task is not None
        with contextlib.suppress(RuntimeError):  # The loop has closed.
            self._task.get_loop().call_soon_threadsafe(function, *args)

    def listen(self, take: Callable[[Any], None]) -> None:
        self._take = take

    def pack(self, value: list[Any]) -> object:
        return [value[0], *detached(value[1:])]  # The first is a definition, or is a copy already.

    def pack_error(self, error: TutelaError) -> object:
        return error

    def hold(self) -> None:
        """Do nothing, because nothing can kill a function in the host."""

    def release(self) -> None:
        """Do nothing, as `hold` did."""


class HostSession(Session):
    def _execute(self, begin: Begin) -> Effects[object]:
        self.inline = True
        self._link = _LinkInHost(self, begin, lambda batch: self._on_batch(self, batch))
        yield self._link
        value, error = self._link.outcome
        if error is not None:
            raise error
        return value

    def send(self, message: list[Any] | None) -> None:
        self._link.deliver(message)


def session_class(engine: CallEngine, node: FunctionNode) -> type[Session]:
    return WorkerSession if node.body.timeout and not engine.defaults.inline else HostSession
