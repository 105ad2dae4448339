"""Runs and their approval requests."""

from __future__ import annotations

import dataclasses
import itertools
from datetime import UTC, datetime
from typing import Any, Literal, cast

from pydantic import PydanticUserError

from tutela.agents.agent import RUNS_AGENT
from tutela.agents.approval import ApprovalRequest
from tutela.agents.record import ASLEEP
from tutela.agents.ref import AgentRef
from tutela.core.codec import PLAIN
from tutela.core.errors import TutelaError
from tutela.core.jsonable import jsonable
from tutela.core.signal import Signal
from tutela.core.text import brief
from tutela.instance import Instance
from tutela.storage.batch import StoredEntity
from tutela.web.problems import Problem
from tutela.web.schemas import Approval, Graph, Page, RunDetail, RunSummary, WorkflowSummary
from tutela.web.view import records
from tutela.web.view.records import Entry
from tutela.workflows.definitions.base import BaseWorkflow
from tutela.workflows.definitions.dataflow import Dataflow
from tutela.workflows.definitions.state_machine import Workflow
from tutela.workflows.engine.recovery import read_stored
from tutela.workflows.engine.run_state import RunState
from tutela.workflows.run import Run
from tutela.workflows.snapshot import request_of

MAX_GRAPH = 300
"""Nodes, beyond which a drawing tells a person nothing."""
_HISTORY = 100


class Runs:
    def __init__(self, instance: Instance) -> None:
        self._instance = instance
        self._directory = instance._agents

    def workflows(self) -> list[WorkflowSummary]:
        return [
            {"name": name, "kind": flow._kind, "description": flow.description, "input_schema": _input_schema(flow)}
            for name, flow in sorted(self._instance._runs.known.copy().items())
        ]

    def start(
        self, name: str, params: Any, run_id: str | None, deadline: float | None, mode: Literal["auto", "step"]
    ) -> str:
        known = self._instance._runs.known.copy()
        if name not in known:
            raise records.unknown("workflow", name, known)
        flow = cast("Workflow | Dataflow", known[name])
        return self._instance.start(flow, params, id=run_id, deadline=deadline, mode=mode).id

    def send(self, run_id: str, signal: Signal) -> None:
        self._find(run_id).send(signal)

    def page(self, status: str | None, search: str, after: str, limit: int) -> Page[RunSummary]:
        def fits(ref: AgentRef[Any]) -> bool:
            run = ref._record.state
            return run is not ASLEEP and bool(run.flow_name) and status in (None, records.status_of(run))

        def summaries(page: list[Entry]) -> list[RunSummary]:
            # The store cannot know that a run is blocked.
            return [run for run in map(self._summary, page) if run is not None and status in (None, run["status"])]

        found = records.entries(
            self._directory,
            [RUNS_AGENT],
            records.key_after(after),
            limit + 1,
            search=search,
            falling=True,
            in_memory=fits,
            in_store=[status] if status else [],
        )
        return records.page_of(found, limit, summaries)

    def detail(self, run_id: str, offset: int, limit: int) -> RunDetail:
        run = self._find(run_id)
        snapshot = run.snapshot()
        state = records.state_in_memory(self._directory, (RUNS_AGENT, run_id))
        flow = self._instance._runs.known.get(snapshot.workflow) if state is ASLEEP else state.flow
        steps = dict(itertools.islice(snapshot.steps.items(), offset, offset + limit))
        shown = dataclasses.replace(snapshot, steps=steps, history=snapshot.history[-_HISTORY:], waiting={}).to_dict()
        del shown["waiting"]  # each step has its own
        shown["requests"] = [_approval(request, snapshot.workflow, RUNS_AGENT) for request in snapshot.requests]
        return cast("RunDetail", {**shown, "step_count": len(snapshot.steps), "graph": _graph(flow)})

    def approvals(self, after: str, limit: int) -> Page[Approval]:
        definitions = records.definitions(self._directory)
        found = records.entries(
            self._directory,
            [RUNS_AGENT, *(name for name, agent in definitions.items() if agent._host_class is not None)],
            records.key_after(after),
            limit + 1,
            in_memory=lambda ref: getattr(ref._record.state, "requests", None),
            in_store=["suspended"],
        )
        return records.page_of(found, limit, self._requests)

    def _find(self, run_id: str) -> Run:
        if (run := self._instance.find_run(run_id)) is None:
            raise Problem(404, f"there is no run {brief(run_id)}")
        return run

    def _summary(self, entry: Entry) -> RunSummary | None:
        if (run := records.state_in_memory(self._directory, entry[:2])) is not ASLEEP:
            root = next(iter(run.inputs.copy().values()), run.latest)
            started = root and root.started and datetime.fromtimestamp(root.started, UTC).isoformat()
            return {"id": entry.id, "workflow": run.flow_name, "status": records.status_of(run), "started_at": started}
        if entry.body is None:
            return None
        try:
            workflow, status = PLAIN.decode(entry.body.state)["flow_name"], entry.body.status
        except (TutelaError, KeyError, TypeError):
            workflow, status = "", "blocked"
        return {"id": entry.id, "workflow": workflow, "status": status, "started_at": None}

    def _requests(self, page: list[Entry]) -> list[Approval]:
        states = {entry[:2]: records.state_in_memory(self._directory, entry[:2]) for entry in page}
        asleep = [key for key, state in states.items() if state is ASLEEP]
        stored = records.load(self._directory, asleep)
        states |= {key: _stored_run(key[1], record) for key, record in stored.items()}
        return [
            _approval(request_of(run, visit), run.flow_name, name)
            for (name, _), run in states.items()
            if isinstance(run, RunState)
            for visit in run.requests.copy().values()
        ]


def _stored_run(run_id: str, stored: StoredEntity) -> RunState | None:
    try:
        return read_stored(run_id, stored)
    except Exception:  # gone or unreadable: its own page says why, and the other requests must still be listed
        return None


def _approval(request: ApprovalRequest, workflow: str, agent: str) -> Approval:
    return cast(
        "Approval", {**jsonable(request), "workflow": workflow, "agent": None if agent == RUNS_AGENT else agent}
    )


def _input_schema(flow: BaseWorkflow) -> dict[str, Any] | None:
    try:
        schema = None if flow.schema is None else flow.schema.model_json_schema(by_alias=False)
    except PydanticUserError:  # a field that JSON has no form for
        return None
    for name in flow.ambient if schema else ():
        if schema and (field := schema.get("properties", {}).get(name)) is not None:
            field.pop("default", None)  # a default is an ambient value too
            field["writeOnly"] = True
    return cast("dict[str, Any] | None", jsonable(schema))


def _graph(flow: BaseWorkflow | None) -> Graph | None:
    if flow is None or len(flow.nodes) > MAX_GRAPH:
        return None
    nodes = {name: node._kind for name, node in flow.nodes.items()}
    if isinstance(flow, Dataflow):
        arrows = [(*after, name) for name, step in flow.steps.items() for after in step._wanted.items()]
        return Graph(nodes=list(nodes.items()), arrows=arrows)
    assert isinstance(flow, Workflow)
    arrows = [(state, outcome, to) for state in flow.nodes for outcome, to in flow._exits(state).items()]
    ends = {to: "terminal" for to in (flow.initial, *(arrow[2] for arrow in arrows)) if to not in nodes}
    return Graph(nodes=list({flow.initial: "", **nodes, **ends}.items()), arrows=arrows)
