"""Asking a person."""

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
    id: str = dataclasses.field(default_factory=new_id)
    run_id: str | None = None
    step: str | None = None
    prompt: str = ""
    description: str = ""
    allowed_responses: Sequence[str] = ("approved", "rejected")
    response_schema: dict[str, Any] | None = None
    """The JSON Schema of an answer's data."""
    context: dict[str, Any] = dataclasses.field(default_factory=dict)
    """What the person should see."""
    timeout: float | None = None
    timeout_outcome: str = "timeout"
    expires_at: datetime | None = None

    def __post_init__(self) -> None:
        if self.timeout is not None:
            object.__setattr__(self, "timeout", seconds("timeout", self.timeout))


@dataclasses.dataclass
class Suspend(Directive):
    """Publish an approval request, and start its timeout."""

    request: ApprovalRequest

    def __post_init__(self) -> None:
        if not isinstance(self.request, ApprovalRequest):
            raise bad_option("what Suspend publishes", "an ApprovalRequest", self.request)
