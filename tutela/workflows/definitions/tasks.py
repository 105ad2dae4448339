"""`Delegate`, the step that a child agent does."""

from __future__ import annotations

from typing import Any

from tutela.agents.agent import Agent
from tutela.core import checks
from tutela.core.errors import (
    TutelaError,
)
from tutela.core.signal import Signal
from tutela.workflows.definitions.nodes.definition import NodeDefinition
from tutela.workflows.definitions.nodes.tasks import DelegateNode


class Delegate(NodeDefinition):
    """A node that hands the context to a child agent.

    A new child takes the context as one signal and then ends. Its state is the step's output. The outcome is always
    `"ok"` or `"error"`, and a saga does not undo the child's work.

    Args:
        agent: The agent, or the name of one that the instance knows. An unknown name fails the step.
        signal_type: The type of the signal that the child gets.

    Raises:
        ConfigurationError: `agent` is not an agent or a name, or `signal_type` is not a valid type.
    """

    def __init__(self, agent: Agent[Any] | str, signal_type: str) -> None:
        if not isinstance(agent, Agent | str):
            raise checks.bad_option("the agent of a Delegate", "an Agent or its name", agent)
        try:
            self.signal_type = Signal(signal_type).type
        except TutelaError:
            raise checks.bad_option("the signal of a Delegate", "a signal's type", signal_type) from None
        self.agent = agent
        super().__init__(DelegateNode(agent, self.signal_type))
