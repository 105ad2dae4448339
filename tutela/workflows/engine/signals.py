"""What each signal does to a run. One that is refused changes nothing."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from tutela.core import checks
from tutela.core.errors import InvalidInputError, MailboxFullError, NoRouteError, RunEndedError, TaskCancelledError
from tutela.core.signal import Signal
from tutela.core.storable import plain
from tutela.core.text import brief, listing
from tutela.workflows.definitions import waits
from tutela.workflows.engine.commands import CancelStep
from tutela.workflows.engine.run_state import RunState
from tutela.workflows.status import CANCELLED, ENDED

if TYPE_CHECKING:
    from tutela.workflows.definitions.base import BaseWorkflow

MODES = ("auto", "step")
MAX_INPUTS = 100_000
"""Going through one run at once."""


def apply(run: RunState, signal: Signal, find_flow: Callable[[Any], BaseWorkflow], *, open_ended: bool) -> None:
    """An `open_ended` run is an agent's strategy: a signal that means nothing else is an input."""
    flow, data = run.flow, signal.data
    assert flow is not None
    match signal.type:
        case "run.step":
            run.release()
        case "run.resume":
            set_mode(run, "auto")
        case "run.set_mode":
            set_mode(run, _field(signal, "mode"))
        case "run.cancel":
            _cancel(run, for_good=not open_ended)
        case "run.respond":
            answer = plain(_field(signal, "data"))
            waits.respond(run, _field(signal, "request_id"), _field(signal, "response"), answer)
        case "run.replace":
            _replace(run, find_flow(_field(signal, "workflow")))
        case "run.feed" if open_ended or flow._starts_idle:
            feed(run, *flow._admit(data))
        case awaited if awaited in flow._awaited:
            if run.status in ENDED and (run.cancelled or not (open_ended or flow._starts_idle)):
                raise RunEndedError(f"run {run.id!r} has ended, and waits for no {awaited!r} signal")
            waits.send(run, awaited, run.storable(f"the data of signal {awaited!r}", plain(data)))
        case _ if open_ended:
            feed(run, *flow._admit(data))
        case other:
            awaits = listing(sorted(flow._awaited))
            raise NoRouteError(f"run {run.id!r} of {flow.name!r} takes no signal {brief(other)}; it waits for {awaits}")


def adopt(run: RunState, flow: BaseWorkflow) -> None:
    run.flow, run.flow_name, run.version, run.step_names = flow, flow.name, flow.version, list(flow.nodes)
    if run.changed is not None:
        run.changed["names", 0] = run.step_names


def feed(run: RunState, context: dict[str, Any], ambient: dict[str, Any]) -> None:
    if run.cancelled:
        raise RunEndedError(f"run {run.id!r} was cancelled, and takes no more input")
    if len(run.inputs) >= MAX_INPUTS:
        raise MailboxFullError(f"run {run.id!r} already has {MAX_INPUTS:,} unfinished inputs")
    run.feed(run.storable("the input", context), run.storable("the ambient input", ambient))


def set_mode(run: RunState, mode: Any) -> None:
    run.mode = checks.one_of("mode", mode, MODES)
    if mode == "auto":
        run.release()


def _cancel(run: RunState, *, for_good: bool) -> None:
    run.cancelled = run.cancelled or (for_good and run.status not in ENDED)
    for root in list(run.inputs.values()):
        run.end(root, CANCELLED, TaskCancelledError(f"run {run.id!r} was cancelled", {"run_id": run.id}))


def _replace(run: RunState, flow: BaseWorkflow) -> None:
    if not flow._starts_idle or not (run.flow and run.flow._starts_idle):
        raise InvalidInputError("only a dataflow can be replaced, and only by a dataflow")
    if any(number < 0 for number in run.tasks):
        raise InvalidInputError(f"run {run.id!r} is unwinding; replace its graph once that is over")
    run.orders += [CancelStep(number, kill=True) for number in run.tasks]
    run.reset()
    adopt(run, flow)


def _field(signal: Signal, name: str) -> Any:
    if not isinstance(signal.data, Mapping):
        raise InvalidInputError(f"signal {signal.type!r} needs a mapping as its data, got {brief(signal.data)}")
    return signal.data.get(name)


def without_ambient(signal: Signal, strategy: BaseWorkflow | None, flow: BaseWorkflow | None) -> Signal:
    """An input that may hold ambient values is shown without its data."""
    if strategy is not None:
        is_private = bool(strategy.ambient)
    else:
        is_private = signal.type == "run.feed" and (flow is None or bool(flow.ambient))
    return signal.replace(data=None) if is_private else signal
