"""A run's steps as spans, nested as the steps are. Everything here runs in the run's turn, or after its last.

A span cannot be stored. A step that outlives its host has one span for each host, all in the run's trace.
"""

from __future__ import annotations

import re

from tutela.actors import lifecycle
from tutela.actors.cell import Cell
from tutela.core import tracing
from tutela.exec.call import CallScope
from tutela.workflows.engine.commands import StartStep
from tutela.workflows.engine.run_state import RunState
from tutela.workflows.engine.step_run import StepRun

_TRACEPARENT = re.compile("[0-9a-f]{2}-[0-9a-f]{32}-[0-9a-f]{16}-[0-9a-f]{2}")


def begin_trace(run: RunState, caller: CallScope) -> None:
    """A run goes on with its caller's trace, or has one of its own."""
    parent, state = caller.traceparent, caller.tracestate
    if tracing.active():
        span = tracing.Span(
            f"start {run.workflow_name}", parent, state, {"run_id": run.id, "workflow": run.workflow_name}
        )
        span.end()
        parent, state = span.traceparent, span.tracestate
    if not (isinstance(parent, str) and _TRACEPARENT.match(parent)):
        parent, state = f"00-{run.nonce}-{run.nonce[:16]}-01", None
    run.trace_id, run.traceparent, run.tracestate = parent[3:35], parent, state


class Spans:
    def __init__(self, cell: Cell) -> None:
        self._open: dict[int, tracing.Span] = {}
        lifecycle.on_terminated(cell, self, self._end_all)

    def follow(self, run: RunState) -> None:
        """Once a turn is committed: open and end the spans of the steps that it started and finished."""
        moved, run.to_trace = run.to_trace or [], None
        for visit in moved:
            if visit.started is not None and visit.id in run.steps:
                self._of(run, visit)
        for visit in sorted(moved, key=lambda visit: visit.finish_seq):
            if visit.finish_seq and (span := self._open.pop(visit.id, None)) is not None:
                span.end(visit.error)
        if not run.inputs:  # those of a graph that was replaced
            self._end_all()

    def frame_for(self, run: RunState, order: StartStep, scope: CallScope) -> CallScope:
        """The span of a step that is being undone has ended, so its undo goes under what is still going."""
        visit = order.step
        while visit.finish_seq and visit.parent is not None:
            visit = visit.parent
        span = self._of(run, visit)
        return scope.within(span.traceparent, span.tracestate)

    def _of(self, run: RunState, visit: StepRun) -> tracing.Span:
        if (span := self._open.get(visit.id)) is None:
            around = run if visit.parent is None else self._of(run, visit.parent)
            name = f"run {run.workflow_name}" if visit.parent is None else f"step {visit.name}"
            about = {"run_id": run.id, "workflow": run.workflow_name, "step": visit.path or None}
            span = self._open[visit.id] = tracing.Span(name, around.traceparent, around.tracestate, about)
        return span

    def _end_all(self) -> None:
        while self._open:
            self._open.popitem()[1].end()
