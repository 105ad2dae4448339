"""What a run looks like from outside. It is made from the visits alone, so it needs no definition."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from tutela.agents.approval import ApprovalRequest
from tutela.core.errors import TutelaError, error_from_dict
from tutela.core.jsonable import jsonable
from tutela.core.values import detached
from tutela.workflows.engine.step_run import StepRun
from tutela.workflows.status import CANCELLED, ENDED, PENDING, SUCCESS, TIMED_OUT, RunStatus, StepStatus

if TYPE_CHECKING:
    from tutela.workflows.engine.run_state import RunState


@dataclasses.dataclass(slots=True)
class StepSnapshot:
    name: str
    """A nested step's has those of the steps around it in front, with dots between."""
    status: StepStatus
    action: str = ""
    outcome: str | None = None
    input: Any = None
    output: Any = None
    error: TutelaError | None = None
    started_at: datetime | None = None
    finished_at: datetime | None = None
    waiting_for: tuple[str, ...] = ()
    """A signal's type, a request's id, or the steps that must settle first."""
    id: int = 0
    sources: tuple[int, ...] = ()
    """The ids of the steps, or of the input, that it came from."""
    order: int = dataclasses.field(default=0, repr=False)


@dataclasses.dataclass(frozen=True, slots=True)
class RunSnapshot:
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

    def to_dict(self) -> dict[str, Any]:
        """As data that `json.dumps` accepts."""
        return jsonable(self)  # type: ignore[no-any-return]


def describe(run: RunState) -> RunSnapshot:
    status = run.status
    roots = sorted(filter(None, (run.latest, *run.inputs.values())), key=lambda root: root.id)
    steps = _steps_of(run, roots[-1] if roots else None)
    begun = [visit for root in roots for visit in root.walk() if visit.parent is root and visit.started is not None]
    pending = sum(visit.status == PENDING for visit in run.visits.values())
    done = status in ENDED
    history = sorted([*run.earlier, *(entry for root in roots for entry in history_of(root))], key=lambda e: e.order)
    for entry in (*steps.values(), *(history := [dataclasses.replace(entry) for entry in history])):
        entry.input, entry.output = detached(entry.input), detached(entry.output)
    current = max(run.held or begun, key=lambda visit: visit.id, default=None)
    return RunSnapshot(
        id=run.id,
        workflow=run.flow_name,
        status=RunStatus(status),
        done=done,
        result=detached(run.latest.output) if run.latest and run.latest.status == SUCCESS else None,
        error=run.blocked or (run.latest.error if done and run.latest else None),
        steps=steps,
        history=history,
        requests=[request_of(run, visit) for visit in run.requests.values()],
        waiting={name: step.waiting_for for name, step in steps.items() if step.waiting_for},
        mode=run.mode,
        current=None if current is None else current.name,
        trace_id=run.trace_id,
        running=len(run.tasks),
        queued=pending - len(run.held) + sum(getattr(visit.work, "unstarted", 0) for visit in run.visits.values()),
        held=len(run.held),
        productions=run.productions,
    )


def write(snapshot: RunSnapshot) -> dict[str, Any]:
    """As plain data for the codec."""
    return {
        **_write_fields(snapshot),
        "steps": [_write_fields(step) for step in snapshot.steps.values()],
        "history": [_write_fields(step) for step in snapshot.history],
        "requests": [vars(request) for request in snapshot.requests],
    }


def read(given: RunSnapshot | dict[str, Any]) -> RunSnapshot:
    """The reverse of `write`."""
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
    return fields


def _read_fields(fields: dict[str, Any], statuses: type[RunStatus | StepStatus]) -> dict[str, Any]:
    error = fields["error"] and error_from_dict(fields["error"])
    return {**fields, "status": statuses(fields["status"]), "error": error}


def request_id(run: RunState, visit: StepRun) -> str:
    return f"{run.nonce[:8]}-{visit.id}"


def request_of(run: RunState, visit: StepRun) -> ApprovalRequest:
    expires = {"expires_at": _moment(visit.due)}
    return ApprovalRequest(request_id(run, visit), run.id, visit.path, **detached(visit.request or {}), **expires)  # type: ignore[arg-type]


def history_of(root: StepRun) -> Iterator[StepSnapshot]:
    """Each step that began and has finished, and each undo."""
    for visit in root.walk():
        if visit is not root and visit.order and visit.started is not None:
            yield (entry := _step(visit))
            if visit.undo_status is not None:
                yield dataclasses.replace(
                    entry,
                    status=StepStatus(visit.undo_status),
                    action=visit.undo_action,
                    output=None,
                    error=visit.undo_error,
                    started_at=None,
                    finished_at=_moment(visit.undo_finished),
                    order=visit.undo_order,
                )


def _steps_of(run: RunState, root: StepRun | None) -> dict[str, StepSnapshot]:
    """The latest input's."""
    unreached = StepStatus(root.ending if root is not None and root.ending in (TIMED_OUT, CANCELLED) else PENDING)
    steps = {name: StepSnapshot(name, unreached) for name in run.step_names}
    if root is None:
        return steps
    if root.work is not None and root.ending is None:
        for name, parents in root.node._waiting(root).items():
            steps[name].waiting_for = parents
    for visit in root.walk():
        if visit is root:
            continue
        step = steps[visit.path] = _step(visit)
        if not visit.order and (visit.awaits or visit.request):
            step.waiting_for = (visit.awaits or request_id(run, visit),)
        if visit.undo_status is not None:
            step.error = visit.undo_error
            _mark_undone(steps, visit, StepStatus(visit.undo_status))
    return steps


def _mark_undone(steps: dict[str, StepSnapshot], visit: StepRun, status: StepStatus) -> None:
    steps[visit.path].status = status
    while (around := visit.parent) is not None and around.parent is not None:
        if (step := steps[around.path]).status in (SUCCESS, StepStatus.COMPENSATED):
            step.status = status
        visit = around


def _step(visit: StepRun) -> StepSnapshot:
    return StepSnapshot(
        visit.path,
        StepStatus(visit.status),
        visit.action,
        visit.outcome,
        visit.input,
        visit.output,
        visit.error,
        _moment(visit.started),
        _moment(visit.finished),
        (),
        visit.id,
        tuple(visit.sources or ()),
        visit.order,
    )


def _moment(instant: float | None) -> datetime | None:
    return None if instant is None else datetime.fromtimestamp(instant, UTC)
