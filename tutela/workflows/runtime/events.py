"""What a run tells the bus and the log."""

from __future__ import annotations

from typing import Any

from tutela.core.bus import Bus
from tutela.core.log import log
from tutela.workflows.engine.run_state import RunState


def publish(bus: Bus, run: RunState, event: str, data: dict[str, Any], *, open_ended: bool = False) -> None:
    """Publish one of a run's events, and log it if nobody else would hear of a failure."""
    if event == "timed_out":
        told = "run %r of %r timed out after %.3f seconds; its deadline was %g seconds, and its trace is %s"
        log.warning(told, run.id, run.workflow_name, data["elapsed"], data["deadline"] or 0, run.trace_id)
    elif event == "failed" and (open_ended or run.inputs or (run.latest and run.latest.id > 1)):
        # This is one of many inputs, and the next one's result will hide its error.
        log.warning("an input of run %r of %r failed: %s", run.id, run.workflow_name, data["error"]["message"])
    elif event == "blocked":
        log.warning("run %r of %r is blocked: %s", run.id, run.workflow_name, data["reason"])
    elif event == "compensation_failed":
        log.error("run %r could not undo step %r: %s", run.id, data["step"], data["error"]["message"])
    about = {"run_id": run.id, "workflow": run.workflow_name, "trace_id": run.trace_id}
    bus.report(f"tutela.run.{event}", **{**data, **about})
