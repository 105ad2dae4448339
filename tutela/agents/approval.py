"""Approval requests, by which an agent or a run asks a person."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from datetime import datetime
from typing import Any

from tutela.core.checks import bad_option, seconds
from tutela.core.ids import new_id
from tutela.exec.result import Directive


@dataclasses.dataclass(frozen=True)
class ApprovalRequest:
    """A question for a person. A run lists its open ones; for `Suspend`, build one with keywords.

    Args:
        id: What `Run.respond` takes to answer it. By default a new one is made.
        run_id: The id of the run that asks, if a run does.
        step: The path of the step that asks.
        prompt: The question.
        description: A longer explanation.
        allowed_responses: The responses that are accepted.
        response_schema: The JSON Schema of an answer's data.
        context: What the person should see.
        timeout: The seconds after which the request expires, or None for never.
        timeout_outcome: The outcome of the step if the request expires.
        expires_at: When the request expires.

    Raises:
        ConfigurationError: `timeout` is not a duration.
    """

    id: str = dataclasses.field(default_factory=new_id)
    run_id: str | None = None
    step: str | None = None
    prompt: str = ""
    description: str = ""
    allowed_responses: Sequence[str] = ("approved", "rejected")
    response_schema: dict[str, Any] | None = None
    context: dict[str, Any] = dataclasses.field(default_factory=dict)
    timeout: float | None = None
    timeout_outcome: str = "timeout"
    expires_at: datetime | None = None

    def __post_init__(self) -> None:
        if self.timeout is not None:
            object.__setattr__(self, "timeout", seconds("timeout", self.timeout))


@dataclasses.dataclass
class Suspend(Directive):
    """A directive that publishes an approval request as `tutela.approval.requested`, and starts its timeout.

    When the timeout passes, the agent gets `tutela.approval.timed_out`, if it routes that.

    Args:
        request: The question.

    Raises:
        ConfigurationError: `request` is not an `ApprovalRequest`.
    """

    request: ApprovalRequest

    def __post_init__(self) -> None:
        if not isinstance(self.request, ApprovalRequest):
            raise bad_option("what Suspend publishes", "an ApprovalRequest", self.request)
