"""Describes a run to users. A snapshot is made from the run's steps alone, so it needs no definition."""

from __future__ import annotations

import dataclasses
from datetime import datetime
from typing import Any

from tutela.agents.approval import ApprovalRequest
from tutela.core.errors import TutelaError, error_from_dict
from tutela.core.jsonable import jsonable
from tutela.core.values import detached
from tutela.exec.streams import Progress
from tutela.workflows.engine.history import StepSnapshot as StepSnapshot
from tutela.workflows.engine.history import as_datetime, describe_step, history_of
from tutela.workflows.engine.inputs import tries_of
from tutela.workflows.engine.run_state import RunState
from tutela.workflows.engine.step_run import StepRun
from tutela.workflows.engine.waits import request_id, request_of
from tutela.workflows.status import CANCELLED, ENDED, PENDING, SUCCESS, TIMED_OUT, RunStatus, StepStatus


@dataclasses.dataclass(frozen=True, slots=True)
class RunSnapshot:
    """A run as it stood at one moment. With many inputs, `result`, `error` and `steps` are those of the latest.

    Attributes:
        id: The run's id.
        workflow: The name of its workflow.
        status: Where the run stands, or how it ended.
        done: Whether it has ended.
        result: The result if it succeeded, else None.
        error: The error that ended it, or the reason why it is blocked.
        steps: The latest execution of each step, by name. A nested step is named like `review.syntax`.
        history: Each step that ran and each undo, in order of finishing.
        requests: The open approval requests.
        waiting: What each waiting step waits for: other steps, a signal's type, a request's id or a time.
        mode: `"auto"` or `"step"`.
        current: The name of the latest top-level step that is held or has started.
        trace_id: The id of the run's trace.
        running: How many tasks are under way.
        queued: How many steps wait for a slot under a concurrency limit.
        held: How many steps step mode holds.
        productions: How many outputs a dataflow's last steps have produced, over all inputs.
        input: The input, without its ambient values. None while a dataflow has had none.
        started_at: When it started, in UTC. A retry does not change this.
        finished_at: When it ended, in UTC, or None if it has not.
        undo_failed: Whether an undo has failed. The run then needs a person, and `Run.retry_undo`.
    """

    id: str
    workflow: str
    status: RunStatus
    done: bool
    result: Any
    error: TutelaError | None
    steps: dict[str, StepSnapshot]
    history: list[StepSnapshot]
    requests: list[ApprovalRequest]
    waiting: dict[str, tuple[str, ...]]
    mode: str
    current: str | None
    trace_id: str
    running: int
    queued: int
    held: int
    productions: int
    input: Any = None
    started_at: datetime | None = None
    finished_at: datetime | None = None
    undo_failed: bool = False

    def to_dict(self) -> dict[str, Any]:
        """Convert the snapshot for JSON.

        Returns:
            The same fields, as data that `json.dumps` accepts.
        """
        return jsonable(self)  # type: ignore[no-any-return]


def describe(run: RunState) -> RunSnapshot:
    """Take a snapshot. It holds copies of the run's values, so a user who changes them cannot affect the run."""
    status = run.status
    roots = sorted(run.roots(), key=lambda root: root.id)
    newest = roots[-1] if roots else None
    steps = _steps_of(run, newest)
    tries = [each for root in roots for each in tries_of(run, root)]
    begun = [step for root in roots for step in root.walk() if step.parent is root and step.started is not None]
    pending = sum(step.status == PENDING for step in run.steps.values())
    done = status in ENDED
    history = sorted([*run.earlier, *(entry for root in tries for entry in history_of(root))], key=lambda e: e.order)
    for entry in (*steps.values(), *(history := [dataclasses.replace(entry) for entry in history])):
        entry.input, entry.output = detached(entry.input), detached(entry.output)
    current = max(run.held or begun, key=lambda step: step.id, default=None)
    return RunSnapshot(
        id=run.id,
        workflow=run.workflow_name,
        status=RunStatus(status),
        done=done,
        result=detached(run.latest.output) if run.latest and run.latest.status == SUCCESS else None,
        error=run.blocked or (run.latest.error if done and run.latest else None),
        steps=steps,
        history=history,
        requests=[request_of(run, step) for step in run.requests.values()],
        waiting={name: step.waiting_for for name, step in steps.items() if step.waiting_for},
        mode=run.mode,
        current=None if current is None else current.name,
        trace_id=run.trace_id,
        running=len(run.tasks),
        queued=pending - len(run.held) + sum(getattr(step.node_state, "unstarted", 0) for step in run.steps.values()),
        held=len(run.held),
        productions=run.productions,
        input=newest and detached(newest.input),
        started_at=as_datetime(tries[-1].started) if tries else None,
        finished_at=as_datetime(newest.finished) if done and newest else None,
        undo_failed=bool(run.failed_undos),
    )


