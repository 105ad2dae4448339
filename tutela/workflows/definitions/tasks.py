"""Nodes whose work is a task: an action, or a child agent."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from tutela.agents.agent import Agent
from tutela.agents.approval import ApprovalRequest, Suspend
from tutela.core import checks
from tutela.core.errors import ConfigurationError, TutelaError
from tutela.core.signal import Signal
from tutela.core.storable import plain
from tutela.core.values import detached
from tutela.exec.action import Action
from tutela.exec.targets import Instruction
from tutela.workflows.definitions import waits
from tutela.workflows.engine.commands import StartStep, StepResult
from tutela.workflows.engine.node import Node
from tutela.workflows.engine.run_state import RunState
from tutela.workflows.engine.step_run import StepRun
from tutela.workflows.status import SUCCESS


class TaskNode(Node):
    def _params_for(self, visit: StepRun) -> dict[str, Any]:
        return dict(visit.scope)

    def _recover(self, run: RunState, visit: StepRun) -> None:
        if visit.request is None and visit.id not in run.tasks:
            run.launch(visit, self._params_for(visit))

    def _expire(self, run: RunState, visit: StepRun) -> None:
        waits.expire_request(run, visit)

    def _returned(self, run: RunState, visit: StepRun, report: StepResult) -> None:
        asked = None
        for directive in report.directives:
            if type(directive) is Suspend:
                asked = directive.request
            else:
                run.orders.append(directive)
        parent = visit.parent
        assert parent is not None
        goes_on = report.outcome != "suspend" and asked is None
        if goes_on or visit.ending is not None or parent.node._has_given_up_on(parent, visit.name):
            run.finish(visit, SUCCESS, report.value, report.outcome)
            return
        visit.output = report.value
        prompt = report.value.get("prompt") if isinstance(report.value, Mapping) else None
        waits.open_request(run, visit, asked or ApprovalRequest(prompt=str(prompt or f"Resume after {visit.path}?")))


class ActionNode(TaskNode):
    _kind = "action"

    def __init__(self, action: Action[..., Any], around: Instruction | None, default_timeout: float | None) -> None:
        self.action = action
        self._label = action.name
        self.own_params = around.params if around else {}
        self.values = around.context if around else {}
        self.options = dict(around.options) if around else {}
        if default_timeout is not None and "timeout" not in action._spec.options:
            self.options.setdefault("timeout", default_timeout)

    def _enter(self, run: RunState, visit: StepRun) -> None:
        signature, scope = self.action._spec.signature, visit.scope
        named = dict(scope) if signature.takes_any else {name: scope[name] for name in signature.names if name in scope}
        if self.own_params:
            named.update(run.storable(f"the params of step {visit.path!r}", plain(self.own_params)))
        visit.input = named
        if self.action._spec.undo is not None:
            visit.undo_action = self.action._spec.undo.name
        run.launch(visit, self._params_for(visit))

    def _params_for(self, visit: StepRun) -> dict[str, Any]:
        """Only an action with a `Context` is sent the whole context, whose size may grow with the run."""
        seen = visit.input if self.action._spec.signature.context_name is None else dict(visit.scope)
        return {**seen, **self.own_params} if self.own_params else seen

    def undo_values(self, visit: StepRun) -> tuple[dict[str, Any], Any]:
        """The params and the result, with the types that the action declares, as far as they still validate."""
        params, result = detached({**visit.input, **self.own_params}), detached(visit.output)
        try:
            params.update(self.action._spec.signature.bind(params, strict=False))
            return params, self.action._spec.signature.accept(result)
        except TutelaError:
            return params, result

    def _instruction(self, launch: StartStep) -> Instruction:
        if launch.undo and (undo := self.action._spec.undo) is not None:
            return Instruction(undo, undo.arguments(*self.undo_values(launch.visit)), self.values)
        return Instruction(self.action, {**launch.visit.input, **self.own_params}, self.values, **self.options)


class Delegate(TaskNode):
    """A child agent takes the context as one signal, and its state is the output."""

    _kind = "delegate"

    def __init__(self, agent: Agent[Any] | str, signal_type: str) -> None:
        if not isinstance(agent, Agent | str):
            raise checks.bad_option("the agent of a Delegate", "an Agent or its name", agent)
        try:
            self.signal_type = Signal(signal_type).type
        except TutelaError:
            raise checks.bad_option("the signal of a Delegate", "a signal's type", signal_type) from None
        self.agent = agent
        self._label = agent if isinstance(agent, str) else agent.name

    def _enter(self, run: RunState, visit: StepRun) -> None:
        from tutela.workflows.definitions.base import forked_ambient

        visit.own_ambient = run.storable("what the fork functions returned", forked_ambient(visit))
        visit.input = self._params_for(visit)
        run.launch(visit, visit.input)

    def _instruction(self, launch: StartStep) -> Instruction:
        raise ConfigurationError(f"step {launch.visit.path!r} is handed to an agent, and has no instruction")
