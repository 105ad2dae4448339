"""One attempt on its way through a worker.

The caller's thread makes it. From then until it wakes its call, it belongs to whichever thread owns its worker, or to
the pool's thread while it waits. Only `cancel` and `expire` are for any thread.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from tutela.core import tracing
from tutela.core.codec import CodecError
from tutela.core.errors import (
    ActionTimeoutError,
    InvalidInputError,
    InvalidOutputError,
    MemoryLimitError,
    TutelaError,
    WorkerCrashedError,
)
from tutela.core.signal import Signal, attributes_of
from tutela.exec import failures, protocol, spans
from tutela.exec.call import Call, CallScope, Effect
from tutela.exec.context import ActionInfo, AttemptContext, CallInputs
from tutela.process import environment, pickling
from tutela.process.pickling import TO_HOST, TO_WORKER, unsendable

if TYPE_CHECKING:
    from tutela.core.clock import Alarm
    from tutela.exec.action import Action
    from tutela.exec.options import Settings
    from tutela.exec.pool.output import OutputForwarder
    from tutela.exec.pool.worker_handle import Worker

LEAST_GRACE = 0.1
"""Seconds that a cancelled coroutine always gets, since its cleanup has to go through the event loop."""

_numbers = itertools.count(1)


class Attempt(Effect):
    __slots__ = (
        *("number", "action", "request", "timeout", "deadline", "grace", "call", "surroundings", "definition"),
        *("queued", "worker", "alarm", "abort", "strikes", "children", "relay", "began", "over", "_reply", "_error"),
        *("memory_limit", "ordinary", "tier"),
    )

    def __init__(self, action: Action[..., Any], request: bytes, settings: Settings, deadline: float, call: Call):
        definition = action._spec.definition
        if not isinstance(definition, pickling.Definition) or definition.captured.changed():
            definition = action._spec.definition = pickling.define(action.name, action._spec.function)
        self.definition = definition
        self.number = next(_numbers)
        self.action = action
        self.request = request
        self.timeout = settings.timeout
        self.deadline = deadline
        self.grace = settings.grace
        self.memory_limit = settings.memory_limit
        self.ordinary = settings.memory_limit == math.inf
        """It needs no watching while it is quick, so it may go in a batch or from its caller's thread."""
        self.tier = call.scope.worker_level
        """Its level of nesting; or if it shares a worker, the complement of that, which is negative."""
        if action._spec.signature.is_async:
            self.tier = ~self.tier if self.ordinary else self.tier
            self.ordinary, self.grace = False, max(self.grace, LEAST_GRACE)
        self.call = call
        self.surroundings = environment.current()
        self.queued = False
        self.worker: Worker | None = None
        self.alarm: Alarm | None = None
        self.abort: TutelaError | None = None
        """Set to ask the pool to end it with this error."""
        self.strikes = 0
        """Workers that died before they were of any use to it."""
        self.children: dict[int, Call] | None = None
        self.relay: OutputForwarder | None = None
        self.began = False
        self.over = False
        self._reply: tuple[int, bytes] | None = None
        self._error: TutelaError | None = None

    def begin(self, call: Call) -> None:
        call.engine.pool.submit(self)

    def begin_in_place(self, call: Call, patience: float) -> bool:
        if self.ordinary:
            return call.engine.pool.run_in_place(self, patience)
        self.begin(call)
        return False

    def is_quick(self) -> bool:
        return self.action._spec.quick

    def must_wait(self) -> bool:
        """Never a compensation, since whoever gives the work up waits for that."""
        call = self.call
        return call.log is not None and not call.shielded and not call.log.may_start()

    def cancel(self, grace: float) -> None:
        if not self.over:
            self.grace, self.abort = grace, self.abort or self.call.cancellation()
            self.call.engine.pool.reconsider(self)

    def expire(self) -> None:
        if not self.over:
            self.abort = self.abort or self.timed_out(by_deadline=True)
            self.call.engine.pool.reconsider(self)

    def where(self) -> tuple[str, int | None]:
        worker = self.worker
        return ("queued", None) if worker is None or worker.pid is None else ("running", worker.pid)

    def answered(self, kind: int, body: bytes, *, began: bool) -> None:
        self.over, self.began, self._reply, self.request = True, began, (kind, body), b""
        self.action._spec.quick = kind == protocol.QUICK_VALUE

    def failed(self, error: TutelaError, *, began: bool = False) -> None:
        self.over, self.began, self._error, self.request = True, began, error, b""
        if began:
            self.action._spec.quick = False

    def output(self) -> Any:
        """On the thread that continues the call, since unpickling may run user code."""
        if self._reply is None:
            assert self._error is not None
            error, self._error = self._error, None
            raise error
        (kind, body), self._reply = self._reply, None
        if kind >= protocol.ERROR:
            raise failures.unpack(TO_WORKER, body)
        try:
            return TO_WORKER.decode(body)
        except CodecError as error:
            raise unsendable(InvalidOutputError, f"the result of action {self.action.name!r}", error) from error

    def timed_out(self, *, by_deadline: bool) -> ActionTimeoutError:
        name = self.action.name
        if by_deadline:
            return ActionTimeoutError(f"action {name!r} did not finish before its deadline")
        fate = "cancelled" if self.action._spec.signature.is_async else "killed"
        return ActionTimeoutError(
            f"action {name!r} did not finish within {self.timeout:g} seconds, and was {fate}", {"timeout": self.timeout}
        )

    def outgrew(self, used: int) -> MemoryLimitError:
        return MemoryLimitError(
            f"action {self.action.name!r} held {used:,} bytes of memory, over its limit of {self.memory_limit:,}, "
            "and was killed",
            {"memory_limit": self.memory_limit, "memory": used},
        )

    def crashed(self, fate: str, *, began: bool, **details: object) -> WorkerCrashedError:
        doing = "running" if began else "loading"
        return WorkerCrashedError(f"the worker that was {doing} action {self.action.name!r} {fate}", details)


