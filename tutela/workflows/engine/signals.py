"""What each signal does to a run. A signal that is refused changes nothing."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from tutela.core import checks
from tutela.core.errors import InvalidInputError, MailboxFullError, NoRouteError, RunEndedError, TaskCancelledError
from tutela.core.signal import Signal
from tutela.core.storable import plain
from tutela.core.text import brief, listing
from tutela.durable.serialization import write_signal
from tutela.workflows.engine import inputs, retry, waits
from tutela.workflows.engine.commands import CancelStep
from tutela.workflows.engine.node import WorkflowNode
from tutela.workflows.engine.parts import NAMES_PART, SIGNAL_PART
from tutela.workflows.engine.run_state import RunState
from tutela.workflows.status import CANCELLED, ENDED

MODES = ("auto", "step")
MAX_INPUTS = 100_000
"""How many unfinished inputs one run may have."""
HANDLE_SOURCE = "/tutela/run"
"""The source of the signal that `Run.feed` makes. Its id is new and nobody knows it, so the run does not keep it."""


def apply(run: RunState, signal: Signal, find_workflow: Callable[[object], WorkflowNode], *, open_ended: bool) -> None:
    """Apply one signal to a run. The caller then calls `run.settle()`.

    `find_workflow` resolves the workflow that a `run.replace` names. An `open_ended` run is an agent's strategy: it
    takes any signal that means nothing else as an input, and a cancel ends only the inputs that it has now.
    """
    workflow, data = run.workflow, signal.data
    assert workflow is not None
    takes_inputs = open_ended or workflow.takes_many_inputs
    match signal.type:
        case "run.step":
            run.release()
        case "run.resume":
            _set_mode(run, "auto")
        case "run.set_mode":
            _set_mode(run, _field(signal, "mode"))
        case "run.cancel":
            _cancel(run, permanently=not open_ended)
        case "run.respond":
            answer = plain(_field(signal, "data"))
            waits.respond(run, _field(signal, "request_id"), _field(signal, "response"), answer, _field(signal, "by"))
        case "run.retry":
            retry.retry(run)
        case "run.retry_undo":
            retry.retry_undo(run)
        case "run.delegate":
            step = run.steps.get(_field(signal, "step"))
            if step is not None and run.has_task(step) and step.ending is None:  # Otherwise the report comes too late.
                run.guard(step, step.node.child_reported, run, step, data)
        case "run.replace":
            _replace(run, find_workflow(_field(signal, "workflow")))
        case "run.feed" if takes_inputs:
            feed(run, *workflow.parse_input(data), signal)
        case awaited if _is_for_a_step(run, awaited, open_ended):
            if run.status in ENDED and (run.cancelled or not takes_inputs):
                raise RunEndedError(f"run {run.id!r} has ended, and waits for no {awaited!r} signal")
            waits.deliver_signal(run, awaited, run.storable(f"the data of signal {awaited!r}", plain(data)))
        case _ if open_ended:
            feed(run, *workflow.parse_input(data), signal)
        case other:
            awaits = listing(sorted(workflow.awaited_signals))
            raise NoRouteError(
                f"run {run.id!r} of {workflow.name!r} takes no signal {brief(other)}; it waits for {awaits}"
            )


def _is_for_a_step(run: RunState, signal_type: str, open_ended: bool) -> bool:
    """An agent's function gets only the signals that it is waiting for, because any other is a new input."""
    assert run.workflow is not None
    if open_ended:
        return signal_type in run.workflow.awaited_signals or bool(run.waiters.get(signal_type))
    return run.workflow.may_await(signal_type)


def set_workflow(run: RunState, workflow: WorkflowNode) -> None:
    """Give a run that has no steps its workflow."""
    run.workflow, run.workflow_name, run.version = workflow, workflow.name, workflow.version
    run.step_names = workflow.step_names()
    if run.changed is not None:
        run.changed[NAMES_PART, 0] = run.step_names


def feed(run: RunState, context: dict[str, Any], ambient: dict[str, Any], signal: Signal | None = None) -> None:
    """Start one more input, if the run can take and store it."""
    if run.cancelled:
        raise RunEndedError(f"run {run.id!r} was cancelled, and takes no more input")
    if len(run.inputs) >= MAX_INPUTS:
        raise MailboxFullError(f"run {run.id!r} already has {MAX_INPUTS:,} unfinished inputs")
    context, ambient = run.storable("the input", context), run.storable("the ambient input", ambient)
    assert run.workflow is not None
    run.version = run.workflow.version  # A run with no unfinished input may have been given another version.
    is_kept = signal is not None and signal.source != HANDLE_SOURCE
    run.feed(context, ambient, _signal_record(run, signal, context, ambient) if signal and is_kept else None)


def _signal_record(run: RunState, signal: Signal, context: dict[str, Any], ambient: dict[str, Any]) -> dict[str, Any]:
    """Return the signal of an input as plain data. Its ambient values are left out, since a fork may withhold them."""
    record = write_signal(signal)
    if ambient and isinstance(record["data"], Mapping):
        record["data"] = {key: value for key, value in record["data"].items() if key not in ambient}
    try:
        return run.storable("the signal", record)
    except InvalidInputError:  # Only the schema has made its data storable.
        return {**record, "data": context}


def without_ambient(signal: Signal, strategy: WorkflowNode | None, workflow: WorkflowNode | None) -> Signal:
    """Return the signal as a dead letter may show it: without its data, if that may hold ambient values."""
    if strategy is not None:
        is_private = bool(strategy.ambient)
    else:
        is_private = signal.type == "run.feed" and (workflow is None or bool(workflow.ambient))
    return signal.replace(data=None) if is_private else signal


def _set_mode(run: RunState, mode: Any) -> None:
    run.mode = checks.one_of("mode", mode, MODES)
    if mode == "auto":
        run.release()


def _cancel(run: RunState, *, permanently: bool) -> None:
    run.cancelled = run.cancelled or (permanently and run.status not in ENDED)
    for root in list(run.inputs.values()):
        run.end(root, CANCELLED, TaskCancelledError(f"run {run.id!r} was cancelled", {"run_id": run.id}))


def _replace(run: RunState, workflow: WorkflowNode) -> None:
    if not workflow.takes_many_inputs or not (run.workflow and run.workflow.takes_many_inputs):
        raise InvalidInputError("only a dataflow can be replaced, and only by a dataflow")
    if any(task.undo for task in run.tasks):
        raise InvalidInputError(f"run {run.id!r} is unwinding; replace its graph once that is over")
    run.commands += [CancelStep(task, kill=True) for task in run.tasks]
    run.first_workflow = run.first_workflow or run.workflow_name
    _reset(run)
    set_workflow(run, workflow)


def _reset(run: RunState) -> None:
    """Forget every input and every buffered signal."""
    for root in run.roots():
        inputs.drop(run, root)
    buffered = run.buffered_signals
    if run.changed is not None:
        run.changed.update({(SIGNAL_PART, seq): None for signals in buffered.values() for seq, _ in signals})
    for each in (run.inputs, run.earlier, buffered, run.tasks, run.requests, run.waiters, run.held, run.deciding):
        each.clear()
    run.latest, run.limit, run.productions, run.cancelled = None, None, 0, False


def _field(signal: Signal, name: str) -> Any:
    if not isinstance(signal.data, Mapping):
        raise InvalidInputError(f"signal {signal.type!r} needs a mapping as its data, got {brief(signal.data)}")
    return signal.data.get(name)
