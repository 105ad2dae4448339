"""What users write as a step, as a node."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from tutela.agents.agent import Agent
from tutela.core import checks
from tutela.core.errors import ConfigurationError
from tutela.core.storable import plain
from tutela.exec.action import Action, as_action
from tutela.exec.targets import Chain, Instruction
from tutela.workflows.definitions.chain import ChainNode
from tutela.workflows.definitions.tasks import ActionNode, Delegate
from tutela.workflows.engine.node import Node


def named_nodes(what: str, given: Mapping[str, Any], default_timeout: float | None = None) -> dict[str, Node]:
    return {name: as_node(f"step {name!r}", node, default_timeout) for name, node in named(what, given).items()}


def named(what: str, given: Mapping[str, Any]) -> Mapping[str, Any]:
    if not isinstance(given, Mapping) or not given:
        raise checks.bad_option(what, "a mapping with at least one name and node", given)
    for name in given:
        if checks.identifier("a step's name", name) == "*":
            raise ConfigurationError("a step cannot be named '*'")
    return given


def as_node(what: str, given: Any, default_timeout: float | None = None, around: Instruction | None = None) -> Node:
    """`around` has the params, context and options of the instructions that wrap it. The innermost win."""
    if isinstance(given, Instruction):
        if around is not None:
            merged = ({**getattr(around, part), **getattr(given, part)} for part in ("params", "context", "options"))
            params, context, options = merged
            given = Instruction(given.action, params, context, **options)
        return as_node(what, given.action, default_timeout, given)
    if isinstance(given, Chain):
        shared = around and Instruction(given, None, around.context, **around.options)
        links = [as_node(what, link, default_timeout, shared) for link in given.steps]
        return ChainNode(links, plain(around.params) if around else {}, given.interrupt_check)
    if isinstance(given, Node):
        if around is not None and (around.params or around.context or around.options):
            raise ConfigurationError(f"{what} is a nested workflow, which takes no params or options from outside")
        checks.nesting(what, given._levels + 1)
        return given
    if isinstance(given, Agent):
        return _delegate(what, given)
    if not isinstance(given, Action) and (not callable(given) or isinstance(given, type)):
        raise checks.bad_option(what, "an action, a chain, a workflow, an agent or a node such as Human", given)
    return ActionNode(as_action(given), around, default_timeout)


def _delegate(what: str, agent: Agent[Any]) -> Node:
    if isinstance(agent.strategy, Node):
        return as_node(what, agent.strategy)
    patterns = {pattern.text for pattern, _ in agent._routes.entries}
    if len(patterns) != 1 or "*" in min(patterns):
        raise ConfigurationError(
            f"{what} is agent {agent.name!r}, which does not have exactly one route without wildcards; "
            "say which signal to send with Delegate(agent, signal_type)"
        )
    return Delegate(agent, patterns.pop())
