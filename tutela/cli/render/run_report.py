"""Prints one run, as text or as JSON."""

from __future__ import annotations

import json
from datetime import datetime
from typing import Any

from tutela.agents.approval import ApprovalRequest
from tutela.cli.render.output import Output
from tutela.core.errors import TutelaError
from tutela.core.jsonable import jsonable
from tutela.core.text import shorten
from tutela.workflows.snapshot import RunSnapshot, StepSnapshot

_STYLES = {
    **dict.fromkeys(("failure", "timed_out", "blocked", "compensation_failed"), "red"),
    **dict.fromkeys(("suspended", "waiting", "paused", "compensating", "compensated", "cancelled"), "yellow"),
    **dict.fromkeys(("pending", "skipped", "idle"), "dim"),
    "success": "green",
}


def coloured(status: str) -> tuple[str, str]:
    """Return a status with its style, as a part for `Output.line`."""
    return str(status), _STYLES.get(status, "cyan")


def status_of(run: RunSnapshot) -> tuple[str, str]:
    """Return a run's status with its style. A run whose undo failed says so, because it needs a person."""
    return (f"{run.status}, UNDO FAILED", "red") if run.undo_failed else coloured(run.status)


def when(moment: datetime | None) -> str:
    """Format a time in the local zone, or return an empty string for None."""
    return "" if moment is None else moment.astimezone().isoformat(" ", "seconds")


def print_run(output: Output, run: RunSnapshot) -> None:
    """Print a run's steps, its open requests, and its result or error."""
    if output.as_json:
        output.json(run.to_dict())
    else:
        output.line(("Run ", "bold"), run.id, " of ", run.workflow, ": ", status_of(run))
        output.line(("Steps", "bold"))
        output.table(
            [(step.name, coloured(step.status), _took(step), _note(step)) for step in run.steps.values()], "  "
        )
        for request in run.requests:
            _print_request(output, request)
        if run.error is not None:
            output.line(("Error: ", "bold"), _described(run.error))
        elif run.status == "success":
            output.line(("Result: ", "bold"), _as_text(run.result))
        output.line(("Trace: ", "bold"), run.trace_id)
    output.flush()


def _print_request(output: Output, request: ApprovalRequest) -> None:
    output.line(("Request ", "bold"), request.id, f" at {request.step}: {request.prompt}")
    facts = {
        "description": request.description,
        "responses": ", ".join(request.allowed_responses),
        "data": _as_text(request.response_schema) if request.response_schema else "",
        "context": _as_text(request.context) if request.context else "",
        "expires": when(request.expires_at),
    }
    output.table([(name, text) for name, text in facts.items() if text], "  ")


def _took(step: StepSnapshot) -> str:
    if step.started_at is None or step.finished_at is None:
        return ""
    return f"{(step.finished_at - step.started_at).total_seconds():.2f} s"


def _note(step: StepSnapshot) -> str:
    if step.error is not None:
        return shorten(_described(step.error))
    if step.waiting_for:
        return f"waits for {', '.join(step.waiting_for)}"
    if step.answered_by is not None:
        return f"{step.outcome} by {step.answered_by}"
    return "" if step.outcome in (None, "ok") else str(step.outcome)


def _described(error: TutelaError) -> str:
    return f"{error.type}: {error.message}"


def _as_text(value: Any) -> str:
    return shorten(json.dumps(jsonable(value), ensure_ascii=False), 2000)
