"""Advances a workflow by hand, for tests. It applies the driver's rules to a copy of the state, and no time passes."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from typing import Any

from tutela.core.errors import ActionError, TutelaError, error_from_dict
from tutela.core.signal import Signal
from tutela.core.storable import plain
from tutela.exec.result import Directive, Result
from tutela.exec.targets import Params
from tutela.workflows.engine import signals
from tutela.workflows.engine.node import WorkflowNode
from tutela.workflows.engine.results import StepResult, TaskId
from tutela.workflows.engine.run_state import RunState


def begin(workflow: WorkflowNode, params: Params) -> tuple[RunState, list[Directive]]:
    """Return the state of a new run, and its first commands."""
    run = RunState(workflow.name)
    run.nonce = "request"
    signals.set_workflow(run, workflow)
    if params is not None or not workflow.takes_many_inputs:
        signals.feed(run, *workflow.parse_input(params))
    return _settle(run)


def advance(
    state: RunState, signal: Signal, find_workflow: Callable[[object], WorkflowNode]
) -> tuple[RunState, list[Directive]]:
    """Return the state after one signal, which may be a task's result, and the commands that follow from it."""
    run = _copy(state)
    if (task := TaskId.from_reply_type(signal.type)) is not None:
        run.take_result(_read_result(task, signal.data if isinstance(signal.data, Mapping) else {}))
    else:
        signals.apply(run, signal, find_workflow, open_ended=True)
    return _settle(run)


def _copy(state: RunState) -> RunState:
    """Copy a run. Nodes and errors never change, so the copy shares them."""
    shared: dict[int, Any] = {id(state.workflow): state.workflow}
    for step in state.steps.values():
        shared.update({id(each): each for each in (getattr(step, "node", None), step.error, step.undo_error)})
    return copy.deepcopy(state, shared)


def _settle(run: RunState) -> tuple[RunState, list[Directive]]:
    run.settle()
    commands, run.commands, run.events = run.commands, [], []
    return run, commands


def _read_result(task: TaskId, data: Mapping[str, Any]) -> StepResult:
    """Read the data of a reply signal, which has an `error`, or a `result` and perhaps an `outcome`."""
    if (error := data.get("error")) is not None:
        known = error_from_dict(error) if isinstance(error, Mapping) else error
        return StepResult(task, error=known if isinstance(known, TutelaError) else ActionError(str(error)))
    result = data.get("result")
    if isinstance(result, Result):
        return StepResult(task, plain(result.value), result.outcome, result.directives)
    return StepResult(task, plain(result), data.get("outcome", "ok"))
