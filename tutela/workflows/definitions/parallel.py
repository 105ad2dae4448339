"""Nodes that run several steps at once."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Literal, TypeAlias

from tutela.core import checks
from tutela.core.checks import Duration
from tutela.core.errors import InvalidInputError, InvalidOutputError
from tutela.core.storable import plain
from tutela.core.text import brief, suggestion
from tutela.core.values import detached
from tutela.exec.failures import guarded
from tutela.workflows.definitions.compile import as_node, named_nodes
from tutela.workflows.definitions.tasks import ActionNode
from tutela.workflows.engine.node import Node
from tutela.workflows.engine.run_state import RunState
from tutela.workflows.engine.step_run import StepRun
from tutela.workflows.status import FAILURE, SUCCESS

OnError: TypeAlias = Literal["fail_fast", "collect_partial"]

_TASKS_AT_ONCE = 1024
"""More of a Map's actions than this would only queue for workers."""
_INLINE_AT_ONCE = 128
"""More would only queue for the interpreter, and live long enough to set off full garbage collections."""


@dataclasses.dataclass(slots=True)
class _Branches:
    names: list[str]
    """Those not started, last first."""
    items: list[Any] | tuple[Any, ...] = ()

    @property
    def unstarted(self) -> int:
        return len(self.names)


class _WithItem(Mapping[str, Any]):
    """A context and one `item`. A ChainMap would be three objects for each item, and slower to read."""

    __slots__ = ("_item", "_around")

    def __init__(self, item: Any, around: Mapping[str, Any]) -> None:
        self._item = item
        self._around = around

    def __getitem__(self, key: str) -> Any:
        return self._item if key == "item" else self._around[key]

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys((*self._around, "item")))

    def __len__(self) -> int:
        return len(self._around) + ("item" not in self._around)


class _Parallel(Node):
    def __init__(self, on_error: OnError, max_concurrency: int | None) -> None:
        self._fail_fast = checks.one_of("on_error", on_error, ("fail_fast", "collect_partial")) == "fail_fast"
        self._limit = concurrency(max_concurrency)

    def _enter(self, run: RunState, visit: StepRun) -> None:
        self._rebuild(visit)
        self._recover(run, visit)

    def _rebuild(self, visit: StepRun) -> None:
        work = visit.work = self._branches(visit)
        started = {step.name for step in visit.children or ()}
        work.names = [name for name in reversed(work.names) if name not in started]

    def _recover(self, run: RunState, visit: StepRun) -> None:
        names = visit.work.names
        while names and visit.unfinished < self._limit:
            run.start(run.new_visit(visit, names.pop()))
        if not visit.unfinished:
            outputs = {step.name: step.error.to_dict() if step.error else step.output for step in visit.children or ()}
            run.finish(visit, SUCCESS, self._gather(run, visit, outputs))

    def _step_done(self, run: RunState, visit: StepRun, step: StepRun) -> None:
        if step.error is not None and self._fail_fast:
            run.end(visit, FAILURE, step.error)
        else:
            self._recover(run, visit)

    def _branches(self, visit: StepRun) -> _Branches:
        raise NotImplementedError

    def _gather(self, run: RunState, visit: StepRun, outputs: dict[str, Any]) -> Any:
        raise NotImplementedError


class FanOut(_Parallel):
    """Branches in parallel. `timeout` is for each action that declares none; None leaves that to the instance."""

    _kind = "fan_out"

    def __init__(
        self,
        branches: Mapping[str, Any],
        *,
        merge: Callable[[dict[str, Any]], Any] | None = None,
        on_error: OnError = "fail_fast",
        max_concurrency: int | None = None,
        timeout: Duration | None = 30,
    ) -> None:
        super().__init__(on_error, max_concurrency)
        self._merge = None if merge is None else checks.function("merge", merge)
        self.branches = named_nodes("a FanOut's branches", branches, _seconds(timeout))

    def _child(self, name: str) -> Node | None:
        return self.branches.get(name)

    def _parts(self) -> Iterable[Node]:
        return self.branches.values()

    def _scope_for(self, visit: StepRun, name: str) -> Mapping[str, Any]:
        return visit.scope

    def _branches(self, visit: StepRun) -> _Branches:
        return _Branches(list(self.branches))

    def _gather(self, run: RunState, visit: StepRun, outputs: dict[str, Any]) -> Any:
        if self._merge is None:
            return outputs
        merged = plain(guarded(f"the merge of step {visit.path!r}", self._merge, detached(outputs)))
        return run.storable(f"what the merge of step {visit.path!r} returned", merged, InvalidOutputError)


class Map(_Parallel):
    """One node for each `item` of the list at the dotted path `over`. A list comes back, in order."""

    _kind = "map"

    def __init__(
        self,
        node: Any,
        over: str,
        *,
        on_error: OnError = "fail_fast",
        max_concurrency: int | None = None,
        timeout: Duration | None = 30,
    ) -> None:
        super().__init__(on_error, max_concurrency)
        self.over = checks.identifier("over", over)
        self.node = as_node("a Map's node", node, _seconds(timeout))
        self._label = self.node._label
        if isinstance(self.node, ActionNode) and max_concurrency is None:
            is_inline = {**self.node.action._spec.options, **self.node.options}.get("timeout") == 0
            self._limit = _INLINE_AT_ONCE if is_inline else _TASKS_AT_ONCE

    def _child(self, name: str) -> Node | None:
        return self.node

    def _parts(self) -> Iterable[Node]:
        return [self.node]

    def _scope_for(self, visit: StepRun, name: str) -> Mapping[str, Any]:
        return _WithItem(visit.work.items[int(name)], visit.scope)

    def _branches(self, visit: StepRun) -> _Branches:
        found: Any = visit.scope
        for key in self.over.split("."):
            if not isinstance(found, Mapping) or key not in found:
                hint = suggestion(key, map(str, found)) if isinstance(found, Mapping) else ""
                raise InvalidInputError(f"step {visit.path!r} maps over {self.over!r}, which the context lacks{hint}")
            found = found[key]
        if not isinstance(found, list | tuple):
            raise InvalidInputError(f"step {visit.path!r} needs a list at {self.over!r}, got {brief(found)}")
        return _Branches([str(position) for position in range(len(found))], found)

    def _gather(self, run: RunState, visit: StepRun, outputs: dict[str, Any]) -> Any:
        return list(outputs.values())


def concurrency(limit: int | None) -> float:
    return math.inf if limit in (None, math.inf) else checks.whole_number("max_concurrency", limit, minimum=1)


def _seconds(timeout: Duration | None) -> float | None:
    return None if timeout is None else checks.seconds("timeout", timeout)
