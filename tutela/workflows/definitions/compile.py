"""Turns whatever users write as a step into a `NodeDefinition`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from tutela.agents.agent import Agent
from tutela.core import checks
from tutela.core.errors import ConfigurationError
from tutela.core.storable import plain
from tutela.exec.action import Action, as_action
from tutela.exec.targets import Chain, Instruction
from tutela.workflows.definitions.nodes.chain import ChainNode
from tutela.workflows.definitions.nodes.definition import NodeDefinition
from tutela.workflows.definitions.nodes.tasks import ActionNode
from tutela.workflows.definitions.tasks import Delegate


def named_definitions(
    what: str, given: Mapping[str, Any], default_timeout: float | None = None
) -> dict[str, NodeDefinition]:
    """Check a mapping from names to steps, and convert each step."""
    return {
        name: as_definition(f"step {name!r}", node, default_timeout) for name, node in check_names(what, given).items()
    }


def check_names(what: str, given: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return `given` if it is a mapping with at least one entry and valid names. `what` names it in errors."""
    if not isinstance(given, Mapping) or not given:
        raise checks.bad_option(what, "a mapping with at least one name and node", given)
    for name in given:
        if checks.identifier("a step's name", name) == "*":
            raise ConfigurationError("a step cannot be named '*'")
    return given


def as_definition(
    what: str, given: Any, default_timeout: float | None = None, wrapper: Instruction | None = None
) -> NodeDefinition:
    """Convert one step. `what` names it in errors, and `default_timeout` is for actions that declare none.

    `wrapper` has the params, context and options of the instructions around it, of which the innermost win.
    """
    if isinstance(given, Instruction):
        if wrapper is not None:
            merged = ({**getattr(wrapper, part), **getattr(given, part)} for part in ("params", "context", "options"))
            params, context, options = merged
            given = Instruction(given.action, params, context, **options)
        return as_definition(what, given.action, default_timeout, given)
    if isinstance(given, Chain):
        shared = wrapper and Instruction(given, None, wrapper.context, **wrapper.options)
        links = [as_definition(what, link, default_timeout, shared) for link in given.steps]
        return NodeDefinition(ChainNode(links, plain(wrapper.params) if wrapper else {}, given.interrupt_check))
    if isinstance(given, NodeDefinition):
        if wrapper is not None and (wrapper.params or wrapper.context or wrapper.options):
            raise ConfigurationError(f"{what} is a nested workflow, which takes no params or options from outside")
        checks.nesting(what, given._node.depth + 1)
        return given
    if isinstance(given, Agent):
        return _delegate(what, given)
    if not isinstance(given, Action) and (not callable(given) or isinstance(given, type)):
        raise checks.bad_option(what, "an action, a chain, a workflow, an agent or a node such as Human", given)
    return NodeDefinition(ActionNode(as_action(given), wrapper, default_timeout))


def _delegate(what: str, agent: Agent[Any]) -> NodeDefinition:
    """Convert a bare agent: to its workflow if that is its strategy, else to a `Delegate` for its only route."""
    if isinstance(agent.strategy, NodeDefinition):
        return as_definition(what, agent.strategy)
    patterns = {pattern.text for pattern, _ in agent._spec.routes.entries}
    if len(patterns) != 1 or "*" in min(patterns):
        raise ConfigurationError(
            f"{what} is agent {agent.name!r}, which does not have exactly one route without wildcards; "
            "say which signal to send with Delegate(agent, signal_type)"
        )
    return Delegate(agent, patterns.pop())
