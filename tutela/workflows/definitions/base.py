"""The public methods that all workflow shapes have."""

from __future__ import annotations

from typing import Any

from tutela.core.errors import (
    ConfigurationError,
    InvalidInputError,
)
from tutela.core.signal import Signal
from tutela.exec.targets import Params, WorkflowTarget
from tutela.process.pickling import PickledByName, defining_module
from tutela.workflows.definitions.nodes.definition import NodeDefinition
from tutela.workflows.definitions.nodes.workflow import BaseWorkflowNode
from tutela.workflows.engine import simulation
from tutela.workflows.engine.node import WorkflowNode
from tutela.workflows.engine.run_state import RunState
from tutela.workflows.snapshot import RunSnapshot, describe


class BaseWorkflow(NodeDefinition, WorkflowTarget, PickledByName):
    """A workflow of any shape. It can be started, passed to `run`, nested as a step, or be an agent's strategy."""

    _node: BaseWorkflowNode

    def __init__(self, node: BaseWorkflowNode) -> None:
        super().__init__(node)
        self.name = node.name
        self.description = node.description
        self.version = node.version
        self.saga = node.is_saga
        self.schema = node.schema
        self.ambient = node.ambient
        self.deadline = node.deadline
        self.on_deadline = node.on_deadline
        self.nodes = node.nodes
        self._module = defining_module()

    def begin(self, params: Params = None) -> tuple[RunState, list[Any]]:
        """Start a run by hand, for a test. Nothing is run, and no time passes.

        Args:
            params: The input. A dataflow that is given none starts idle.

        Returns:
            The first state, and its directives. There is a `RunTask` for each action that is ready.

        Raises:
            InvalidInputError: The input does not fit the schema.
        """
        return simulation.begin(self._node, params)

    def advance(self, state: RunState, signal: Signal) -> tuple[RunState, list[Any]]:
        """Apply one signal to a run that is driven by hand.

        Args:
            state: A state from `begin` or `advance`. It is not changed.
            signal: Any signal that a run takes. To answer a `RunTask`, send one of its `reply` type whose data has
                an `error`, or a `result` and perhaps an `outcome`.

        Returns:
            The next state, and its directives.

        Raises:
            InvalidInputError: `state` did not come from `begin` or `advance`, or the signal's data is refused.
        """
        if not isinstance(state, RunState):
            raise InvalidInputError(f"{self!r} advances only a state that its begin() made")
        return simulation.advance(state, signal, _replacement)

    def snapshot(self, state: RunState) -> RunSnapshot:
        """Describe a run that is driven by hand.

        Args:
            state: A state from `begin` or `advance`.

        Returns:
            The state as a `RunSnapshot`.
        """
        return describe(state)

    def to_mermaid(self) -> str:
        """Draw the definition.

        Returns:
            The source of a Mermaid flowchart.
        """
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r})"

    @property
    def _levels(self) -> int:
        """How deeply it nests. An `Instruction` or `Chain` around it counts this towards the nesting limit."""
        return self._node.depth


def _replacement(given: object) -> WorkflowNode:
    if not isinstance(given, BaseWorkflow):
        raise ConfigurationError("with no instance to look a name up in, run.replace needs the dataflow itself")
    return given._node
