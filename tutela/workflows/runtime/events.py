"""What a run tells the bus and the log."""

from __future__ import annotations

from typing import Any

from tutela.core.bus import Bus
from tutela.core.log import log
from tutela.workflows.engine.run_state import RunState


def publish(
    bus: Bus, run: RunState, event: str, data: dict[str, Any], *, open_ended: bool = False, awaited: bool = False
) -> None:
    """Publish one of a run's events, and log a failure that nobody else would hear of.

    `awaited` says that a caller waits for the run's result. With many inputs, that is only the last one's.
    """
    name, latest = run.workflow_name, run.latest
    is_last_input = not open_ended and not run.inputs and latest is not None and latest.id == data.get("input")
    if event == "compensation_failed":
        log.error("run %r could not undo step %r: %s", run.id, data["step"], data["error"]["message"])
    elif event == "timed_out":
        told = "run %r of %r timed out after %.3f seconds; its deadline was %g seconds, and its trace is %s"
        log.warning(told, run.id, name, data["elapsed"], data["deadline"] or 0, run.trace_id)
    elif event == "failed" and not (awaited and is_last_input):
        error, takes_many = data["error"], open_ended or (run.workflow is not None and run.workflow.takes_many_inputs)
        is_one_of_many = takes_many and not (is_last_input and latest is not None and latest.id == 1)
        trace = error["details"].get("traceback") if error.get("details") else None
        what = "an input of run" if is_one_of_many else "run"
        log.warning("%s %r of %r failed: %s%s", what, run.id, name, error["message"], f"\n{trace}" if trace else "")
    elif event == "blocked" and not awaited:
        log.warning("run %r of %r is blocked: %s", run.id, name, data["reason"])
    about = {"run_id": run.id, "workflow": run.workflow_name, "trace_id": run.trace_id}
    bus.report(f"tutela.run.{event}", **{**data, **about})
