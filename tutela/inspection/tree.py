"""The supervision tree, a page at a time. Any thread may call. The lock guards `_meters`."""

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
from tutela.inspection.errors import NotFoundError
from tutela.inspection.internals.instance import InstanceProbe
from tutela.inspection.schemas import Node, TreeOrder
from tutela.supervision.children import ChildSet

MAX_NODES = 2000
"""The most nodes in one answer. The levels nearest the top are filled first."""
_SHORTEST_MEASURE = 0.5
_FORGET_AFTER = 60.0
_MAX_CACHE_AGE = 10.0


class _Meter(NamedTuple):
    """One measurement of a process: its total CPU time, its CPU percentage and its resident bytes."""

    at: float
    cpu_seconds: float
    cpu: float
    memory: int


class _CachedTrees(NamedTuple):
    expires_at: float
    trees: list[TreeNode]


class Tree:
    """Describes parts of an instance's tree, with the CPU and memory of each process."""

    def __init__(self, probe: InstanceProbe) -> None:
        self._probe = probe
        self._meters: dict[int, _Meter] = {}
        self._lock = threading.Lock()
        self._remote = _CachedTrees(0, [])

    def below(self, path: str, depth: int, offset: int, limit: int, order: TreeOrder) -> Node:
        """Describe the node at `path` and `depth` levels below it, with up to `limit` children for each node.

        `offset` pages the children of the top node only.
        """
        top, children = self._describe(self._find(path), path, self._is_remote(path))
        waiting, room = deque([(top, children, depth)]), MAX_NODES
        while waiting and room:
            node, children, levels = waiting.popleft()
            skip = offset if node is top else 0
            for child in _first(children, skip + min(limit, room), order)[skip:] if levels else ():
                opened, grandchildren = self._describe(child, None, self._is_remote(node["path"]))
                opened["path"] = f"{node['path']}/{opened['name']}".removeprefix("" if node["path"] else "/")
                node["children"].append(opened)
                waiting.append((opened, grandchildren, levels - 1))
                room -= 1
        return top

    def workers(self) -> list[Node]:
        """Describe this process's workers and their spawner."""
        return self.below("workers", 1, 0, MAX_NODES, "start")["children"]

    def pools(self) -> list[TreeNode]:
        """Return the worker pool of each cluster node, or else the instance's own."""
        remote = [child for tree in self._remote_trees() for child in tree.children if child.name == "workers"]
        return remote or [self._probe.pool_tree()]

    def _remote_trees(self) -> list[TreeNode]:
        """Return the cluster nodes' trees, cached so that fetching them takes at most a tenth of the time."""
        if (began := time.monotonic()) >= self._remote.expires_at:
            trees = self._probe.remote_trees()
            self._remote = _CachedTrees(began + min(10 * (time.monotonic() - began), _MAX_CACHE_AGE), trees)
        return self._remote.trees

    def _is_remote(self, path: str) -> bool:
        return any(tree.name == path.partition("/")[0] for tree in self._remote.trees)

    def _find(self, path: str) -> Any:
        """Return the probe for the root, and otherwise the cell or tree node at the path."""
        if (remote := _descend(self._remote_trees(), path)) is not None:
            return remote
        if not path:
            return self._probe
        found = self._probe.pool_tree() if path == "workers" else self._probe.find_cell(path)
        if found is None:
            raise NotFoundError(f"the tree has no actor at {brief(path)}")
        return found

    def _describe(self, source: Any, path: str | None, remote: bool) -> tuple[Node, Sequence[Any]]:
        """Describe one node. Also return its children, as cells, tasks or tree nodes that are yet to be described."""
        children: Sequence[Any]
        if isinstance(source, InstanceProbe):
            own = TreeNode(source.name, "instance", source.status(), pid=os.getpid())
            children = source.top_level_cells()
            if nodes := self._remote.trees:
                children = [*nodes, *(cell for cell in children if cell.name not in ("storage", "agents"))]
            else:
                children = [source.pool_tree(), *children]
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
        """Measure a process. CPU use is averaged since the last measurement, or else since the process started."""
        with self._lock:
            now, last = time.monotonic(), self._meters.get(pid)
            if last is not None and now - last.at < _SHORTEST_MEASURE:
                return last
            try:
                process = psutil.Process(pid)
                used, memory = sum(process.cpu_times()[:2]), process.memory_info().rss
                since, before = last[:2] if last else (now - (time.time() - process.create_time()), 0)
            except psutil.Error:  # The process has just ended.
                return None
            if last is None:
                self._meters = {key: meter for key, meter in self._meters.items() if now - meter.at < _FORGET_AFTER}
            cpu = 100 * max(0, used - before) / max(now - since, _SHORTEST_MEASURE)
            meter = self._meters[pid] = _Meter(now, used, cpu, memory)
            return meter


def _descend(nodes: Sequence[TreeNode], path: str) -> TreeNode | None:
    """Find the node at a path. It matches by prefix, because a node's name may itself contain slashes."""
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
