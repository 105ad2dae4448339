"""The steps that wait for a person's answer, a signal or a time. They hold no thread and no worker."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any

from tutela.agents.approval import ApprovalRequest
from tutela.core import checks
from tutela.core.checks import Duration
from tutela.core.errors import (
    ConfigurationError,
)
from tutela.core.text import summary
from tutela.exec.validators import pydantic_adapter
from tutela.workflows.definitions.nodes.definition import NodeDefinition
from tutela.workflows.definitions.nodes.waits import AwaitNode, HumanNode, SleepNode

_LONGEST_SLEEP = 1000 * 365.25 * 86_400


class Human(NodeDefinition):
    """A node that suspends the run until `Run.respond` answers its approval request.

    The response is the step's outcome, and the output is `{"response": ..., "data": ...}`.

    Args:
        prompt: The question, or a function from the context to it. A function runs in the run's own turn, with no
            timeout, and fails the step if it raises.
        description: Further text for the person.
        allowed_responses: The responses that the request takes.
        response_schema: A pydantic model or a type for an answer's data. The first allowed response is always checked
            against it, and the others may come without data.
        context_keys: The keys of the context that the request shows. None shows all.
        timeout: How long the request stays open. None means no limit.
        timeout_outcome: The outcome if the timeout passes first.

    Raises:
        ConfigurationError: An argument is not valid, or no response is allowed.
    """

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
        keys = None if context_keys is None else checks.several("context_keys", context_keys)
        try:
            adapter = None if response_schema is None else pydantic_adapter(response_schema)
            json_schema = None if adapter is None else adapter.json_schema()
        except Exception as error:
            hint = f" ({summary(error)[:200]})"
            raise checks.bad_option("response_schema", "a pydantic model or a type", response_schema, hint) from None
        template = ApprovalRequest(
            description=str(description),
            allowed_responses=allowed,
            response_schema=json_schema,
            timeout=None if timeout is None else checks.seconds("timeout", timeout),
            timeout_outcome=checks.identifier("timeout_outcome", timeout_outcome),
        )
        super().__init__(HumanNode(template, prompt, keys, adapter))


class Await(NodeDefinition):
    """A node that waits for a signal from `Run.send`. The signal's data is the step's output.

    A signal that arrives early is kept. Each signal is used once, by the step that has waited longest.

    Args:
        signal_type: The type of signal to wait for.
        timeout: How long to wait. If it passes first, the output is None and the outcome is `"timeout"`.

    Raises:
        ConfigurationError: An argument is not valid.
    """

    def __init__(self, signal_type: str, *, timeout: Duration | None = None) -> None:
        self.signal_type = checks.identifier("the signal that Await waits for", signal_type)
        seconds = math.inf if timeout is None else checks.seconds("timeout", timeout)
        super().__init__(AwaitNode(self.signal_type, seconds))


class Sleep(NodeDefinition):
    """A node that waits for a time, by the instance's clock. Its output is None, and its outcome `"ok"`.

    The run is `waiting`, and holds no thread or worker. With storage, the time goes on counting through a restart.

    Args:
        duration: How long to wait.

    Raises:
        ConfigurationError: The duration is negative, or longer than a thousand years.
    """

    def __init__(self, duration: Duration) -> None:
        self.duration = checks.seconds("the duration of a Sleep", duration)
        if self.duration > _LONGEST_SLEEP:
            raise checks.bad_option("the duration of a Sleep", "at most a thousand years", duration)
        super().__init__(SleepNode(self.duration))