def encode_request(
    action: Action[..., Any],
    arguments: dict[str, Any],
    params: Mapping[str, Any],
    inputs: CallInputs,
    attempt: int,
    key: str,
    scope: CallScope,
) -> bytes:
    """The arguments; and in a list with them, what the worker needs for a `Context`, if anything."""
    context_name = action._spec.signature.context_name
    try:
        if context_name is None and scope.traceparent is None:
            return TO_WORKER.encode(arguments, "params")
        context = context_name and _context_fields(action, arguments, params, inputs, attempt, key)
        trace = [scope.traceparent, scope.tracestate, tracing.active(), spans.host_exports()]
        try:
            return TO_WORKER.encode([arguments, scope.traceparent and trace, context_name, context])
        except CodecError:  # again in parts, for a path that means something to the user
            TO_WORKER.encode(arguments, "params")
            TO_WORKER.encode(dict(inputs.values), "context")
            TO_WORKER.encode(dict(params), "params")
            TO_WORKER.encode(inputs.state, "state")
            raise
    except CodecError as error:
        raise unsendable(InvalidInputError, f"the input of action {action.name!r}", error) from None


def _context_fields(
    action: Action[..., Any],
    arguments: dict[str, Any],
    params: Mapping[str, Any],
    inputs: CallInputs,
    attempt: int,
    key: str,
) -> list[Any]:
    # A large value that is an argument, a param and the signal's data travels once.
    repeated = [name for name, value in params.items() if type(value) in (str, bytes) and arguments.get(name) is value]
    others = {name: value for name, value in params.items() if name not in repeated}
    signal = None if inputs.signal is None else attributes_of(inputs.signal)
    if data_is_params := signal is not None and signal.get("data") is params:
        del signal["data"]
    own = [dict(inputs.values), inputs.state, inputs.agent_id, dict(inputs.ambient)]
    return [*action._spec.info, attempt, key, repeated, others, signal, data_is_params, *own]


def decode_request(request: memoryview) -> tuple[dict[str, Any], spans.Trace | None, AttemptContext | None]:
    """In a worker: the arguments, the trace context, and the `Context` that is among the arguments."""
    decoded = TO_HOST.decode(request)
    if type(decoded) is dict:
        return decoded, None, None
    arguments, traced, context_name, fields = decoded
    trace = spans.Trace(*traced) if traced else None
    if context_name is None:
        return arguments, trace, None
    name, description, attempt, key, repeated, others, attributes, data_is_params, values, state, agent_id, ambient = (
        fields
    )
    params = {**{each: arguments[each] for each in repeated}, **others}
    signal = attributes and Signal.from_dict({**attributes, "data": params} if data_is_params else attributes)
    inputs = CallInputs(values, state, signal, agent_id, ambient)
    traceparent = None if trace is None else trace.traceparent
    context = AttemptContext(inputs, ActionInfo(name, description), params, attempt, key, traceparent, 0, state)
    arguments[context_name] = context
    return arguments, trace, context
