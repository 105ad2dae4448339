"""The two ends of a `Delegate` in a run's turn: the run that has delegates, and the run that is one."""

from __future__ import annotations

from tutela.agents import delegation
from tutela.agents.background import BackgroundWork
from tutela.agents.delegation import StartDelegate
from tutela.agents.directives import Emit, StopChild
from tutela.agents.planner import DirectivePlanner
from tutela.core.errors import ConfigurationError, TaskCancelledError, TutelaError
from tutela.durable.entity import Entity
from tutela.durable.transaction import Transaction
from tutela.exec.result import Directive
from tutela.workflows.engine.results import TaskId
from tutela.workflows.engine.run_state import RunState
from tutela.workflows.runtime import events
from tutela.workflows.status import SUCCESS


def directives_due(entity: Entity, run: RunState) -> list[Directive]:
    """Return what follows from the run's state: stopping the children of ended steps, and reporting its own end."""
    due: list[Directive] = [
        StopChild(tag)
        for tag in list(entity.children)
        if (step_id := delegation.step_of(tag)) is not None and TaskId(step_id) not in run.tasks
    ]
    if entity.on_failure is not None and not run.inputs and (root := run.latest) is not None:
        if root.status == SUCCESS:
            report = delegation.finished(entity.tag, root.output)
        else:
            report = delegation.failed(entity.tag, root.error or TaskCancelledError(f"{entity} was cancelled"))
        due.append(Emit(report, to="parent"))
    return due


def stage_start(
    planner: DirectivePlanner, transaction: Transaction, background: BackgroundWork, run: RunState, start: StartDelegate
) -> None:
    """Stage the start of a step's child. If that is not possible, the step fails."""
    if TaskId(start.step_id) not in run.tasks:  # The turn that began the step has also ended it.
        return
    try:
        planner.start_delegate(start)
    except TutelaError as error:
        step = run.steps[start.step_id]
        if isinstance(error, ConfigurationError) and isinstance(start.agent, str):
            about = {"step": step.path, "agent": start.agent}
            transaction.after_commit(events.publish, background.registry.runtime.bus, run, "child_missing", about)
        refusal = type(error)(f"step {step.path!r} cannot be delegated: {error.message}", {"agent": step.action})
        planner.add(Emit(delegation.failed(delegation.tag_of(step.id), refusal), to="self"))
