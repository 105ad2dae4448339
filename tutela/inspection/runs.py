"""An instance's workflows, runs and approval requests, as JSON data."""

from __future__ import annotations

import dataclasses
import itertools
from datetime import UTC, datetime
from typing import Any, cast

from pydantic import PydanticUserError

from tutela.agents.approval import ApprovalRequest
from tutela.agents.ref import AgentRef
from tutela.core.codec import PLAIN
from tutela.core.errors import ConfigurationError, TutelaError
from tutela.core.jsonable import jsonable
from tutela.core.text import brief
from tutela.inspection import paging
from tutela.inspection.errors import NotFoundError, unknown_name
from tutela.inspection.internals.definitions import input_schema_of, kind_of, node_of, runs_a_workflow
from tutela.inspection.internals.entities import NOT_LOADED, RUNS, Entities, state_in_memory
from tutela.inspection.internals.instance import InstanceProbe
from tutela.inspection.paging import Entry
from tutela.inspection.run_status import status_of
from tutela.inspection.schemas import Approval, Graph, Page, RunDetail, RunSummary, WorkflowSummary
from tutela.instance import Instance
from tutela.storage.batch import Key, StoredEntity
from tutela.workflows.definitions.base import BaseWorkflow
from tutela.workflows.engine.node import WorkflowNode
from tutela.workflows.engine.run_state import RunState
from tutela.workflows.engine.serialization import read_stored, stored_workflow
from tutela.workflows.engine.waits import request_of
from tutela.workflows.run import Run

MAX_GRAPH = 300
"""The most nodes that a graph may have. A larger drawing could not be read."""
_HISTORY = 100


