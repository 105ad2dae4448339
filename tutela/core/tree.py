"""A snapshot of the supervision tree."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any

from tutela.core.text import printable


@dataclasses.dataclass(frozen=True, slots=True)
class TreeNode:
    """A snapshot of one node of the supervision tree and of all below it. `print` draws it as a tree.

    Attributes:
        name: The node's name.
        kind: What the node is, such as "instance", "supervisor", "actor", "task", "timer" or "worker".
        status: What it is doing. An actor is "starting", "running", "stopping", "restarting" or "stopped".
        restarts: How many times it has been restarted.
        mailbox: How many messages are waiting for it.
        pid: The id of its process, if it has one of its own.
        children: The nodes directly below it.
    """

    name: str
    kind: str
    status: str = "running"
    restarts: int = 0
    mailbox: int = 0
    pid: int | None = None
    children: tuple[TreeNode, ...] = ()

    def walk(self) -> Iterator[TreeNode]:
        """Iterate over the tree.

        Yields:
            This node and every node below it, parents first.
        """
        yield self
        for child in self.children:
            yield from child.walk()

    def to_dict(self) -> dict[str, Any]:
        """Return the tree as nested data.

        Returns:
            A dict with a key for each attribute. "children" is a list of such dicts.
        """
        own = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {**own, "children": [child.to_dict() for child in self.children]}

    def __str__(self) -> str:
        return "\n".join(_lines(self, "", ""))


def _lines(node: TreeNode, prefix: str, indent: str) -> Iterator[str]:
    """Draw a subtree. `prefix` goes before the node's own line, and `indent` before each line below it."""
    yield prefix + _label(node)
    for position, child in enumerate(node.children, 1):
        branch, stem = ("└── ", "    ") if position == len(node.children) else ("├── ", "│   ")
        yield from _lines(child, indent + branch, indent + stem)


def _label(node: TreeNode) -> str:
    name = printable(node.name)
    titles = {"instance": f'instance "{name}"', "task": f"task {name}", "timer": f"timer {name}"}
    notes = [
        node.status != "running" and node.status,
        node.pid is not None and f"pid {node.pid}",
        node.restarts and f"restarts {node.restarts}",
        node.mailbox and f"mailbox {node.mailbox}",
    ]
    noted = ", ".join(note for note in notes if note)
    return titles.get(node.kind, name) + (f" ({noted})" if noted else "")
