"""A run's steps as spans, nested as the steps are. Everything here runs in the run's turn, or after its last.

A span cannot be stored. A step that outlives its host has one span for each host, all in the run's trace.
"""

from __future__ import annotations

import re

from tutela.actors import lifecycle
from tutela.actors.cell import Cell
from tutela.core import tracing
from tutela.exec.call import CallScope
from tutela.workflows.engine.run_state import RunState
from tutela.workflows.engine.step_run import StepRun

_TRACEPARENT = re.compile("[0-9a-f]{2}-[0-9a-f]{32}-[0-9a-f]{16}-[0-9a-f]{2}")


def begin_trace(run: RunState, caller: CallScope) -> None:
    """Put a new run in its caller's trace, or give it a trace of its own."""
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
        """Open the spans of the steps that a committed turn started, and end those of the steps that it finished."""
        changed, run.to_trace = run.to_trace or [], None
        for step in changed:
            if step.started is not None and step.id in run.steps:
                self._of(run, step)
        for step in sorted(changed, key=lambda step: step.finish_seq):
            if step.finish_seq and (span := self._open.pop(step.id, None)) is not None:
                span.end(step.error)
        if not run.inputs:  # Any span that is still open belongs to a graph that was replaced.
            self._end_all()

    def scope_of(self, run: RunState, step: StepRun, scope: CallScope) -> CallScope:
        """Return the scope for a step's task. An undo goes under the nearest open step, as its own span has ended."""
        while step.finish_seq and step.parent is not None:
            step = step.parent
        span = self._of(run, step)
        return scope.within(span.traceparent, span.tracestate)

    def _of(self, run: RunState, step: StepRun) -> tracing.Span:
        if (span := self._open.get(step.id)) is None:
            around = run if step.parent is None else self._of(run, step.parent)
            name = f"run {run.workflow_name}" if step.parent is None else f"step {step.name}"
            about = {"run_id": run.id, "workflow": run.workflow_name, "step": step.path or None}
            span = self._open[step.id] = tracing.Span(name, around.traceparent, around.tracestate, about)
        return span

    def _end_all(self) -> None:
        while self._open:
            self._open.popitem()[1].end()
