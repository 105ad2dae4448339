"""A step's task, started under the run's agent. Its report comes back on whichever thread finished it."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from tutela.actors.future import Future
from tutela.actors.ref import ActorRef
from tutela.agents.agent import Agent
from tutela.agents.attempts import StoredAttempts
from tutela.agents.letters import Delegated
from tutela.core.errors import ConfigurationError, WorkerCrashedError
from tutela.core.signal import Signal
from tutela.core.storable import plain
from tutela.core.values import SCALARS, are_scalars, detached
from tutela.exec.call import Call, CallScope, Effect, Effects
from tutela.exec.context import make_inputs
from tutela.exec.engine import Engine
from tutela.exec.failures import as_error
from tutela.exec.pipeline import perform, perform_handler
from tutela.exec.result import Result
from tutela.supervision.supervisor import child_set_of
from tutela.workflows.definitions.nodes.tasks import ActionNode, DelegateNode
from tutela.workflows.engine.commands import StartStep
from tutela.workflows.engine.results import StepResult, TaskId
from tutela.workflows.engine.run_state import RunState
from tutela.workflows.runtime import events

if TYPE_CHECKING:
    from tutela.workflows.runtime.driver import RunHost


class StepRetry(NamedTuple):
    """Asks the run to store the number of a task's next attempt. The attempt begins once `counted` is done."""

    task: TaskId
    attempt: int
    counted: Future[None]


class _StepCall(Call):
    __slots__ = ("order", "done")

    order: StartStep
    done: Callable[[StepResult | StepRetry], None]

    def report_retry(self, attempt: int) -> Future[None]:
        self.done(retry := StepRetry(self.order.task, attempt, Future()))
        return retry.counted

    def _begin(self, effect: Effect) -> bool:
        return self._begin_here_if_quick(effect)

    def _conclude(self, value: Any, error: BaseException | None) -> None:
        order = self.order
        super()._conclude(None, None)
        self.done(
            value if error is None else StepResult(order.task, error=as_error(f"step {order.step.name!r}", error))
        )


def launch(
    host: RunHost,
    run: RunState,
    order: StartStep,
    scope: CallScope,
    done: Callable[[StepResult | StepRetry], None],
    only_clean_up: bool,
) -> Call:
    """Whatever goes wrong, from copying the params to copying the output, comes back as the report's error."""
    node = order.step.node
    call = _StepCall(host.cell.runtime.service(Engine), scope, host.cell, node.label)
    call.order, call.done, call.draining = order, done, only_clean_up
    if host.record.store is not None:
        call.log = StoredAttempts(order.follows_lost_attempt, host.record.is_surely_ours, call.report_retry)
    start = call.start_elsewhere if isinstance(node, ActionNode) else call.start  # a child is started in the turn
    start(_perform(host, run, order, call))
    return call


def _perform(host: RunHost, run: RunState, order: StartStep, call: Call) -> Effects[Any]:
    visit = order.step
    node = visit.node
    key = f"{run.nonce}-{visit.id}-undo" if order.task.undo else f"{run.nonce}-{visit.id}"
    used = (visit.undo_attempts if order.task.undo else visit.attempts) - 1
    if isinstance(node, ActionNode):
        values = {**run.values, **node.values} if node.values else run.values
        inputs = make_inputs((values, None, None, run.id, visit.ambient, key, used))
        if order.task.undo:
            assert node.action._spec.undo is not None
            yield from perform_handler(call, node.action._spec.undo, *node.undo_values(visit), inputs)
            return StepResult(order.task)
        options = {**run.options, **node.options} if run.options else node.options
        # An inline action is handed the very objects, and must not be able to change the context through them.
        params = order.params
        is_flat = are_scalars(map(type, params.values()))
        if not is_flat and not node.action._spec.settings(call.engine.defaults, options).timeout:
            params = detached(params)
        value = yield from perform(call, node.action, params, inputs, options, call.scope.deadline, direct=False)
    else:
        assert isinstance(node, DelegateNode)
        trace = {"traceparent": call.scope.traceparent, "tracestate": call.scope.tracestate}
        signal = Signal(node.signal_type, detached(order.params), extensions=trace)
        agent, letter = _definition(host, run, node, visit.path), Delegated(signal, visit.ambient, key)
        value = yield from _delegate(host, call, agent, f"{visit.path}#{visit.id}", letter, used)
    if type(value) is Result:
        return StepResult(order.task, plain(value.value), value.outcome, value.directives)
    return StepResult(order.task, value if type(value) in SCALARS else plain(value))


def _definition(host: RunHost, run: RunState, node: DelegateNode, step: str) -> Agent[Any]:
    try:
        agent = host.record.directory.definition(node.agent) if isinstance(node.agent, str) else node.agent
    except ConfigurationError as error:
        events.publish(host.cell.runtime.bus, run, "child_missing", {"step": step, "agent": node.label})
        raise ConfigurationError(f"step {step!r} cannot be delegated: {error.message}", {"agent": node.label}) from None
    if agent._host_class is not None:
        raise ConfigurationError(f"step {step!r} is delegated to a workflow; make the workflow itself the step")
    return agent


class _ChildTurn(Effect):
    """A child agent takes one signal and ends. It is never stored: the step is what is recovered."""

    def __init__(self, host: RunHost, agent: Agent[Any], tag: str, letter: Delegated) -> None:
        self._family = child_set_of(host.cell)
        parent: Any = host.cell.ref
        self._child = host.record.directory.ref(agent, host.record.child_id(tag), under=(parent, tag), stored=False)
        self.reply = ActorRef.ask(self._child, letter, block=False)

    def begin(self, call: Call) -> None:
        self.reply.add_done_callback(lambda _: self._end().add_done_callback(lambda _: call.wake()))

    def cancel(self, grace: float) -> None:
        self._end()

    def where(self) -> tuple[str, int | None]:
        return "running", None

    def _end(self) -> Future[Any]:
        return self._family.remove(self._child._cell)


def _delegate(host: RunHost, call: Call, agent: Agent[Any], tag: str, letter: Delegated, used: int) -> Effects[Any]:
    if call.draining:
        raise call.cancellation()
    if used > call.engine.defaults.retries:
        raise WorkerCrashedError(f"agent {agent.name!r} was cut off when its instance ended, and has no attempt left")
    yield (turn := _ChildTurn(host, agent, tag, letter))
    if call.cancelled is not None and turn.reply.error is not None:
        raise call.cancellation()
    return turn.reply.get()
