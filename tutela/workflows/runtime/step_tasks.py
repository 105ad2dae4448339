"""What the task of one step does: run its action or its undo, or delegate to a child agent."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, cast

from tutela.actors.future import Future
from tutela.actors.ref import ActorRef
from tutela.agents.agent import ROUTED, AgentSpec
from tutela.agents.background import BackgroundWork
from tutela.agents.decision import begins_with_an_action
from tutela.agents.delegation import DelegatedSignal
from tutela.core.errors import ConfigurationError, InvalidInputError, WorkerCrashedError
from tutela.core.secrets import MASK, revealed, secrets_in
from tutela.core.signal import Signal
from tutela.core.storable import plain
from tutela.core.text import brief
from tutela.core.values import SCALARS, are_scalars, detached
from tutela.durable.attempts import Attempts
from tutela.durable.entity import UNLOADED, Entity
from tutela.durable.messages import Delegation
from tutela.exec.action import Action
from tutela.exec.call import Call, CallEngine, Effect, Effects
from tutela.exec.context import make_inputs
from tutela.exec.failures import as_error
from tutela.exec.options import Options
from tutela.exec.pipeline import perform, perform_handler
from tutela.exec.result import Result
from tutela.exec.streams import Item, Sink, opening
from tutela.storage.batch import WriteBatch
from tutela.supervision.supervisor import child_set_of
from tutela.workflows.definitions.nodes.tasks import ActionNode, DelegateNode
from tutela.workflows.engine import serialization
from tutela.workflows.engine.commands import StartStep
from tutela.workflows.engine.results import StepResult, TaskId
from tutela.workflows.engine.run_state import RunState
from tutela.workflows.functions.step_nodes import InPlaceNode
from tutela.workflows.runtime import events, streams
from tutela.workflows.runtime.function_runner import FunctionReport
from tutela.workflows.runtime.in_place import InPlaceEngine


class AttemptsReport(NamedTuple):
    """Asks the run to store a new record of a task's attempts. `saved` is settled once that is committed."""

    task: TaskId
    attempts: Attempts
    saved: Future[None]


StepReport: TypeAlias = StepResult | AttemptsReport | FunctionReport


def action_of(run: RunState, node: ActionNode, task: TaskId) -> tuple[Action[..., Any], Options]:
    """Return the action that a task runs, and the options of that call."""
    if task.undo:
        assert node.action._spec.undo is not None
        return node.action._spec.undo, {}
    return node.action, {**run.options, **node.options} if run.options else node.options


def counts_in_child(background: BackgroundWork, node: DelegateNode) -> bool:
    """Return True if a delegated step's attempts are those of its child's action, which are counted as they begin."""
    try:
        spec = background.catalog.resolve(node.agent) if isinstance(node.agent, str) else node.agent._spec
    except ConfigurationError:
        return False
    return spec.kind == ROUTED and begins_with_an_action(spec, spec.agent.strategy, node.signal_type)


class StepTask:
    """A step's task, as the launcher in `durable/attempts.py` takes it. `report` is called on any thread."""

    __slots__ = ("name", "earlier", "counted", "_background", "_run", "_command", "_report", "_sink")

    def __init__(
        self, background: BackgroundWork, run: RunState, command: StartStep, report: Callable[[StepReport], None]
    ) -> None:
        self.name = command.step.node.label
        self.earlier = command.earlier
        self.counted = command.counted
        self._background = background
        self._run = run
        self._command = command
        self._report = report
        self._sink: Sink | None = None

    def take(self, item: Item) -> Item:
        """Keep what the step's action has streamed or reported."""
        step = self._command.step
        item = item._replace(step=step.path)
        if item.is_progress:
            step.progress = item.data
            return item
        if self._sink is None:
            with opening:
                self._sink = self._sink or streams.open_sink(self._background.entity)
        return item if self._sink is None else self._sink.take(item)

    def save(self, attempts: Attempts) -> Future[None]:
        entity, report = self._background.entity, AttemptsReport(self._command.task, attempts, Future())
        if entity.store is not None and entity.cell.actor is None and entity.cell.runtime.closing:
            _save_after_stop(entity, report)
        else:
            self._report(report)
        return report.saved

    def on_end(self, call: Call, value: StepResult, error: BaseException | None) -> None:
        if error is not None:
            if isinstance(error, InvalidInputError):
                error = _without_secrets(error, self._command.params)
            value = StepResult(self._command.task, error=as_error(f"step {self._command.step.name!r}", error))
        self._report(value)

    def effects(self, call: Call) -> Effects[StepResult]:
        """Run the step. Whatever goes wrong, from copying the params to copying the output, is raised here."""
        background, run, command = self._background, self._run, self._command
        step, task = command.step, command.task
        node, call.sink = step.node, self
        key = f"{run.nonce}-{step.first_id or step.id}{'-undo' if task.undo else ''}"
        if isinstance(node, ActionNode):
            values = {**run.values, **node.values} if node.values else run.values
            fed = step.root.signal
            cause = None if fed is None else Signal.from_dict(detached(revealed(fed)))
            inputs = make_inputs((values, None, cause, run.id, step.ambient, key, 0))
            if task.undo:
                assert node.action._spec.undo is not None
                yield from perform_handler(call, node.action._spec.undo, *node.undo_values(step), inputs, run.options)
                return StepResult(task)
            options = {**run.options, **node.options} if run.options else node.options
            if type(node) is InPlaceNode:
                call.engine = cast("CallEngine", InPlaceEngine(call.engine, step, self._report))
                options = {**options, "timeout": math.inf} if options.get("timeout") == 0 else options
            # An inline action gets the very objects, and must not change the context through them.
            params = command.params
            is_flat = are_scalars(map(type, params.values()))
            if not is_flat:  # A step gets the content of the context's secrets, and its annotations wrap that again.
                params = {**revealed(params), **node.own_params} if node.own_params else revealed(params)
            if not is_flat and not node.action._spec.settings(call.engine.defaults, options).timeout:
                params = detached(params)
            value = yield from perform(call, node.action, params, inputs, options, call.scope.deadline, direct=False)
        else:
            assert isinstance(node, DelegateNode)
            trace = {"traceparent": call.scope.traceparent, "tracestate": call.scope.tracestate}
            signal = Signal(node.signal_type, detached(revealed(command.params)), extensions=trace)
            spec, message = (
                _delegate_of(background, run, node, step.path),
                DelegatedSignal(signal, Delegation(step.ambient, key), None if self.counted else call.log),
            )
            value = yield from _delegate(background, call, spec, f"{step.path}#{step.id}", message)
        if type(value) is Result:
            return StepResult(task, plain(value.value), value.outcome, value.directives)
        return StepResult(task, value if type(value) in SCALARS else plain(value))