def write(snapshot: RunSnapshot) -> dict[str, Any]:
    """Convert a snapshot to plain data, so that it can be sent to another process."""
    return {
        **_write_fields(snapshot),
        "steps": [_write_fields(step) for step in snapshot.steps.values()],
        "history": [_write_fields(step) for step in snapshot.history],
        "requests": [vars(request) for request in snapshot.requests],
    }


def read(given: RunSnapshot | dict[str, Any]) -> RunSnapshot:
    """Rebuild a snapshot from what `write` returned. A snapshot from this process is returned as it is."""
    if isinstance(given, RunSnapshot):
        return given
    parts = {
        "steps": {step["name"]: StepSnapshot(**_read_fields(step, StepStatus)) for step in given["steps"]},
        "history": [StepSnapshot(**_read_fields(step, StepStatus)) for step in given["history"]],
        "requests": [ApprovalRequest(**request) for request in given["requests"]],
    }
    return RunSnapshot(**{**_read_fields(given, RunStatus), **parts})


def _write_fields(described: RunSnapshot | StepSnapshot) -> dict[str, Any]:
    fields = {name: getattr(described, name) for name in described.__slots__}
    fields["status"], fields["error"] = described.status.value, described.error and described.error.to_dict()
    if (progress := fields.get("progress")) is not None:
        fields["progress"] = dataclasses.astuple(progress)
    return fields


def _read_fields(fields: dict[str, Any], statuses: type[RunStatus | StepStatus]) -> dict[str, Any]:
    error = fields["error"] and error_from_dict(fields["error"])
    if (progress := fields.get("progress")) is not None:
        fields = {**fields, "progress": Progress(*progress)}
    return {**fields, "status": statuses(fields["status"]), "error": error}


def _steps_of(run: RunState, root: StepRun | None) -> dict[str, StepSnapshot]:
    """Describe the steps of one input by name, including those that it has not reached."""
    unreached = StepStatus(root.ending if root is not None and root.ending in (TIMED_OUT, CANCELLED) else PENDING)
    steps = {name: StepSnapshot(name, unreached) for name in run.step_names}
    if root is None:
        return steps
    if root.node_state is not None and root.ending is None:
        for name, parents in root.node.unmet_dependencies(root).items():
            steps[name].waiting_for = parents
    for step in root.walk():
        if step is root:
            continue
        entry = steps[step.path] = describe_step(step)
        if not step.is_finished and (step.awaits or step.request):
            entry.waiting_for = (step.awaits or request_id(run, step),)
        elif not step.is_finished and step.kind == "sleep" and (due := as_datetime(step.due)) is not None:
            entry.waiting_for = (due.isoformat(),)
        if step.undo_status is not None:
            entry.error = step.undo_error
            _mark_undone(steps, step, StepStatus(step.undo_status))
    return steps


def _mark_undone(steps: dict[str, StepSnapshot], step: StepRun, status: StepStatus) -> None:
    """Show an undo's status on its step, and on the steps around it unless they show a failure already."""
    steps[step.path].status = status
    while (ancestor := step.parent) is not None and ancestor.parent is not None:
        if (entry := steps[ancestor.path]).status in (SUCCESS, StepStatus.COMPENSATED):
            entry.status = status
        step = ancestor
