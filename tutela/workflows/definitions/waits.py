"""Nodes that wait for the outside: for a person's answer, or for a signal. They hold no thread and no worker."""

from __future__ import annotations

import dataclasses
import math
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from tutela.agents.approval import ApprovalRequest, Suspend
from tutela.core import checks
from tutela.core.checks import Duration
from tutela.core.errors import ConfigurationError, InvalidInputError, MailboxFullError, RequestClosedError
from tutela.core.storable import plain
from tutela.core.text import brief, listing, suggestion, summary
from tutela.core.validation import invalid
from tutela.core.values import detached
from tutela.exec.failures import guarded
from tutela.exec.validators import pydantic_adapter
from tutela.workflows.engine.node import Node
from tutela.workflows.engine.run_state import RunState
from tutela.workflows.engine.step_run import StepRun
from tutela.workflows.snapshot import request_id, request_of
from tutela.workflows.status import SUCCESS

MAX_EARLY_SIGNALS = 10_000

_STORED_OF_A_REQUEST = (
    *("prompt", "description", "allowed_responses", "response_schema", "context", "timeout", "timeout_outcome"),
)


class Human(Node):
    """Suspends the run until `run.respond`. The response is the outcome; it and its data are the output."""

    _kind = "human"
    _occupies = False

    def __init__(
        self,
        prompt: str | Callable[[dict[str, Any]], str],
        *,
        description: str = "",
        allowed_responses: Iterable[str] = ("approved", "rejected"),
        response_schema: Any = None,
        context_keys: Iterable[str] | None = None,
        timeout: Duration | None = None,
        timeout_outcome: str = "timeout",
    ) -> None:
        if not isinstance(prompt, str) and not callable(prompt):
            raise checks.bad_option("a prompt", "text or a function of the context", prompt)
        allowed = tuple(
            checks.identifier("a response", r) for r in checks.several("allowed_responses", allowed_responses)
        )
        if not allowed:
            raise ConfigurationError("allowed_responses must have at least one response")
        self._prompt = prompt
        self._context_keys = None if context_keys is None else checks.several("context_keys", context_keys)
        try:
            self._adapter = None if response_schema is None else pydantic_adapter(response_schema)
            json_schema = None if self._adapter is None else self._adapter.json_schema()
        except Exception as error:
            hint = f" ({summary(error)[:200]})"
            raise checks.bad_option("response_schema", "a pydantic model or a type", response_schema, hint) from None
        self._template = ApprovalRequest(
            description=str(description),
            allowed_responses=allowed,
            response_schema=json_schema,
            timeout=None if timeout is None else checks.seconds("timeout", timeout),
            timeout_outcome=checks.identifier("timeout_outcome", timeout_outcome),
        )

    def _enter(self, run: RunState, visit: StepRun) -> None:
        scope, prompt = visit.scope, self._prompt
        if callable(prompt):
            prompt = guarded(f"the prompt of step {visit.path!r}", prompt, detached(dict(scope)))
        keys = scope if self._context_keys is None else self._context_keys
        visit.input = {key: scope[key] for key in keys if key in scope}
        open_request(run, visit, dataclasses.replace(self._template, prompt=str(prompt), context=visit.input))

    def _expire(self, run: RunState, visit: StepRun) -> None:
        expire_request(run, visit)

    def _checked(self, visit: StepRun, response: str, data: Any) -> Any:
        """A refusal, or any answer but the first allowed one, may come without data."""
        if self._adapter is None or (data is None and response != self._template.allowed_responses[0]):
            return data
        try:
            return self._adapter.validate_python({} if data is None else data, by_name=True)
        except Exception as error:
            raise invalid(InvalidInputError, f"the answer to step {visit.path!r} has bad data", error, "data") from None


class Await(Node):
    """Waits for `run.send(signal)`, whose data is the output. If `timeout` passes first, the outcome is "timeout"."""

    _kind = "await"
    _occupies = False

    def __init__(self, signal_type: str, *, timeout: Duration | None = None) -> None:
        self._label = self.signal_type = checks.identifier("the signal that Await waits for", signal_type)
        self._timeout = math.inf if timeout is None else checks.seconds("timeout", timeout)

    def _enter(self, run: RunState, visit: StepRun) -> None:
        if early := run.early.get(self.signal_type):
            number, data = early.popleft()
            if run.changed is not None:
                run.changed["early", number] = None
            run.finish(visit, SUCCESS, data)
            return
        visit.awaits = self.signal_type
        run.waiters.setdefault(self.signal_type, {})[visit.id] = visit
        run.set_alarm(visit, run.now + self._timeout)

    def _expire(self, run: RunState, visit: StepRun) -> None:
        run.finish(visit, SUCCESS, None, "timeout")


def send(run: RunState, signal_type: str, data: Any) -> None:
    if waiters := run.waiters.get(signal_type):
        run.finish(next(iter(waiters.values())), SUCCESS, data)
        return
    early = run.early.setdefault(signal_type, deque())
    if len(early) >= MAX_EARLY_SIGNALS:
        raise MailboxFullError(f"run {run.id!r} already keeps {MAX_EARLY_SIGNALS:,} early {signal_type!r} signals")
    early.append((run.next_number(), data))
    if run.changed is not None:
        run.changed["early", run.count] = [signal_type, data]


def open_request(run: RunState, visit: StepRun, asked: ApprovalRequest) -> None:
    request = {name: plain(getattr(asked, name)) for name in _STORED_OF_A_REQUEST}
    visit.request = run.storable("an approval request", request)
    run.requests[visit.id] = visit
    run.set_alarm(visit, run.now + (math.inf if asked.timeout is None else asked.timeout))
    run.touch(visit)
    run.orders.append(Suspend(request_of(run, visit)))


def expire_request(run: RunState, visit: StepRun) -> None:
    assert visit.request is not None
    _close(run, visit, {"response": visit.request["timeout_outcome"], "data": None})


def respond(run: RunState, given_id: object, response: object, data: Any) -> None:
    """Changes nothing if it raises."""
    number = str(given_id).rpartition("-")[2]
    visit = run.visits.get(int(number)) if number.isascii() and number.isdigit() and len(number) < 19 else None
    if visit is None or visit.request is None or request_id(run, visit) != given_id:
        waiting = listing(request_id(run, each) for each in run.requests.values())
        raise InvalidInputError(f"run {run.id!r} has no request {brief(given_id)}; its open requests: {waiting}")
    allowed = visit.request["allowed_responses"]
    if not isinstance(response, str) or response not in allowed:
        raise InvalidInputError(
            f"step {visit.path!r} takes the responses {listing(allowed)}, got {brief(response)}"
            f"{suggestion(response, allowed)}",
            {"allowed_responses": list(allowed)},
        )
    node = getattr(visit, "node", None)
    answer = {
        "response": response,
        "data": plain(node._checked(visit, response, data) if isinstance(node, Human) else data),
    }
    if not visit.order:
        visit.answer = run.storable("an answer", answer)
        _close(run, visit, answer)
    elif visit.answer != answer:
        how = f"was answered {visit.answer['response']!r}" if visit.answer else "has expired or was withdrawn"
        raise RequestClosedError(f"request {given_id!r} of run {run.id!r} {how}, and takes no other answer")


def _close(run: RunState, visit: StepRun, answer: dict[str, Any]) -> None:
    if run.reporting:
        run.report("resumed", step=visit.path, request_id=request_id(run, visit), response=answer["response"])
    before = visit.output  # of an action that suspended
    kept = before if isinstance(before, Mapping) else {} if before is None else {"value": before}
    run.finish(visit, SUCCESS, {**kept, **answer}, answer["response"])