def _save_after_stop(entity: Entity, report: AttemptsReport) -> None:
    """Write a step's record straight to the store, because the instance is closing and the run takes no more turns."""
    run, store = entity.state, entity.store
    assert store is not None
    if run is UNLOADED or report.task not in run.tasks:
        return
    run.record_attempts(report.task, report.attempts)
    batch = WriteBatch(entity.ownership.fence)
    batch.reject_if = lambda: entity.state is not run or entity.why_unwritable()
    serialization.write_step(run.steps[report.task.step_id], entity.key, batch)
    store.commit(batch).add_done_callback(lambda done: done.error is None and report.saved.try_set(None))


def _without_secrets(error: InvalidInputError, params: dict[str, Any]) -> InvalidInputError:
    """Mask the secrets among a step's params where an error quotes the value that it refused."""
    if not (quoted := [brief(content) for content in secrets_in(params)]):
        return error

    def masked(part: Any) -> Any:
        if isinstance(part, dict):
            return {key: masked(item) for key, item in part.items()}
        for each in quoted if isinstance(part, str) else ():
            part = part.replace(each, MASK)
        return part

    return InvalidInputError(masked(error.message), masked(error.details))


def _delegate_of(background: BackgroundWork, run: RunState, node: DelegateNode, path: str) -> AgentSpec:
    try:
        spec = background.catalog.resolve(node.agent) if isinstance(node.agent, str) else node.agent._spec
    except ConfigurationError as error:
        events.publish(background.registry.runtime.bus, run, "child_missing", {"step": path, "agent": node.label})
        raise ConfigurationError(f"step {path!r} cannot be delegated: {error.message}", {"agent": node.label}) from None
    if spec.kind != ROUTED:
        raise ConfigurationError(
            f"step {path!r} is delegated to a workflow; make the workflow itself the step, "
            "or give the Delegate `until` or `timeout`"
        )
    return spec


class _ChildTurn(Effect):
    """A child agent takes one signal and ends. It is never stored, because the step is what is recovered."""

    def __init__(self, background: BackgroundWork, spec: AgentSpec, tag: str, message: DelegatedSignal) -> None:
        self._siblings = child_set_of(background.entity.cell)
        self._cell = background.registry.find_or_start_child(background.entity, tag, spec, stored=False).cell
        self.reply = ActorRef.ask(self._cell.ref, message, block=False)

    def begin(self, call: Call) -> None:
        self.reply.add_done_callback(lambda _: self._stop_child().add_done_callback(lambda _: call.wake()))

    def cancel(self, grace: float) -> None:
        self._stop_child()

    def where(self) -> tuple[str, int | None]:
        return "running", None

    def _stop_child(self) -> Future[Any]:
        return self._siblings.remove(self._cell)


def _delegate(
    background: BackgroundWork, call: Call, spec: AgentSpec, tag: str, message: DelegatedSignal
) -> Effects[Any]:
    if call.draining:
        raise call.cancellation()
    if (stored := call.log) is not None and message.log is None:
        earlier = stored.resume(spec.name, call.engine.defaults.retries)
        if earlier is not None and earlier.is_spent:
            raise WorkerCrashedError(
                f"agent {spec.name!r} was cut off when its instance ended, and has no attempt left"
            )
        stored.expect(1 if earlier is None else earlier.begun + 1, True)
    yield (turn := _ChildTurn(background, spec, tag, message))
    if call.cancelled is not None and turn.reply.error is not None:
        raise call.cancellation()
    return turn.reply.get()