class Runs:
    """Lists and describes an instance's runs."""

    def __init__(self, instance: Instance, probe: InstanceProbe, entities: Entities) -> None:
        self._instance = instance
        self._probe = probe
        self._entities = entities

    def workflows(self) -> list[WorkflowSummary]:
        """Describe the workflows that can be started, in order of name."""
        return [
            {
                "name": name,
                "kind": kind_of(workflow),
                "description": workflow.description,
                "input_schema": _input_schema(workflow),
            }
            for name, workflow in sorted(self._probe.workflows().items())
        ]

    def workflow(self, name: str) -> BaseWorkflow:
        """Return the definition of that name, or raise NotFoundError."""
        known = self._probe.workflows()
        if name not in known:
            raise unknown_name("workflow", name, known)
        return known[name]

    def get(self, run_id: str) -> Run:
        """Return the run's handle, or raise NotFoundError."""
        if (run := self._instance.find_run(run_id)) is None:
            raise NotFoundError(f"there is no run {brief(run_id)}")
        return run

    def page(self, status: str | None, search: str, after: str, limit: int) -> Page[RunSummary]:
        """List runs by falling id, without waking any."""

        def fits(ref: AgentRef[Any]) -> bool:
            run = state_in_memory(ref)
            return run is not NOT_LOADED and bool(run.workflow_name) and status in (None, status_of(run))

        def summaries(page: list[Entry]) -> list[RunSummary]:
            # Filter again, because the store never learns that a run is blocked.
            return [run for run in map(self._summary, page) if run is not None and status in (None, run["status"])]

        found = paging.entries(
            self._entities,
            [RUNS],
            paging.key_after(after),
            limit + 1,
            search=search,
            falling=True,
            in_memory=fits,
            in_store=[status] if status else [],
        )
        return paging.page_of(found, limit, summaries)

    def detail(self, run_id: str, offset: int, limit: int) -> RunDetail:
        """Describe one run. `offset` and `limit` page its steps."""
        run = self.get(run_id)
        snapshot = run.snapshot()
        state = self._state((RUNS, run_id))
        workflow = self._stored_workflow(run_id) if state is NOT_LOADED else state.workflow
        steps = dict(itertools.islice(snapshot.steps.items(), offset, offset + limit))
        shown = dataclasses.replace(snapshot, steps=steps, history=snapshot.history[-_HISTORY:], waiting={}).to_dict()
        del shown["waiting"]  # Each step has its own `waiting_for`.
        shown["requests"] = [_approval(request, snapshot.workflow, RUNS) for request in snapshot.requests]
        return cast("RunDetail", {**shown, "step_count": len(snapshot.steps), "graph": _graph(workflow)})

    def approvals(self, after: str, limit: int) -> Page[Approval]:
        """List the open approval requests of up to `limit` runs, including agents whose strategy is a workflow."""
        definitions = self._entities.definitions()
        found = paging.entries(
            self._entities,
            [RUNS, *(name for name, agent in definitions.items() if runs_a_workflow(agent))],
            paging.key_after(after),
            limit + 1,
            in_memory=lambda ref: getattr(state_in_memory(ref), "requests", None),
            in_store=["suspended"],
        )
        return paging.page_of(found, limit, self._requests)

    def _state(self, key: Key) -> Any:
        return state_in_memory(self._entities.running(key))

    def _stored_workflow(self, run_id: str) -> WorkflowNode | None:
        """Return the definition of a run that is not in this process's memory, in the run's own version."""
        rows = self._entities.read_store(lambda database: [database.state_row((RUNS, run_id))])
        stored = stored_workflow(rows[0]) if rows else None
        return None if stored is None else node_of(self._probe.workflow(*stored))

    def _summary(self, entry: Entry) -> RunSummary | None:
        if (run := self._state(entry.key)) is not NOT_LOADED:
            root = next(iter(run.inputs.copy().values()), run.latest)
            started = root and root.started and datetime.fromtimestamp(root.started, UTC).isoformat()
            workflow, status, undo_failed = run.workflow_name, status_of(run), bool(run.failed_undos)
        elif entry.row is None:
            return None
        else:
            try:
                header = PLAIN.decode(entry.row.state)
                workflow, status, undo_failed = header["flow_name"], entry.row.status, header.get("undo_failed")
            except (TutelaError, KeyError, TypeError):
                workflow, status, undo_failed = "", "blocked", False
            if undo_failed is None:  # A header of format 1 does not say, so the steps are read.
                run = _stored_run(entry.id, self._entities.load([entry.key])[entry.key])
                undo_failed = run is not None and bool(run.failed_undos)
            started = None
        return RunSummary(id=entry.id, workflow=workflow, status=status, undo_failed=undo_failed, started_at=started)

    def _requests(self, page: list[Entry]) -> list[Approval]:
        states = {entry.key: self._state(entry.key) for entry in page}
        not_loaded = [key for key, state in states.items() if state is NOT_LOADED]
        stored = self._entities.load(not_loaded)
        states |= {key: _stored_run(key[1], record) for key, record in stored.items()}
        return [
            _approval(request_of(run, step), run.workflow_name, name)
            for (name, _), run in states.items()
            if isinstance(run, RunState)
            for step in run.requests.copy().values()
        ]


def _stored_run(run_id: str, stored: StoredEntity) -> RunState | None:
    try:
        return read_stored(run_id, stored)
    except Exception:  # The run is gone or unreadable. Its own page says why, and the others must still be listed.
        return None


def _approval(request: ApprovalRequest, workflow: str, agent: str) -> Approval:
    return cast("Approval", {**jsonable(request), "workflow": workflow, "agent": None if agent == RUNS else agent})


def _input_schema(workflow: BaseWorkflow) -> dict[str, Any] | None:
    """Return the JSON Schema of a workflow's input, with its ambient fields marked as write-only."""
    try:
        schema = input_schema_of(workflow)
    except (PydanticUserError, ConfigurationError):  # A field has no JSON form.
        return None
    for name in workflow.ambient if schema else ():
        if schema and (field := schema.get("properties", {}).get(name)) is not None:
            field.pop("default", None)  # The default is an ambient value too, and may be secret.
            field["writeOnly"] = True
    return cast("dict[str, Any] | None", jsonable(schema))


def _graph(workflow: WorkflowNode | None) -> Graph | None:
    if workflow is None or not 0 < len(workflow.step_names()) <= MAX_GRAPH:  # A function has no graph.
        return None
    kinds, arrows = workflow.graph()
    return Graph(nodes=list(kinds.items()), arrows=arrows)
