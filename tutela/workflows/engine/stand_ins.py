"""Nodes for a run that was cancelled while no definition fitted it. They only let its steps end and unwind."""

from __future__ import annotations

from tutela.workflows.engine.node import Node, WorkflowNode
from tutela.workflows.engine.step_run import StepRun


class _StandIn(Node):
    def __init__(self, kind: str, is_saga: bool) -> None:
        self.kind = kind
        self.is_saga = is_saga


class MissingWorkflow(WorkflowNode):
    """Takes the place of a workflow that the instance does not have."""

    ambient = ()

    def __init__(self, name: str, version: int) -> None:
        self.name = name
        self.version = version

    def step_names(self) -> list[str]:
        return []

    def graph(self) -> tuple[dict[str, str], list[tuple[str, str, str]]]:
        return {}, []


def attach(workflow: WorkflowNode, root: StepRun) -> None:
    """Give each step a stand-in, unless the workflow still has an undo or an `on_error` for it."""
    fitting: dict[int, Node | None] = {}
    for step in root.walk():
        around = None if step.parent is None else fitting[step.parent.id]
        node = workflow if step.parent is None else around and step.node_within(around)
        node = fitting[step.id] = node if node is not None and node.kind == step.kind else None
        step.node_state, step.limit, step.to_undo = None, None, None
        if node is not None and (node.has_undo or node.has_error_handler):
            step.node, step.scope = node, step.input or {}
        elif step.is_saga is not None:
            step.node = _StandIn(step.kind, step.is_saga)
        else:  # Format 1 does not say. If the definition cannot either, what is left undone is at least recorded.
            step.node = _StandIn(step.kind, step is root if node is None else node.is_saga)
