"""The nodes of `FanOut` and `Map`."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from tutela.core.errors import (
    InvalidInputError,
    InvalidOutputError,
)
from tutela.core.storable import plain
from tutela.core.text import brief, suggestion
from tutela.core.values import detached
from tutela.exec.failures import guarded
from tutela.workflows.definitions.nodes.definition import NodeDefinition
from tutela.workflows.engine.node import Node, RunControl
from tutela.workflows.engine.step_run import StepRun
from tutela.workflows.status import FAILURE, SUCCESS


@dataclasses.dataclass(slots=True)
class _Branches:
    """The `node_state` of a parallel step."""

    names: list[str]
    """The names of the branches that have not started, with the next one last."""
    items: list[Any] | tuple[Any, ...] = ()

    @property
    def unstarted(self) -> int:
        """How many branches wait to start. They have no step yet, so a snapshot counts them from here."""
        return len(self.names)


class _WithItem(Mapping[str, Any]):
    """A context with the key `item` added. A ChainMap would cost three objects for each item, and be slower to read."""

    __slots__ = ("_item", "_outer")

    def __init__(self, item: Any, outer: Mapping[str, Any]) -> None:
        self._item = item
        self._outer = outer

    def __getitem__(self, key: str) -> Any:
        return self._item if key == "item" else self._outer[key]

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys((*self._outer, "item")))

    def __len__(self) -> int:
        return len(self._outer) + ("item" not in self._outer)


class _ParallelNode(Node):
    """Runs branches, up to a limit at once. A branch gets its step only when it starts, so a wide map stays small."""

    def __init__(self, fail_fast: bool, limit: float) -> None:
        self._fail_fast = fail_fast
        self._limit = limit

    def enter(self, run: RunControl, step: StepRun) -> None:
        self.rebuild(step)
        self.resume(run, step)

    def rebuild(self, step: StepRun) -> None:
        branches = step.node_state = self._branches(step)
        started = {child.name for child in step.children or ()}
        branches.names = [name for name in reversed(branches.names) if name not in started]

    def resume(self, run: RunControl, step: StepRun) -> None:
        names = step.node_state.names
        while names and step.unfinished < self._limit:
            run.start(run.new_step(step, names.pop()))
        if not step.unfinished:
            outputs = {
                child.name: child.error.to_dict() if child.error else child.output for child in step.children or ()
            }
            run.finish(step, SUCCESS, self._gather(run, step, outputs))

    def child_finished(self, run: RunControl, step: StepRun, child: StepRun) -> None:
        if child.error is not None and self._fail_fast:
            run.end(step, FAILURE, child.error)
        else:
            self.resume(run, step)

    def _branches(self, step: StepRun) -> _Branches:
        """Return all the branches of a step, in order."""
        raise NotImplementedError

    def _gather(self, run: RunControl, step: StepRun, outputs: dict[str, Any]) -> Any:
        """Return the step's output, given those of its branches."""
        raise NotImplementedError


class FanOutNode(_ParallelNode):
    """Runs named branches, which all see the same context."""

    kind = "fan_out"

    def __init__(
        self,
        branches: dict[str, NodeDefinition],
        merge: Callable[[dict[str, Any]], Any] | None,
        fail_fast: bool,
        limit: float,
    ) -> None:
        super().__init__(fail_fast, limit)
        self.branches = branches
        self._merge = merge

    def identity(self) -> object:
        return {name: branch._node.identity() for name, branch in self.branches.items()}

    def child(self, name: str) -> Node | None:
        branch = self.branches.get(name)
        return None if branch is None else branch._node

    def children(self) -> Iterable[Node]:
        return [branch._node for branch in self.branches.values()]

    def scope_for(self, step: StepRun, name: str) -> Mapping[str, Any]:
        return step.scope

    @functools.cached_property
    def needs(self) -> frozenset[str]:
        return frozenset().union(*[branch.needs for branch in self.children()])

    def _branches(self, step: StepRun) -> _Branches:
        return _Branches(list(self.branches))

    def _gather(self, run: RunControl, step: StepRun, outputs: dict[str, Any]) -> Any:
        if self._merge is None:
            return outputs
        merged = plain(guarded(f"the merge of step {step.path!r}", self._merge, detached(outputs)))
        return run.storable(f"what the merge of step {step.path!r} returned", merged, InvalidOutputError)


class MapNode(_ParallelNode):
    """Runs one node for each item of a list. Its children are named by position."""

    kind = "map"

    def __init__(self, body: NodeDefinition, over: str, fail_fast: bool, limit: float) -> None:
        super().__init__(fail_fast, limit)
        self.label = body._node.label
        self.over = over
        self._body = body

    def identity(self) -> object:
        return [self.kind, self.over, self._body._node.identity()]

    def child(self, name: str) -> Node | None:
        return self._body._node

    def children(self) -> Iterable[Node]:
        return [self._body._node]

    def scope_for(self, step: StepRun, name: str) -> Mapping[str, Any]:
        return _WithItem(step.node_state.items[int(name)], step.scope)

    @functools.cached_property
    def needs(self) -> frozenset[str]:
        return self._body._node.needs - {"item"} | {self.over.partition(".")[0]}

    def _branches(self, step: StepRun) -> _Branches:
        found: Any = step.scope
        for key in self.over.split("."):
            if not isinstance(found, Mapping) or key not in found:
                hint = suggestion(key, map(str, found)) if isinstance(found, Mapping) else ""
                raise InvalidInputError(f"step {step.path!r} maps over {self.over!r}, which the context lacks{hint}")
            found = found[key]
        if not isinstance(found, list | tuple):
            raise InvalidInputError(f"step {step.path!r} needs a list at {self.over!r}, got {brief(found)}")
        return _Branches([str(position) for position in range(len(found))], found)

    def _gather(self, run: RunControl, step: StepRun, outputs: dict[str, Any]) -> Any:
        return list(outputs.values())
