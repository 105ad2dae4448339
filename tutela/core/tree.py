"""A snapshot of the supervision tree."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any

from tutela.core.text import printable


@dataclasses.dataclass(frozen=True, slots=True)
class TreeNode:
    """One node and all below it. `print` draws it."""

    name: str
    kind: str
    status: str = "running"
    restarts: int = 0
    mailbox: int = 0
    pid: int | None = None
    children: tuple[TreeNode, ...] = ()

    def walk(self) -> Iterator[TreeNode]:
        """This node and every one below it, parents first."""
        yield self
        for child in self.children:
            yield from child.walk()

    def to_dict(self) -> dict[str, Any]:
        own = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {**own, "children": [child.to_dict() for child in self.children]}

    def __str__(self) -> str:
        return "\n".join(self._lines("", ""))

    def _lines(self, lead: str, indent: str) -> Iterator[str]:
        yield lead + self._label()
        for position, child in enumerate(self.children, 1):
            branch, stem = ("└── ", "    ") if position == len(self.children) else ("├── ", "│   ")
            yield from child._lines(indent + branch, indent + stem)

    def _label(self) -> str:
        name = printable(self.name)
        titles = {"instance": f'instance "{name}"', "task": f"task {name}", "timer": f"timer {name}"}
        notes = [
            self.status != "running" and self.status,
            self.pid is not None and f"pid {self.pid}",
            self.restarts and f"restarts {self.restarts}",
            self.mailbox and f"mailbox {self.mailbox}",
        ]
        noted = ", ".join(note for note in notes if note)
        return titles.get(self.kind, name) + (f" ({noted})" if noted else "")
