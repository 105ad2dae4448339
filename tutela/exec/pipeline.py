"""The pipeline that every action goes through: validate, set the time limit, attempt, compensate, retry.

These are generators that yield what they wait for, so the same code serves a blocking call, a task and a turn.
"""

from __future__ import annotations

import math
import random
import time
from collections.abc import Callable, Mapping
from typing import Any

from tutela.core import tracing
from tutela.core.errors import (
    ActionTimeoutError,
    ChainInterruptedError,
    ConfigurationError,
    InvalidOutputError,
    Snooze,
    TaskCancelledError,
    TutelaError,
)
from tutela.core.ids import new_id
from tutela.core.log import log
from tutela.core.text import brief
from tutela.core.values import fields_of, is_model
from tutela.exec import failures, retry
from tutela.exec.action import Action, Handler
from tutela.exec.attempt_log import AttemptLog, Resumption
from tutela.exec.call import Call, CancellableWait, Effects, Pause, SwitchToDispatcher
from tutela.exec.context import CallInputs
from tutela.exec.inline import attempt_inline
from tutela.exec.messages import encode_request
from tutela.exec.options import Options, Settings
from tutela.exec.protocol import QUICK
from tutela.exec.result import Directive, Result
from tutela.exec.targets import Chain, Instruction, Runnable
from tutela.exec.traced import CallSpan, traced

MAX_DEPTH = 32

_NO_OPTIONS: Options = {}


def perform(
    call: Call,
    target: Runnable,
    params: dict[str, Any],
    inputs: CallInputs,
    options: Options,
    limit: float,
    *,
    direct: bool,
) -> Effects[Any]:
    """Return the effects that run any target. `limit` is the inherited deadline, on the monotonic clock.

    In a `direct` call the caller's params and options win over an instruction's, and unknown params are refused.
    """
    if isinstance(target, Action):
        settings = target._spec.settings(call.engine.defaults, options)
        if not settings.timeout or call.engine.forwarder is None:
            return _perform_action(call, target, params, inputs, settings, limit, direct)
    elif isinstance(target, Instruction):
        own, given = (target.params, target.context, target.options), (params, inputs.values, options)
        under, over = (own, given) if direct else (given, own)
        params, values, options = ({**low, **high} for low, high in zip(under, over, strict=True))
        return perform(call, target.action, params, inputs._replace(values=values), options, limit, direct=direct)
    elif isinstance(target, Chain):
        return _perform_chain(call, target, params, inputs, options, limit)
    elif call.engine.forwarder is None:
        return call.engine.workflows().perform(target, call, params, inputs, options, limit)
    return call.engine.forwarder.forward(call, target, params, inputs, options, limit, direct=direct)


def perform_handler(
    call: Call,
    handler: Handler,
    params: dict[str, Any],
    second: object,
    inputs: CallInputs,
    options: Options = _NO_OPTIONS,
) -> Effects[Any]:
    """Run a compensation handler. It gets time limits of its own, and a cancel does not reach it."""
    outer, call.shielded = call.shielded, True
    name = call.name
    try:
        arguments = handler.arguments(params, second)
        effects = perform(call, handler, arguments, inputs, options, math.inf, direct=False)
        if tracing.active():
            effects = traced(call, effects, f"compensate {name}", handler=handler.name)
        return (yield from effects)
    finally:
        call.shielded, call.name = outer, name


