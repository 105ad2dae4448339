"""The node of a `Chain`. Each link is a step of its own, so that it is stored, recovered and undone like any other."""

from __future__ import annotations

import functools
from collections import ChainMap
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from tutela.exec.pipeline import as_update, check_interruption
from tutela.workflows.definitions.nodes.definition import NodeDefinition
from tutela.workflows.engine.node import Node, RunControl
from tutela.workflows.engine.step_run import StepRun
from tutela.workflows.status import FAILURE, SUCCESS


class ChainNode(Node):
    """Runs its links in order. Children are named by position, and `node_state` has their merged outputs."""

    kind = label = "chain"

    def __init__(
        self, links: list[NodeDefinition], params: dict[str, Any], interrupt_check: Callable[[], object] | None
    ) -> None:
        self._links = links
        self._params = params
        self._interrupt_check = interrupt_check

    def enter(self, run: RunControl, step: StepRun) -> None:
        run.storable(f"the params of step {step.name!r}", self._params)
        step.node_state = {}
        self._start_next(run, step, "ok")

    def rebuild(self, step: StepRun) -> None:
        step.node_state = {}
        for child in step.finished_children():
            step.node_state.update(as_update(child.action, child.output))

    def child_finished(self, run: RunControl, step: StepRun, child: StepRun) -> None:
        if child.error is not None:
            run.end(step, FAILURE, child.error)
            return
        step.node_state.update(as_update(child.action, child.output))
        self._start_next(run, step, child.outcome or "ok")

    def child(self, name: str) -> Node | None:
        return self._links[int(name)]._node if int(name) < len(self._links) else None

    def children(self) -> Iterable[Node]:
        return [link._node for link in self._links]

    @functools.cached_property
    def needs(self) -> frozenset[str]:
        # A later link may get what it needs from an earlier one.
        return self._links[0]._node.needs.difference(self._params) if self._links else frozenset()

    def scope_for(self, step: StepRun, name: str) -> Mapping[str, Any]:
        return ChainMap(step.node_state, self._params, step.scope)  # type: ignore[arg-type]

    def _start_next(self, run: RunControl, step: StepRun, outcome: str) -> None:
        """Start the next link, or finish with the outcome of the last."""
        position = len(step.children or ())
        if position >= len(self._links):
            run.finish(step, SUCCESS, step.node_state, outcome)
            return
        check_interruption(self._interrupt_check, position, self._links[position]._node.label, step.node_state)
        run.start(run.new_step(step, str(position)))
