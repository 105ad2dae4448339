"""`Workflow`, the state machine shape."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from typing import Any, Literal, Unpack

from tutela.core.errors import (
    DefinitionWarning,
)
from tutela.core.text import listing
from tutela.workflows.definitions import mermaid
from tutela.workflows.definitions.base import BaseWorkflow
from tutela.workflows.definitions.nodes.state_machine import StateMachineNode
from tutela.workflows.definitions.nodes.waits import HumanNode
from tutela.workflows.definitions.nodes.workflow import WorkflowOptions


class Workflow(BaseWorkflow):
    """A state machine. Each state runs a node, and the node's outcome picks the next state.

    The context starts as the input, and each output is merged into it under its state's name. The final context is
    the result. Unreachable states, dead ends and transitions for answers that a `Human` does not allow each give a
    `DefinitionWarning`.

    Args:
        name: The name under which its runs are stored.
        initial: The first state.
        nodes: What each state runs: an action, a function, an `Instruction`, a `Chain`, a workflow, an agent, or a
            node such as `Human` or `Map`.
        transitions: The next state for each `(state, outcome)`. If there is no exact match, `("*", outcome)`,
            `(state, "*")` and `("*", "*")` are tried in that order. `"*"` also matches the outcome `"error"`.
        terminal_states: The states that end a run. The default is `done` and `failed`.
        success_states: The terminal states that mean success. The default is `done`. Give both or neither.
        max_steps: A run that takes more steps fails with `WorkflowFailedError`.
        revisit: Whether the output of a state that runs again is merged over its last one, or replaces it. That of a
            `Human` or an `Await` always replaces it.
        **options: Those below, which every shape takes.
        description: Text for people.
        schema: A pydantic model for the input. Input that fails it starts no run.
        ambient: Keys of the input that leave the context and reach every action as `ctx.ambient`. They appear in no
            result, snapshot, log or event, but are stored with the run, unencrypted.
        fork_fns: Functions, by name, that transform the ambient values on the way into each nested workflow or agent.
            Each takes `ambient`, or `ambient` and `context`, and returns the new mapping.
        deadline: The wall-clock time that a run may take, unless the call gives one.
        on_deadline: Whether running steps `"finish"` at the deadline, which is the default, or `"kill"` ends them.
        saga: If True, a run that fails, times out or is cancelled undoes the actions that succeeded, latest first.
        version: The default is 1. A run goes on only under its own version, and an instance may be given several.

    Raises:
        ConfigurationError: An argument is not valid, or names a state that does not exist.
    """

    _node: StateMachineNode

    def __init__(
        self,
        name: str,
        *,
        initial: str,
        nodes: Mapping[str, Any],
        transitions: Mapping[tuple[str, str], str],
        terminal_states: Iterable[str] | None = None,
        success_states: Iterable[str] | None = None,
        max_steps: int = 10_000,
        revisit: Literal["merge", "replace"] = "merge",
        **options: Unpack[WorkflowOptions],
    ) -> None:
        node = StateMachineNode(
            name, initial, nodes, transitions, terminal_states, success_states, max_steps, revisit, options
        )
        super().__init__(node)
        self.initial = node.initial
        self.transitions = node.transitions
        self.terminal_states = node.terminal_states
        self.success_states = node.success_states
        self.max_steps = node.max_steps
        self.revisit = node.revisit
        self._warn_of_stray_states()
        self._warn_of_impossible_answers()

    def to_mermaid(self) -> str:
        """Draw the states and transitions.

        Returns:
            The source of a Mermaid flowchart.
        """
        kinds, arrows = self._node.graph()
        declared = {state: kinds[state] for state in (*self.nodes, *self.terminal_states) if state in kinds}
        return mermaid.flowchart(declared, arrows, self.initial)

    def _warn_of_stray_states(self) -> None:
        """Warn of states that cannot be reached, and of states that cannot be left."""
        reached, frontier = {self.initial}, [self.initial]
        while frontier:
            if (state := frontier.pop()) in self.nodes:
                fresh = set(self._node.exits(state).values()) - reached
                reached |= fresh
                frontier += fresh
        problems = {
            "are unreachable": [state for state in self.nodes if state not in reached],
            "are dead ends, with no way on": [
                state for state in self.nodes if not set(self._node.exits(state).values()) - {state}
            ],
        }
        for problem, states in problems.items():
            if states:
                message = f"workflow {self.name!r}: these states {problem}"
                warnings.warn(f"{message}: {listing(states)}", DefinitionWarning, stacklevel=3)

    def _warn_of_impossible_answers(self) -> None:
        """Warn of a transition for a response that is not allowed. Otherwise it shows only once a person answers."""
        for state, outcome in self.transitions:
            node = self._node.child(state)
            if isinstance(node, HumanNode) and outcome != "*" and not node.can_end_with(outcome):
                warnings.warn(
                    f"workflow {self.name!r}: state {state!r} never has the outcome {outcome!r}; "
                    f"its responses are {listing(node.template.allowed_responses)}",
                    DefinitionWarning,
                    stacklevel=3,
                )
