"""The node of a `Delegate` whose child lives until it answers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from tutela.agents.agent import Agent
from tutela.agents.delegation import StartDelegate
from tutela.core.errors import ActionTimeoutError, ActorDeadError, TutelaError, error_from_dict
from tutela.core.signal import Signal
from tutela.core.storable import plain
from tutela.core.text import listing
from tutela.core.values import detached
from tutela.durable.messages import Delegation
from tutela.workflows.definitions.nodes.workflow import forked_ambient
from tutela.workflows.engine.node import Node, RunControl
from tutela.workflows.engine.results import StepResult, TaskId
from tutela.workflows.engine.step_run import StepRun
from tutela.workflows.status import SUCCESS


class ChildAgentNode(Node):
    """Starts a stored child agent, and waits for its reports. The driver stops the child once the step has ended."""

    kind = "child"
    task_is_child = True

    def __init__(
        self, agent: Agent[Any] | str, signal_type: str, until: Mapping[str, str] | None, timeout: float
    ) -> None:
        self.label = agent if isinstance(agent, str) else agent.name
        self._agent = agent
        self._signal_type = signal_type
        self._until = until
        self._timeout = timeout

    def enter(self, run: RunControl, step: StepRun) -> None:
        step.own_ambient = run.storable("what the fork functions returned", forked_ambient(step))
        step.input = dict(step.scope)
        signal = Signal(self._signal_type, detached(step.input), traceparent=run.traceparent, tracestate=run.tracestate)
        delegation = Delegation(step.ambient, f"{run.nonce}-{step.first_id or step.id}", self._until is None)
        run.commands.append(StartDelegate(self._agent, step.id, signal, delegation))
        run.set_alarm(step, run.now + self._timeout)
        self.resume(run, step)

    def resume(self, run: RunControl, step: StepRun) -> None:
        run.tasks.add(TaskId(step.id))

    def expire(self, run: RunControl, step: StepRun) -> None:
        """Take the transition for "timeout" if there is one, and otherwise fail the step."""
        assert step.parent is not None
        if step.parent.node.has_transition(step.name, "timeout"):
            self._end(run, step, outcome="timeout")
        else:
            message = f"agent {self.label!r} did not answer step {step.path!r} within {self._timeout:g} seconds"
            self._end(run, step, error=ActionTimeoutError(message, {"agent": self.label, "timeout": self._timeout}))

    def child_reported(self, run: RunControl, step: StepRun, report: Mapping[str, Any]) -> None:
        until, emitted = self._until or {}, report.get("emitted")
        if "error" in report:
            self._end(run, step, error=error_from_dict(report["error"]))
        elif emitted in until or (emitted is None and not until):
            output = run.storable(f"the output of step {step.path!r}", plain(report["data"]))
            self._end(run, step, output, until.get(emitted or "", "ok"))
        elif emitted is None:
            message = (
                f"the workflow of agent {self.label!r} ended, and had emitted none of {listing(until)} to its parent"
            )
            self._end(run, step, error=ActorDeadError(message, {"agent": self.label}))
        else:
            run.record_event("child_signal", step=step.path, signal=emitted, data=report["data"])

    def task_returned(self, run: RunControl, step: StepRun, result: StepResult) -> None:
        run.finish(step, SUCCESS, result.value, result.outcome)

    def _end(
        self,
        run: RunControl,
        step: StepRun,
        output: object = None,
        outcome: str = "ok",
        error: TutelaError | None = None,
    ) -> None:
        self.resume(run, step)  # After a restart, an alarm may be due before the step has been resumed.
        run.take_result(StepResult(TaskId(step.id), output, outcome, error=error))
