"""The supervision tree, a page at a time. The lock guards `_meters`."""

from __future__ import annotations

import heapq
import os
import threading
import time
from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import psutil

from tutela.actors.cell import Cell
from tutela.core.text import brief
from tutela.core.tree import TreeNode
from tutela.instance import Instance
from tutela.supervision.children import ChildSet
from tutela.web.problems import Problem
from tutela.web.schemas import Node, TreeOrder

MAX_NODES = 2000
"""In one answer. The levels nearest the top come first."""
_SHORTEST_MEASURE = 0.5
_FORGET_AFTER = 60.0
_STALEST = 10.0


class _Meter(NamedTuple):
    at: float
    cpu_seconds: float
    cpu: float
    memory: int


class Tree:
    def __init__(self, instance: Instance) -> None:
        self._instance = instance
        self._meters: dict[int, _Meter] = {}
        self._lock = threading.Lock()
        self._remote: tuple[float, list[TreeNode]] = 0, []

    def below(self, path: str, depth: int, offset: int, limit: int, order: TreeOrder) -> Node:
        top, children = self._open(self._find(path), path, self._is_remote(path))
        waiting, room = deque([(top, children, depth)]), MAX_NODES
        while waiting and room:
            node, children, levels = waiting.popleft()
            skip = offset if node is top else 0
            for child in _first(children, skip + min(limit, room), order)[skip:] if levels else ():
                opened, grandchildren = self._open(child, None, self._is_remote(node["path"]))
                opened["path"] = f"{node['path']}/{opened['name']}".removeprefix("" if node["path"] else "/")
                node["children"].append(opened)
                waiting.append((opened, grandchildren, levels - 1))
                room -= 1
        return top

    def workers(self) -> list[Node]:
        return self.below("workers", 1, 0, MAX_NODES, "start")["children"]

    def pools(self) -> list[TreeNode]:
        """Its own workers, or those of each node of a cluster."""
        remote = [child for tree in self._remote_trees() for child in tree.children if child.name == "workers"]
        return remote or [self._instance._pool.node()]

    def _remote_trees(self) -> list[TreeNode]:
        """They are kept for so long that fetching takes at most a tenth of the time."""
        if (began := time.monotonic()) >= self._remote[0]:
            trees = self._instance._remote_trees()
            self._remote = began + min(10 * (time.monotonic() - began), _STALEST), trees
        return self._remote[1]

    def _is_remote(self, path: str) -> bool:
        return any(tree.name == path.partition("/")[0] for tree in self._remote[1])

    def _find(self, path: str) -> Any:
        instance = self._instance
        if (remote := _descend(self._remote_trees(), path)) is not None:
            return remote
        found = (
            instance
            if not path
            else instance._pool.node()
            if path == "workers"
            else instance._root.child_set.find(path)
        )
        if found is None:
            raise Problem(404, f"the tree has no actor at {brief(path)}")
        return found

    def _open(self, source: Any, path: str | None, remote: bool) -> tuple[Node, Sequence[Any]]:
        """One node without its children, which are cells, tasks or nodes that have not been looked at yet."""
        children: Sequence[Any]
        if isinstance(source, Instance):
            own = TreeNode(source.name, "instance", source._status(), pid=os.getpid())
            children = source._root.child_set.members()
            if nodes := self._remote[1]:
                children = [*nodes, *(cell for cell in children if cell.name not in ("storage", "agents"))]
            else:
                children = [source._pool.node(), *children]
        elif isinstance(source, Cell) and (children := _children_of(source)):
            kind, pid = source.kind, getattr(source.process, "pid", None)
            own = TreeNode(source.name, kind, source.status, source.restarts, len(source.mailbox), pid)
        else:
            own = source if isinstance(source, TreeNode) else source.node()
            children = own.children
        meter = None if own.pid is None or own.kind in ("task", "node") or remote else self._measure(own.pid)
        node: Node = {
            "name": own.name,
            "path": path or "",
            "kind": own.kind,
            "status": own.status,
            "restarts": own.restarts,
            "mailbox": own.mailbox,
            "pid": own.pid,
            "cpu": None if meter is None else round(meter.cpu, 1),
            "memory": None if meter is None else meter.memory,
            "child_count": len(children),
            "children": [],
        }
        return node, children

    def _measure(self, pid: int) -> _Meter | None:
        """CPU since the last look, or at the first since the process began."""
        with self._lock:
            now, last = time.monotonic(), self._meters.get(pid)
            if last is not None and now - last.at < _SHORTEST_MEASURE:
                return last
            try:
                process = psutil.Process(pid)
                used, memory = sum(process.cpu_times()[:2]), process.memory_info().rss
                since, before = last[:2] if last else (now - (time.time() - process.create_time()), 0)
            except psutil.Error:  # it has just ended
                return None
            if last is None:
                self._meters = {key: meter for key, meter in self._meters.items() if now - meter.at < _FORGET_AFTER}
            cpu = 100 * max(0, used - before) / max(now - since, _SHORTEST_MEASURE)
            meter = self._meters[pid] = _Meter(now, used, cpu, memory)
            return meter


def _descend(nodes: Sequence[TreeNode], path: str) -> TreeNode | None:
    """A name may have slashes of its own."""
    for node in nodes:
        if node.name == path:
            return node
        if path.startswith(f"{node.name}/") and (found := _descend(node.children, path[len(node.name) + 1 :])):
            return found
    return None


def _children_of(cell: Cell) -> list[Any]:
    family = cell.children
    return [*(cell.tasks or {}).copy(), *(family.members() if isinstance(family, ChildSet) else ())]


def _first(children: Sequence[Any], count: int, order: TreeOrder) -> Sequence[Any]:
    if order == "start":
        return children[:count]
    if order == "restarts":
        return heapq.nlargest(count, children, key=lambda child: getattr(child, "restarts", 0))
    return heapq.nlargest(count, children, key=_depth_of_mailbox)


def _depth_of_mailbox(child: Any) -> int:
    return len(child.mailbox) if isinstance(child, Cell) else getattr(child, "mailbox", 0)