def _perform_action(
    call: Call,
    action: Action[..., Any],
    params: dict[str, Any],
    inputs: CallInputs,
    settings: Settings,
    limit: float,
    direct: bool,
) -> Effects[Any]:
    """Attempt an action until it succeeds or may not be retried. This is one function to keep the hot path short."""
    name = call.name = action.name
    if call.scope.depth >= MAX_DEPTH:
        raise ConfigurationError(f"action {name!r} is nested more than {MAX_DEPTH} calls deep", {"action": name})
    signature = action._spec.signature
    arguments = signature.bind(params, strict=direct) if action._spec.validated else params
    if settings.deadline != math.inf:
        limit = min(limit, time.monotonic() + settings.deadline)
    bus = call.engine.runtime.bus
    key = inputs.key or (new_id() if signature.context_name or action._spec.on_error else "")
    attempt, uncharged, stored = inputs.attempts_used, 0, call.log
    if stored is not None and (earlier := stored.resume(name, settings.retries)) is not None:
        attempt, uncharged = earlier.begun, earlier.uncharged
        yield from _resume(call, stored, earlier, action, {**params, **arguments}, inputs._replace(key=key), settings)
    if call.must_switch and not settings.timeout:
        yield SwitchToDispatcher()
    while True:
        if stored is not None:
            stored.expect(attempt + 1, retry.must_count_exactly(action, settings, attempt - uncharged))
            if not settings.timeout:
                yield from _count_inline(call, stored)
        if call.cancelled is not None or call.draining or limit != math.inf:
            _check_may_begin(call, name, limit, attempt)
        attempt += 1
        call.engine.attempts_metric += 1
        if reporting := bus.listening:
            bus.report("tutela.action.started", action=name, attempt=attempt)
        if reporting or stored is not None:
            began = time.monotonic()
        in_worker = None
        span = CallSpan(call, f"attempt {name}", action=name, attempt=attempt) if tracing.active() else None
        try:
            if settings.timeout:
                call.attempt = attempt
                blocks = call.future is None  # Only the first attempt of `run` has no future.
                request = encode_request(action, arguments, params, inputs, attempt, key, call.scope, blocks)
                in_worker = call.engine.pool.new_attempt(action, request, settings, limit, call)
                del request  # An error's traceback keeps this frame, which must not keep a large message.
                yield in_worker
                output = in_worker.output()
            else:
                output = attempt_inline(call, action, arguments, params, inputs, attempt, key, limit)
                if stored is not None:
                    action._spec.quick = time.monotonic() - began < QUICK
                # An inline action cannot be stopped, but `Task.cancel` has already returned True.
                if call.cancelled is not None and not call.shielded:
                    raise call.cancellation()
            output = signature.accept(output)
        except TutelaError as failure:
            error = signature.missing_input(failure, arguments) or failure
        except BaseException as interruption:
            if span is not None:
                span.end(interruption)
            raise
        else:
            if span is not None:
                span.end()
            if reporting:
                bus.report("tutela.action.finished", action=name, attempt=attempt, seconds=time.monotonic() - began)
            return output
        if span is not None:
            span.end(error)
        error.details.setdefault("action", name)
        error.details["attempts"] = attempt
        started = in_worker.began if in_worker is not None else not settings.timeout
        was_cut_off = isinstance(error, TaskCancelledError) and (call.cancelled is not None or call.draining)
        if (stored := stored or call.start_log(attempt, settings)) is not None:
            if was_cut_off and not started:
                stored.withdraw()
                raise error
            stored.attempt_failed()
        if is_snooze := isinstance(error, Snooze):
            uncharged += 1
        else:
            if started and settings.compensate and (handler := action._spec.on_error) is not None:
                yield from _compensate(call, handler, {**params, **arguments}, error, inputs._replace(key=key))
            where = error.details.get("traceback") or failures.where_raised(error)
            bus.report("tutela.action.failed", action=name, attempt=attempt, error=error.to_dict(), traceback=where)
        wait = retry.next_wait(settings, error, attempt - uncharged, limit - time.monotonic(), random.random())
        if wait is None or call.draining or not (is_snooze or _retry_allowed(settings, error)):
            if stored is not None:
                stored.give_up(error, was_cut_off=was_cut_off)
            raise error
        bus.report("tutela.action.retrying", action=name, attempt=attempt + 1, wait=wait)
        if stored is not None:
            stored.back_off(error, wait, charged=not is_snooze)
        if wait:
            yield Pause(wait)
        if call.draining:
            raise error


def _resume(
    call: Call,
    stored: AttemptLog,
    earlier: Resumption,
    action: Action[..., Any],
    params: dict[str, Any],
    inputs: CallInputs,
    settings: Settings,
) -> Effects[None]:
    """Go on from an earlier launch: compensate for a lost attempt, or finish a backoff. Raise if none may follow."""
    if (error := earlier.error) is not None:
        if earlier.must_compensate and settings.compensate and action._spec.on_error is not None:
            yield from _compensate(call, action._spec.on_error, params, error, inputs)
        if (earlier.is_spent and not call.draining) or error.details.get("compensated") is False:
            raise error
        stored.lost_attempt_compensated()
    elif earlier.wait and not call.draining:
        yield Pause(earlier.wait)


