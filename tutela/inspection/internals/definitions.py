"""Facts about agent and workflow definitions that their public interfaces do not give."""

from __future__ import annotations

from typing import Any

from tutela.agents.agent import Agent
from tutela.inspection.schemas import Graph
from tutela.workflows.definitions.base import BaseWorkflow
from tutela.workflows.definitions.dataflow import Dataflow
from tutela.workflows.definitions.state_machine import Workflow


def has_route(agent: Agent[Any], signal_type: str) -> bool:
    return agent._accepts(signal_type)


def route_patterns(agent: Agent[Any]) -> list[str]:
    return [pattern.text for pattern, _ in agent._routes.entries]


def declares_jobs(agent: Agent[Any]) -> bool:
    return bool(agent._declared_jobs())


def runs_a_workflow(agent: Agent[Any]) -> bool:
    """Return True if the agent's strategy is a workflow, so that its state is that of a run."""
    return agent._host_class is not None


def kind_of(workflow: BaseWorkflow) -> str:
    """Return "workflow" or "dataflow"."""
    return workflow._kind


def graph_of(workflow: BaseWorkflow) -> Graph:
    """Return a workflow's nodes, and its dependencies or transitions as arrows."""
    nodes = {name: node._kind for name, node in workflow.nodes.items()}
    if isinstance(workflow, Dataflow):
        arrows = [(*after, name) for name, step in workflow.steps.items() for after in step._wanted.items()]
        return Graph(nodes=list(nodes.items()), arrows=arrows)
    assert isinstance(workflow, Workflow)
    arrows = [(state, outcome, to) for state in workflow.nodes for outcome, to in workflow._exits(state).items()]
    ends = {to: "terminal" for to in (workflow.initial, *(arrow[2] for arrow in arrows)) if to not in nodes}
    return Graph(nodes=list({workflow.initial: "", **nodes, **ends}.items()), arrows=arrows)
