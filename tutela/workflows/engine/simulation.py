"""A definition as a pure strategy: the same rules that the driver uses, on a copy of the state, with no clock."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from tutela.core.errors import ActionError, ConfigurationError, InvalidInputError, TutelaError, error_from_dict
from tutela.core.signal import Signal
from tutela.core.storable import plain
from tutela.exec.result import Result
from tutela.workflows.engine import signals
from tutela.workflows.engine.commands import RESULT_SIGNAL, StepResult
from tutela.workflows.engine.run_state import RunState

if TYPE_CHECKING:
    from tutela.workflows.definitions.base import BaseWorkflow


def begin(flow: BaseWorkflow, params: Any) -> tuple[RunState, list[Any]]:
    run = RunState(flow.name)
    run.nonce = "request"
    signals.adopt(run, flow)
    if params is not None or not flow._starts_idle:
        signals.feed(run, *flow._admit(params))
    return _settled(run)


def advance(flow: BaseWorkflow, state: RunState, signal: Signal) -> tuple[RunState, list[Any]]:
    if not isinstance(state, RunState):
        raise InvalidInputError(f"{flow!r} advances only a state that its begin() made")
    run = _copy(state)
    kind, _, number = signal.type.rpartition(".")
    if kind == RESULT_SIGNAL and number.removeprefix("-").isdecimal():
        run.take_report(_report(int(number), signal.data if isinstance(signal.data, Mapping) else {}))
    else:
        signals.apply(run, signal, _as_flow, open_ended=True)
    return _settled(run)


def _copy(state: RunState) -> RunState:
    """Definitions and errors never change, so they are shared."""
    shared: dict[int, Any] = {id(state.flow): state.flow}
    for visit in state.visits.values():
        shared.update({id(each): each for each in (visit.node, visit.error, visit.undo_error)})
    return copy.deepcopy(state, shared)


def _settled(run: RunState) -> tuple[RunState, list[Any]]:
    run.settle()
    orders, run.orders, run.events = run.orders, [], []
    return run, orders


def _report(number: int, data: Mapping[str, Any]) -> StepResult:
    if (error := data.get("error")) is not None:
        known = error_from_dict(error) if isinstance(error, Mapping) else error
        return StepResult(number, error=known if isinstance(known, TutelaError) else ActionError(str(error)))
    result = data.get("result")
    if isinstance(result, Result):
        return StepResult(number, plain(result.value), result.outcome, result.directives)
    return StepResult(number, plain(result), data.get("outcome", "ok"))


def _as_flow(given: Any) -> BaseWorkflow:
    from tutela.workflows.definitions.base import BaseWorkflow

    if not isinstance(given, BaseWorkflow):
        raise ConfigurationError("with no instance to look a name up in, run.replace needs the dataflow itself")
    return given
