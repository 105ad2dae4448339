"""Facts about agent and workflow definitions that their public interfaces do not give."""

from __future__ import annotations

from typing import Any

from tutela.agents.agent import ROUTED, Agent
from tutela.workflows.definitions.base import BaseWorkflow
from tutela.workflows.engine.node import WorkflowNode
from tutela.workflows.functions.node import FunctionNode


def has_route(agent: Agent[Any], signal_type: str) -> bool:
    return agent._spec.accepts(signal_type)


def route_patterns(agent: Agent[Any]) -> list[str]:
    return [pattern.text for pattern, _ in agent._spec.routes.entries]


def declares_jobs(agent: Agent[Any]) -> bool:
    return bool(agent._spec.declared_jobs())


def runs_a_workflow(agent: Agent[Any]) -> bool:
    """Return True if the agent's strategy is a workflow, so that its state is that of a run."""
    return agent._spec.kind != ROUTED


def kind_of(workflow: BaseWorkflow) -> str:
    """Return "workflow", "dataflow" or "function"."""
    return workflow._node.kind


def input_schema_of(workflow: BaseWorkflow) -> dict[str, Any] | None:
    """Return the JSON Schema of a workflow's input, if it declares one."""
    if workflow.schema is not None:
        return workflow.schema.model_json_schema(by_alias=False)
    return workflow._node.body.signature.json_schema() if isinstance(workflow._node, FunctionNode) else None


def node_of(workflow: BaseWorkflow | None) -> WorkflowNode | None:
    """Return the engine's view of a workflow."""
    return None if workflow is None else workflow._node