def _count_inline(call: Call, stored: AttemptLog) -> Effects[None]:
    """Count an inline attempt, unless the launch has. The pool counts those that go to a worker."""
    gate = call.engine.pool.inline_gate
    if stored.is_counted:
        gate.promises.redeem()
        return
    ticket = gate.enter()
    try:
        if not ticket.done() and not _is_stopped(call):
            yield CancellableWait(ticket)
        if not _is_stopped(call):
            yield CancellableWait(stored.count())
    finally:
        gate.leave(ticket)


def _is_stopped(call: Call) -> bool:
    """Return True if no attempt may begin. A compensation goes on, except a stored undo whose owner has ended."""
    if call.shielded:
        return call.cancelled is not None and call.log is not None and call.log.is_abandoned
    return call.cancelled is not None or call.draining


def _check_may_begin(call: Call, name: str, limit: float, attempts: int) -> None:
    """Raise if the call has been cancelled, is draining, or is past its deadline."""
    error: TutelaError
    if _is_stopped(call):
        error = call.cancellation()
    elif limit != math.inf and time.monotonic() >= limit:
        error = ActionTimeoutError(f"action {name!r} did not start: its deadline had passed", {"action": name})
    else:
        return
    error.details["attempts"] = attempts
    if call.log is not None:
        call.log.withdraw()
    raise error


def _compensate(
    call: Call, handler: Handler, params: dict[str, Any], error: TutelaError, inputs: CallInputs
) -> Effects[Any]:
    """Run an `on_error` handler, and record in the error's details how that went."""
    stored, call.log = call.log, None  # The handler's own attempts are not the task's.
    origin, call.origin = call.origin, (call.origin[0], call.origin[1] or error.details.get("attempts", 0))
    try:
        result = yield from perform_handler(call, handler, params, error, inputs._replace(attempts_used=0))
    except TutelaError as failure:
        log.error("the on_error handler of action %r failed: %s", call.name, failure.message)
        error.details.update(compensated=False, compensation_error=failure.to_dict())
    else:
        error.details.setdefault("compensated", True)
        if (value := result.value if type(result) is Result else result) is not None:
            error.details["compensation_result"] = value
    finally:
        call.log, call.origin = stored, origin


def _retry_allowed(settings: Settings, error: TutelaError) -> bool:
    try:
        return settings.retry_if is None or bool(settings.retry_if(error))
    except Exception:
        log.exception("retry_if raised, so action %r is not tried again", error.details["action"])
        return False


def _perform_chain(
    call: Call, chain: Chain, params: dict[str, Any], inputs: CallInputs, options: Options, limit: float
) -> Effects[Any]:
    """Run a chain's steps in order, merging each output into the params of the next."""
    limit = min(limit, time.monotonic() + options.get("deadline", math.inf))
    options = {name: value for name, value in options.items() if name != "deadline"}
    if call.log is not None:
        call.log.enter_chain()
    merged, outcome = dict(params), "ok"
    directives: list[Directive] = []
    for position, step in enumerate(chain.steps):
        check_interruption(chain.interrupt_check, position, step.name, merged)
        call.origin = step.name, call.origin[1]
        step_inputs = inputs._replace(key=f"{inputs.key}.{position}") if inputs.key else inputs
        output = yield from perform(call, step, merged, step_inputs, options, limit, direct=False)
        if type(output) is Result:
            directives += output.directives
            output, outcome = output.value, output.outcome
        merged = {**merged, **as_update(step.name, output)}
    return Result(merged, *directives, outcome=outcome) if directives or outcome != "ok" else merged


def check_interruption(check: Callable[[], object] | None, position: int, name: str, merged: dict[str, Any]) -> None:
    """Raise ChainInterruptedError if a chain's `interrupt_check` asks to stop before this step."""
    if check is not None and failures.guarded("a chain's interrupt_check", check):
        interruption = ChainInterruptedError(
            f"the chain was interrupted before step {position + 1}, {name!r}", {"step": name}
        )
        interruption.result = merged
        raise interruption


def as_update(name: str, output: Any) -> Mapping[str, Any]:
    """Return a chain step's output as the mapping to merge. Raise InvalidOutputError if it cannot be one."""
    if output is None:
        return {}
    if is_model(output):
        return fields_of(output)
    if isinstance(output, Mapping):
        return output
    raise InvalidOutputError(
        f"a step of a chain must return a mapping, a model or None; {name!r} returned {brief(output)}", {"action": name}
    )
