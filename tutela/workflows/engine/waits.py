"""The rules for steps that wait for an answer or a signal. Such a step holds no thread and no worker."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from tutela.agents.approval import ApprovalRequest, Suspend
from tutela.core.checks import MAX_NAME_LENGTH
from tutela.core.errors import InvalidInputError, MailboxFullError, RequestClosedError
from tutela.core.storable import plain
from tutela.core.text import brief, listing, suggestion
from tutela.core.values import detached
from tutela.workflows.engine.history import as_datetime
from tutela.workflows.engine.parts import SIGNAL_PART
from tutela.workflows.engine.step_run import StepRun
from tutela.workflows.status import SUCCESS

if TYPE_CHECKING:
    from tutela.workflows.engine.run_state import RunState

MAX_BUFFERED_SIGNALS = 10_000
"""How many signals of one type a run keeps for steps that do not wait for them yet."""
MAX_BUFFERED_TYPES = 10_000
"""Of how many types it keeps such signals. A function takes any type, since its waits are not known beforehand."""

_STORED_REQUEST_FIELDS = (
    *("prompt", "description", "allowed_responses", "response_schema", "context", "timeout", "timeout_outcome"),
)


def await_signal(run: RunState, step: StepRun, signal_type: str, timeout: float) -> None:
    """Finish the step with a buffered signal if there is one. Otherwise make it wait."""
    if buffered := run.buffered_signals.get(signal_type):
        seq, data = buffered.popleft()
        if not buffered:
            del run.buffered_signals[signal_type]
        if run.changed is not None:
            run.changed[SIGNAL_PART, seq] = None
        run.finish(step, SUCCESS, data)
        return
    step.awaits = signal_type
    run.waiters.setdefault(signal_type, {})[step.id] = step
    run.set_alarm(step, run.now + timeout)


def deliver_signal(run: RunState, signal_type: str, data: Any) -> None:
    """Give a signal to the step that has waited longest for its type, or buffer it if none waits."""
    if waiters := run.waiters.get(signal_type):
        run.finish(next(iter(waiters.values())), SUCCESS, data)
        return
    if signal_type not in run.buffered_signals and len(run.buffered_signals) >= MAX_BUFFERED_TYPES:
        raise MailboxFullError(f"run {run.id!r} already keeps early signals of {MAX_BUFFERED_TYPES:,} types")
    buffered = run.buffered_signals.setdefault(signal_type, deque())
    if len(buffered) >= MAX_BUFFERED_SIGNALS:
        raise MailboxFullError(f"run {run.id!r} already keeps {MAX_BUFFERED_SIGNALS:,} early {signal_type!r} signals")
    buffered.append((seq := run.next_seq(), data))
    if run.changed is not None:
        run.changed[SIGNAL_PART, seq] = [signal_type, data]


def request_id(run: RunState, step: StepRun) -> str:
    return f"{run.nonce[:8]}-{step.first_id or step.id}"


def request_of(run: RunState, step: StepRun) -> ApprovalRequest:
    """Return a copy of the step's approval request, in the form that users see."""
    fields = detached(step.request or {})
    return ApprovalRequest(request_id(run, step), run.id, step.path, expires_at=as_datetime(step.due), **fields)


def open_request(run: RunState, step: StepRun, request: ApprovalRequest) -> None:
    """Store a request on the step, start its timeout, and tell the driver to publish it."""
    fields = {name: plain(getattr(request, name)) for name in _STORED_REQUEST_FIELDS}
    step.request = run.storable("an approval request", fields)
    run.requests[step.id] = step
    run.set_alarm(step, run.now + (math.inf if request.timeout is None else request.timeout))
    run.mark_changed(step)
    run.commands.append(Suspend(request_of(run, step)))


def expire_request(run: RunState, step: StepRun) -> None:
    assert step.request is not None
    _close_request(run, step, {"response": step.request["timeout_outcome"], "data": None})


def respond(run: RunState, given_id: object, response: object, data: Any, by: object = None) -> None:
    """Answer a request. The same answer may be given twice. If this raises, the run has not changed."""
    if by is not None and not (isinstance(by, str) and 0 < len(by) <= MAX_NAME_LENGTH):
        raise InvalidInputError(f"`by` must be text of 1 to {MAX_NAME_LENGTH:,} characters, got {brief(by)}")
    number = str(given_id).rpartition("-")[2]
    step = run.steps.get(int(number)) if number.isascii() and number.isdigit() and len(number) < 19 else None
    if step is None or step.request is None or request_id(run, step) != given_id:
        waiting = listing(request_id(run, each) for each in run.requests.values())
        raise InvalidInputError(f"run {run.id!r} has no request {brief(given_id)}; its open requests: {waiting}")
    allowed = step.request["allowed_responses"]
    if not isinstance(response, str) or response not in allowed:
        raise InvalidInputError(
            f"step {step.path!r} takes the responses {listing(allowed)}, got {brief(response)}"
            f"{suggestion(response, allowed)}",
            {"allowed_responses": list(allowed)},
        )
    if hasattr(step, "node"):  # A finished step has no node if the definition has dropped it.
        data = step.node.check_answer(step, response, data)
    answer = {"response": response, "data": plain(data)}
    if not step.is_finished:
        step.answer = run.storable("an answer", answer)
        if by is not None:
            step.answered_by = by
        _close_request(run, step, answer)
    elif step.answer != answer:
        how = f"was answered {step.answer['response']!r}" if step.answer else "has expired or was withdrawn"
        raise RequestClosedError(f"request {given_id!r} of run {run.id!r} {how}, and takes no other answer")


def _close_request(run: RunState, step: StepRun, answer: dict[str, Any]) -> None:
    """Finish the step. If an action suspended it, the answer is added to what the action returned."""
    if run.wants_events:
        run.record_event("resumed", step=step.path, request_id=request_id(run, step), response=answer["response"])
    returned = step.output
    kept = returned if isinstance(returned, Mapping) else {} if returned is None else {"value": returned}
    run.finish(step, SUCCESS, {**kept, **answer}, answer["response"])
