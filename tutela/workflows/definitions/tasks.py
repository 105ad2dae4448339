"""`Delegate`, the step that a child agent does."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from tutela.agents.agent import ROUTED, Agent
from tutela.core import checks
from tutela.core.errors import (
    TutelaError,
)
from tutela.core.signal import Signal
from tutela.workflows.definitions.nodes.definition import NodeDefinition
from tutela.workflows.definitions.nodes.delegate import ChildAgentNode
from tutela.workflows.definitions.nodes.tasks import DelegateNode


class Delegate(NodeDefinition):
    """A node that hands the context to a new child agent, as one signal.

    With no `until`, the child ends after that signal's turn, and its state is the step's output. A child that fails a
    turn, crashes or stops without answering fails the step. A saga does not undo the child's work.

    Args:
        agent: The agent, or the name of one that the instance knows. An unknown name fails the step. Its strategy may
            be a workflow, whose result is then its state.
        signal_type: The type of the signal that the child gets.
        until: The outcome for each type of signal that answers the step. The child is stored, and lives until it emits
            one of those `to="parent"`. That signal's data is the step's output.
        timeout: How long the child may take. It is then stopped, with its tasks. The step has the outcome `"timeout"`
            if its state has a transition for that, and otherwise fails with `ActionTimeoutError`.

    Raises:
        ConfigurationError: An argument is not valid.
    """

    def __init__(
        self,
        agent: Agent[Any] | str,
        signal_type: str,
        until: Mapping[str, str] | None = None,
        timeout: checks.Duration | None = None,
    ) -> None:
        if not isinstance(agent, Agent | str):
            raise checks.bad_option("the agent of a Delegate", "an Agent or its name", agent)
        self.agent = agent
        self.signal_type = _signal_type("the signal of a Delegate", signal_type)
        if until is not None:
            if not isinstance(until, Mapping) or not until:
                raise checks.bad_option("until", "a mapping from one or more signal types to outcomes", until)
            until = {
                _signal_type("a key of `until`", key): checks.identifier("an outcome in `until`", outcome)
                for key, outcome in until.items()
            }
        limit = math.inf if timeout is None else checks.seconds("timeout", timeout)
        takes_one_turn = until is None and timeout is None and (isinstance(agent, str) or agent._spec.kind == ROUTED)
        if takes_one_turn:
            super().__init__(DelegateNode(agent, self.signal_type))
        else:
            super().__init__(ChildAgentNode(agent, self.signal_type, until, limit))


def _signal_type(option: str, given: str) -> str:
    try:
        return Signal(given).type
    except TutelaError:
        raise checks.bad_option(option, "a signal's type", given) from None
