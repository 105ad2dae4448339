"""How a stored run goes on: `attach` fits it to a definition, and `resume` starts again what was interrupted."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator

from tutela.core.errors import RunBlockedError, TaskCancelledError, TutelaError
from tutela.storage.batch import StateRow
from tutela.workflows.engine import stand_ins
from tutela.workflows.engine.commands import CancelStep
from tutela.workflows.engine.node import Node, WorkflowNode
from tutela.workflows.engine.results import TaskId
from tutela.workflows.engine.run_state import RunState
from tutela.workflows.engine.serialization import stored_workflow
from tutela.workflows.engine.step_run import StepRun
from tutela.workflows.status import CANCELLED, PENDING, RUNNING


def has_definition(row: StateRow | None, find: Callable[[str, int], WorkflowNode | None]) -> bool:
    """Return True if the stored run has started, and `find` gives a workflow of its name and version."""
    if (stored := stored_workflow(row)) is None:
        return False
    name, version = stored
    return (workflow := find(name, version)) is not None and workflow.version == version


def attach(
    run: RunState, workflow: WorkflowNode | None, still_running: Collection[TaskId] = (), divergence: str | None = None
) -> None:
    """Give each step its node again, or block the run if the workflow does not fit. Nothing is launched or stored.

    A run with no unfinished input has nothing to continue, so it takes any workflow of its name. `still_running` has
    the tasks that this process has under way, as when it reads the run again after a failed commit. A `divergence`
    is the reason why one of its functions did not replay.
    """
    run.tasks, run.held, run.deciding = set(), [], {}  # These were the previous owner's.
    is_abandoned = bool(run.inputs) and all(root.abandoned for root in run.inputs.values())
    if is_abandoned and workflow is None:
        workflow = stand_ins.MissingWorkflow(run.workflow_name, run.version)
    try:
        if workflow is None:
            raise RunBlockedError(f"this instance was given no workflow named {run.workflow_name!r}")
        if workflow.version != run.version and not is_abandoned:
            raise RunBlockedError(
                f"it was started with version {run.version}, and the definition has version {workflow.version}"
            )
        if divergence is not None:
            raise RunBlockedError(divergence)
        for root in run.roots():
            if root.abandoned and not root.is_finished:
                stand_ins.attach(workflow, root)
            else:
                _attach_input(workflow, root)
    except TutelaError as error:
        if run.inputs or (workflow is None and run.status == "idle"):
            run.block(error.message)
        if run.inputs or workflow is None:
            return
    assert workflow is not None
    run.workflow = workflow
    run.step_names = list(dict.fromkeys((*workflow.step_names(), *run.step_names)))
    run.tasks = {task for task in still_running if _lacks_result(run, task)}


def resume(run: RunState, now: float) -> None:
    """Start again what was interrupted. Deadlines are applied first, so that no step starts after its time."""
    unfinished = [step for root in run.inputs.values() for step in root.walk() if not step.is_finished]
    for step in unfinished:
        parent = step.parent if step.status == RUNNING and step.node.takes_slot else None
        if parent is not None and (limit := parent.node.limit_for(run, parent)) is not None:
            limit.free -= 1
            step.limit = limit
        if step.due is not None:
            run.set_alarm(step, step.due)
    run.now = now
    for step in unfinished:
        # The `on_error` of a lost attempt must run even if the step's time is up and it gets no further attempt.
        if step.node.has_error_handler and _lost_attempt(run, step):
            run.guard(step, step.node.resume, run, step)
            if step.ending is not None:
                run.commands.append(CancelStep(TaskId(step.id), kill=True))
        if step.ending is not None and not step.unfinished and not run.has_task(step):
            run.complete_ending(step)
    run.pass_time(now)
    for step in unfinished:
        if step.ending is None and not step.is_finished:
            if step.status == PENDING:
                run.admit(step)
            else:
                run.guard(step, step.node.resume, run, step)
    run.settle()


def cancel_blocked(run: RunState, workflow: WorkflowNode | None, *, permanently: bool) -> None:
    """Cancel a run that `workflow` does not fit. A saga runs the undos that it still has, and records the others."""
    run.blocked, run.cancelled = None, run.cancelled or permanently
    error = TaskCancelledError(f"run {run.id!r} was cancelled", {"run_id": run.id})
    for root in run.inputs.values():
        root.abandoned, root.finish_seq = True, 0
        for step in root.walk():
            if not step.is_finished:
                step.unfinished = sum(not child.is_finished for child in step.children or ())
                if step.ending is None:
                    step.ending, step.error = CANCELLED, error if step is root else None
                run.mark_changed(step)
    run.limit = None
    attach(run, workflow or stand_ins.MissingWorkflow(run.workflow_name, run.version))
    resume(run, run.now)


def fitting_nodes(workflow: WorkflowNode, root: StepRun) -> Iterator[tuple[StepRun, Node]]:
    """Yield the steps that the definition has a node for, each with that node, parents first. Nothing is changed."""
    found: dict[int, Node] = {}
    for step in root.walk():
        around = None if step.parent is None else found.get(step.parent.id)
        node = workflow if step is root else around and step.node_within(around)
        if node is not None and node.kind == step.kind:
            found[step.id] = node
            yield step, node


def _attach_input(workflow: WorkflowNode, root: StepRun) -> None:
    """Attach nodes below one root. A step may go without one only if the run will never need it."""
    for step in root.walk():
        node = _fitting_node(workflow, step)
        if not root.is_finished:
            is_due = step.id in root.undos_to_retry if root.undos_to_retry is not None else _is_in_saga(step)
            if node is None and not step.is_finished:
                raise RunBlockedError(
                    f"it is at step {step.path!r}, which the definition no longer has as a {step.kind}"
                )
            if step.needs_undo and is_due and not (node is not None and node.has_undo):
                raise RunBlockedError(
                    f"step {step.path!r} may have to be undone, and the definition no longer has its undo"
                )
        if node is None:
            vars(step).pop("node", None)
            continue
        step.node = node
        if not step.is_finished:
            if (parent := step.parent) is not None:
                step.scope = step.placed[1] if step.placed else parent.node.scope_for(parent, step.name)
            if step.status == RUNNING and (step.ending is None or step.unfinished):
                node.rebuild(step)
            if step.status == RUNNING and step.ending is None and (reason := node.misfit(step)):
                raise RunBlockedError(reason)


def _fitting_node(workflow: WorkflowNode, step: StepRun) -> Node | None:
    """Return the definition's node at the step's place, if it is still of the same kind."""
    node: Node | None = workflow
    if step.parent is not None:
        node = step.node_within(step.parent.node) if hasattr(step.parent, "node") else None
    return node if node is not None and node.kind == step.kind else None


def _is_in_saga(step: StepRun) -> bool:
    ancestor = step.parent
    while ancestor is not None and not (hasattr(ancestor, "node") and ancestor.node.is_saga):
        ancestor = ancestor.parent
    return ancestor is not None


def _lost_attempt(run: RunState, step: StepRun) -> bool:
    return step.attempts is not None and step.attempts.in_flight and not step.success_seq and not run.has_task(step)


def _lacks_result(run: RunState, task: TaskId) -> bool:
    if (step := run.steps.get(task.step_id)) is None:
        return False
    return step.undo_status is None if task.undo else not step.is_finished and not step.success_seq
