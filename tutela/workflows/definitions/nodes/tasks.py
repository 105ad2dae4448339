"""The nodes whose work is a task: an action, or a child agent."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

from tutela.agents.agent import Agent
from tutela.agents.approval import ApprovalRequest, Suspend
from tutela.core.errors import (
    ConfigurationError,
    TutelaError,
)
from tutela.core.secrets import revealed
from tutela.core.storable import plain
from tutela.core.values import detached
from tutela.exec.action import Action
from tutela.exec.targets import Instruction
from tutela.workflows.definitions.nodes.workflow import forked_ambient
from tutela.workflows.engine.node import Node, RunControl
from tutela.workflows.engine.results import StepResult
from tutela.workflows.engine.step_run import StepRun
from tutela.workflows.status import SUCCESS


class TaskNode(Node):
    """A node whose step is done by one task. The task's result may suspend the step for an answer."""

    def _params_for(self, step: StepRun) -> dict[str, Any]:
        """Return the params that the step's task is started with."""
        return dict(step.scope)

    def resume(self, run: RunControl, step: StepRun) -> None:
        if step.request is None and not run.has_task(step):
            run.request_launch(step, self._params_for(step))

    def expire(self, run: RunControl, step: StepRun) -> None:
        run.expire_request(step)

    def task_returned(self, run: RunControl, step: StepRun, result: StepResult) -> None:
        request = None
        for directive in result.directives:
            if type(directive) is Suspend:
                request = directive.request
            else:
                run.commands.append(directive)
        parent = step.parent
        assert parent is not None
        is_done = result.outcome != "suspend" and request is None
        if is_done or step.ending is not None or parent.node.has_abandoned(parent, step.name):
            run.finish(step, SUCCESS, result.value, result.outcome)
            return
        step.output = result.value
        prompt = result.value.get("prompt") if isinstance(result.value, Mapping) else None
        run.open_request(step, request or ApprovalRequest(prompt=str(prompt or f"Resume after {step.path}?")))


class ActionNode(TaskNode):
    """Runs an action, with the params, context and options of the `Instruction` that wraps it, if one does."""

    kind = "action"

    def __init__(self, action: Action[..., Any], wrapper: Instruction | None, default_timeout: float | None) -> None:
        self.action = action
        self.label = action.name
        self.own_params = wrapper.params if wrapper else {}
        self.values = wrapper.context if wrapper else {}
        self.options = dict(wrapper.options) if wrapper else {}
        if default_timeout is not None and "timeout" not in action._spec.options:
            self.options.setdefault("timeout", default_timeout)

    def identity(self) -> object:
        return [self.label, self.own_params]

    @property
    def has_undo(self) -> bool:  # type: ignore[override]
        return self.action._spec.undo is not None

    @property
    def has_error_handler(self) -> bool:  # type: ignore[override]
        return self.action._spec.on_error is not None

    @functools.cached_property
    def needs(self) -> frozenset[str]:
        signature = self.action._spec.signature
        declared, fields = signature.declared.parameters, signature.field_defaults
        return frozenset(
            name
            for name in signature.names
            if (fields[name].is_required() if name in fields else declared[name].default is declared[name].empty)
        ).difference(self.own_params)

    def enter(self, run: RunControl, step: StepRun) -> None:
        signature, scope = self.action._spec.signature, step.scope
        named = dict(scope) if signature.takes_any else {name: scope[name] for name in signature.names if name in scope}
        if self.own_params:
            named.update(run.storable(f"the params of step {step.path!r}", plain(self.own_params)))
        step.input = named
        if self.action._spec.undo is not None:
            step.undo_action = self.action._spec.undo.name
        run.request_launch(step, self._params_for(step))

    def _params_for(self, step: StepRun) -> dict[str, Any]:
        # The whole context may grow with the run, so only an action that takes a `Context` is sent all of it.
        params = step.input if self.action._spec.signature.context_name is None else dict(step.scope)
        return {**params, **self.own_params} if self.own_params else params

    def undo_values(self, step: StepRun) -> tuple[dict[str, Any], Any]:
        """Return the params and the result for the undo, as the action's declared types if they still validate."""
        params, result = detached({**revealed(step.input), **self.own_params}), detached(revealed(step.output))
        try:
            params.update(self.action._spec.signature.bind(params, strict=False))
            return params, self.action._spec.signature.restored_output(result)
        except TutelaError:
            return params, result

    def instruction(self, step: StepRun, *, undo: bool) -> Instruction:
        if undo and (handler := self.action._spec.undo) is not None:
            return Instruction(handler, handler.arguments(*self.undo_values(step)), self.values)
        return Instruction(self.action, {**revealed(step.input), **self.own_params}, self.values, **self.options)


class DelegateNode(TaskNode):
    """Hands the context to a child agent, as one signal."""

    kind = "delegate"

    def __init__(self, agent: Agent[Any] | str, signal_type: str) -> None:
        self.agent = agent
        self.signal_type = signal_type
        self.label = agent if isinstance(agent, str) else agent.name

    def enter(self, run: RunControl, step: StepRun) -> None:
        step.own_ambient = run.storable("what the fork functions returned", forked_ambient(step))
        step.input = self._params_for(step)
        run.request_launch(step, step.input)

    def instruction(self, step: StepRun, *, undo: bool) -> Instruction:
        raise ConfigurationError(f"step {step.path!r} is handed to an agent, and has no instruction")
