"""Replays the functions of a run that was read from the store, without running any step.

A function's steps are stored as data, and only the function can say what code they stand for. Replay finds that out,
and also whether today's code still fits the run.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Iterator
from typing import Any

from tutela.actors.cell import Cell
from tutela.actors.future import Future
from tutela.core.errors import TaskCancelledError, WorkerCrashedError
from tutela.exec.action import DEFINED, Action
from tutela.exec.call import TOP, CallEngine, CancellableWait, Effects
from tutela.exec.failures import as_error
from tutela.workflows.definitions.nodes.tasks import ActionNode
from tutela.workflows.engine import recovery
from tutela.workflows.engine.node import WorkflowNode
from tutela.workflows.engine.run_state import RunState
from tutela.workflows.engine.step_run import StepRun
from tutela.workflows.functions import messages, step_nodes
from tutela.workflows.functions.messages import Ask, Batch
from tutela.workflows.functions.node import FunctionNode, key_of
from tutela.workflows.runtime.function_runner import MAX_CRASHES, is_bystander
from tutela.workflows.runtime.sessions import Session, session_class


def functions_to_replay(
    workflow: WorkflowNode, roots: list[StepRun], *, every: bool = False
) -> Iterator[tuple[StepRun, FunctionNode]]:
    """Yield the functions whose steps the run may need, outermost first. Replay each before taking the next."""
    for root in roots:
        for step, node in recovery.fitting_nodes(workflow, root):
            if isinstance(node, FunctionNode) and step.children and (every or _is_needed(step)):
                yield step, node


def is_due(run: RunState, workflow: WorkflowNode) -> bool:
    """Return True if a run that was just read must be replayed before it is attached to the workflow."""
    roots = list(run.inputs.values())
    may_fit = workflow.version == run.version or any(root.abandoned for root in roots)
    return may_fit and workflow.awaits_any_signal and any(functions_to_replay(workflow, roots))


def replay_all(
    engine: CallEngine,
    owner: Cell | None,
    run: RunState,
    workflow: WorkflowNode,
    roots: list[StepRun],
    *,
    every: bool = False,
) -> Effects[str | None]:
    """Give the steps of each function their nodes. Return the reason why the run cannot go on, if there is one.

    With `every`, functions that have ended are held to today's code too.
    """
    first_reason = None
    for step, node in functions_to_replay(workflow, roots, every=every):
        reason = yield from _replay(engine, owner, run, step, node, every)
        if every or not (step.is_finished or step.ending is not None):
            first_reason = first_reason or reason
    return first_reason


def check(engine: CallEngine, run: RunState, workflow: WorkflowNode) -> Effects[None]:
    """Raise RunBlockedError if a copy of a run does not fit the workflow."""
    if (divergence := (yield from replay_all(engine, None, run, workflow, run.roots(), every=True))) is not None:
        run.block(divergence)
    else:
        recovery.attach(run, workflow)
    if run.blocked is not None:
        raise run.blocked


def _is_needed(step: StepRun) -> bool:
    return not step.is_finished or any(each.undo_action for each in step.walk())


def _replay(
    engine: CallEngine, owner: Cell | None, run: RunState, step: StepRun, node: FunctionNode, every: bool
) -> Effects[str | None]:
    wanted = {key_of(child): child for child in step.children or () if _is_needed(child) or (every and child.children)}
    try:
        session, batch = yield from _execute(engine, owner, run, step, node, {child.id for child in wanted.values()})
    except TaskCancelledError:
        raise
    except Exception as error:
        reason: str | None = f"its function could not be replayed: {as_error('it', error).message}"
    else:
        asks = [Ask._make(fields) for fields in batch.asks]
        for ask in asks:
            if (child := wanted.get((ask.name, ask.occurrence))) is not None:
                child.placed = step_nodes.place(ask, session.unpack, node.body)
        has_news = batch.cancels or batch.end or any((ask.name, ask.occurrence) not in wanted for ask in asks)
        step.is_at_rest = batch.is_waiting and not has_news
        reason = batch.end[1] if batch.end and batch.end[0] == messages.DIVERGED else None
    for child in wanted.values():
        # Code that has changed may still define the action, whose undo a cancel should then run.
        if child.placed is None and child.kind == ActionNode.kind and (action := _action_named(child.action, node)):
            child.placed = ActionNode(action, None, None), {}
    return reason and (reason if step.parent is None else f"in step {step.path!r}, {reason}")


def _action_named(name: str, node: FunctionNode) -> Action[..., Any] | None:
    """Find an action in the function's own module first, because another module may have one of the same name."""
    visible = list(getattr(inspect.unwrap(node.body.function), "__globals__", {}).values())
    return next((each for each in visible if type(each) is Action and each.name == name), None) or DEFINED.get(name)


def _execute(
    engine: CallEngine, owner: Cell | None, run: RunState, step: StepRun, node: FunctionNode, wanted: set[int]
) -> Effects[tuple[Session, Batch]]:
    crashes = 0
    while True:
        ended: Future[object] = Future()
        session = session_class(engine, node)(
            engine, TOP, owner, node, lambda *_: None, functools.partial(_settle, ended)
        )
        session.open(node.begin_message(run, step, wanted))
        yield CancellableWait(ended)
        try:
            if (last := ended.get()) is None:
                session.cancel("", 0)
                raise session.cancellation()
            return session, session.read(last)
        except WorkerCrashedError as error:
            crashes += not is_bystander(error)
            if crashes >= MAX_CRASHES:
                raise


def _settle(ended: Future[object], session: Session, last: object, error: BaseException | None) -> None:
    ended.try_set(last, error)
