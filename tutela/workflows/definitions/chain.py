"""A chain as a node. Each link is a step of its own, so that it is stored, recovered and undone like any other."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from tutela.exec.pipeline import as_update, check_interruption
from tutela.workflows.engine.node import Node, finished_steps
from tutela.workflows.engine.run_state import RunState
from tutela.workflows.engine.step_run import StepRun
from tutela.workflows.status import FAILURE, SUCCESS


class ChainNode(Node):
    _kind = _label = "chain"

    def __init__(self, links: list[Node], params: dict[str, Any], interrupt_check: Callable[[], object] | None) -> None:
        self._links = links
        self._params = params
        self._interrupt_check = interrupt_check

    def _enter(self, run: RunState, visit: StepRun) -> None:
        run.storable(f"the params of step {visit.name!r}", self._params)
        visit.work = {}
        self._go_on(run, visit, "ok")

    def _rebuild(self, visit: StepRun) -> None:
        visit.work = {}
        for step in finished_steps(visit):
            visit.work.update(as_update(step.action, step.output))

    def _step_done(self, run: RunState, visit: StepRun, step: StepRun) -> None:
        if step.error is not None:
            run.end(visit, FAILURE, step.error)
            return
        visit.work.update(as_update(step.action, step.output))
        self._go_on(run, visit, step.outcome or "ok")

    def _child(self, name: str) -> Node | None:
        return self._links[int(name)] if int(name) < len(self._links) else None

    def _parts(self) -> Iterable[Node]:
        return self._links

    def _scope_for(self, visit: StepRun, name: str) -> Mapping[str, Any]:
        return ChainMap(visit.work, self._params, visit.scope)  # type: ignore[arg-type]

    def _go_on(self, run: RunState, visit: StepRun, outcome: str) -> None:
        position = len(visit.children or ())
        if position >= len(self._links):
            run.finish(visit, SUCCESS, visit.work, outcome)
            return
        check_interruption(self._interrupt_check, position, self._links[position]._label, visit.work)
        run.start(run.new_visit(visit, str(position)))
