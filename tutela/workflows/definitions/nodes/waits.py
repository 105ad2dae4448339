"""The nodes of `Human`, `Await` and `Sleep`."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from tutela.agents.approval import ApprovalRequest
from tutela.core.errors import (
    InvalidInputError,
)
from tutela.core.schemas import TypeSchema
from tutela.core.text import listing
from tutela.core.typed_values import validate_received
from tutela.core.validation import invalid
from tutela.core.values import detached
from tutela.exec.failures import guarded
from tutela.workflows.engine.node import Node, RunControl
from tutela.workflows.engine.step_run import StepRun
from tutela.workflows.status import SUCCESS

if TYPE_CHECKING:
    from pydantic import TypeAdapter


class HumanNode(Node):
    """Opens an approval request, made from `template` with the step's prompt and context."""

    kind = "human"
    takes_slot = False

    def __init__(
        self,
        template: ApprovalRequest,
        prompt: str | Callable[[dict[str, Any]], str],
        context_keys: Iterable[str] | None,
        adapter: TypeAdapter[Any] | None,
    ) -> None:
        self.template = template
        self._prompt = prompt
        self._context_keys = context_keys
        self._adapter = adapter

    def identity(self) -> object:
        return [self.kind, self._prompt if isinstance(self._prompt, str) else None]

    def can_end_with(self, outcome: str) -> bool:
        """Return True if a step of this node can have that outcome."""
        return outcome in (*self.template.allowed_responses, self.template.timeout_outcome, "error")

    def enter(self, run: RunControl, step: StepRun) -> None:
        scope, prompt = step.scope, self._prompt
        if callable(prompt):
            prompt = guarded(f"the prompt of step {step.path!r}", prompt, detached(dict(scope)))
        keys = scope if self._context_keys is None else self._context_keys
        step.input = {key: scope[key] for key in keys if key in scope}
        run.open_request(step, dataclasses.replace(self.template, prompt=str(prompt), context=step.input))

    def expire(self, run: RunControl, step: StepRun) -> None:
        run.expire_request(step)

    def misfit(self, step: StepRun) -> str | None:
        assert step.request is not None
        outcomes = [*step.request["allowed_responses"], *([step.request["timeout_outcome"]] if step.due else [])]
        if lost := [outcome for outcome in outcomes if not self.can_end_with(outcome)]:
            return f"the request of step {step.path!r} may end with {listing(lost)}, which the step no longer allows"
        return None

    def check_answer(self, step: StepRun, response: str, data: Any) -> Any:
        """Validate the data against the schema. Only the first allowed response must come with data."""
        if self._adapter is None or (data is None and response != self.template.allowed_responses[0]):
            return data
        try:
            schema = TypeSchema(self._adapter.core_schema, self._adapter.validate_python)
            return validate_received(schema, {} if data is None else data)
        except Exception as error:
            raise invalid(InvalidInputError, f"the answer to step {step.path!r} has bad data", error, "data") from None


class AwaitNode(Node):
    """Waits for one signal of a type, or for the timeout."""

    kind = "await"
    takes_slot = False

    def __init__(self, signal_type: str, timeout: float) -> None:
        self.label = self._signal_type = signal_type
        self.awaited_signals = frozenset([signal_type])
        self._timeout = timeout

    def enter(self, run: RunControl, step: StepRun) -> None:
        run.await_signal(step, self._signal_type, self._timeout)

    def expire(self, run: RunControl, step: StepRun) -> None:
        run.finish(step, SUCCESS, None, "timeout")

    def misfit(self, step: StepRun) -> str | None:
        if step.awaits != self._signal_type:
            return f"step {step.path!r} waits for {step.awaits!r}, and the definition has {self._signal_type!r} there"
        return None


class SleepNode(Node):
    """Waits for a time. The stored alarm is all that it needs."""

    kind = label = "sleep"
    takes_slot = False

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds

    def enter(self, run: RunControl, step: StepRun) -> None:
        if self._seconds:
            run.set_alarm(step, run.now + self._seconds)
        else:
            self.expire(run, step)

    def expire(self, run: RunControl, step: StepRun) -> None:
        run.finish(step, SUCCESS)
