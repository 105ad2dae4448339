"""The base class of everything that can be a step of a workflow."""

from __future__ import annotations

from tutela.workflows.engine.node import Node


class NodeDefinition:
    """Holds one engine node, so that the public classes show users none of the engine's methods.

    A node refers to its children through their definitions. A nested workflow is therefore pickled as a workflow is,
    which is by name where it can be imported.
    """

    def __init__(self, node: Node) -> None:
        self._node = node
