"""The dataflow shape."""

from __future__ import annotations

import graphlib
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Literal, Unpack

from tutela.core import checks
from tutela.core.errors import ConfigurationError, TutelaError, WorkflowFailedError
from tutela.core.text import suggestion
from tutela.core.values import detached
from tutela.exec.failures import guarded
from tutela.workflows import mermaid
from tutela.workflows.flow import Flow, FlowOptions
from tutela.workflows.nodes.base import finished_steps
from tutela.workflows.nodes.compile import as_node, named
from tutela.workflows.nodes.parallel import concurrency
from tutela.workflows.run_state import Gate, RunState
from tutela.workflows.status import FAILURE, PENDING, SKIPPED, SUCCESS
from tutela.workflows.visit import Visit


class Step:
    """A node that runs once the steps in `after` have settled, if they ended with the outcome `on`."""

    def __init__(
        self,
        node: Any,
        *,
        after: Iterable[str] = (),
        on: str = "ok",
        when: Any = None,
        join: Literal["all", "any"] = "all",
    ) -> None:
        self.node = as_node("a Step's node", node)
        parents = [after] if isinstance(after, str) else checks.several("after", after)
        self.after = tuple(dict.fromkeys(checks.identifier("a name in `after`", name) for name in parents))
        self.on = checks.identifier("on", on)
        self.when = None if when is None else checks.function("when", when)
        self.join = checks.one_of("join", join, ("all", "any"))


class _Facts:
    """What is known of one input."""

    __slots__ = ("settled", "unsettled_parents", "failed", "gate")

    def __init__(self) -> None:
        self.settled: dict[str, Visit] = {}
        self.unsettled_parents: dict[str, int] = {}
        self.failed: list[Visit] = []
        self.gate: Gate | None = None


class _Ancestry(Mapping[str, Any]):
    """The input and the outputs of a step's ancestors, without a copy for each step."""

    __slots__ = ("_flow", "_input", "_settled", "_ancestors", "_error")

    def __init__(self, flow: Dataflow, visit: Visit, name: str, error: TutelaError | None) -> None:
        self._flow = flow
        self._input: dict[str, Any] = visit.input
        self._settled: dict[str, Visit] = visit.work.settled
        self._ancestors = flow._ancestors[name]
        self._error = error

    def __getitem__(self, key: str) -> Any:
        if self._error is not None and key == "error":
            return self._error.to_dict()
        step = self._settled.get(key)
        return step.output if step is not None and self._sees(step) else self._input[key]

    def __iter__(self) -> Iterator[str]:
        outputs = (name for name, step in self._settled.items() if self._sees(step))
        return iter(dict.fromkeys((*self._input, *outputs, *(["error"] if self._error else []))))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def _sees(self, step: Visit) -> bool:
        return step.status == SUCCESS and bool(self._ancestors >> self._flow._positions[step.name] & 1)


class Dataflow(Flow):
    """A graph of steps, each starting as soon as its parents have settled. The result is the last steps' outputs."""

    kind = "dataflow"
    starts_idle = True

    def __init__(
        self, name: str, steps: Mapping[str, Any], *, max_concurrency: int | None = None, **options: Unpack[FlowOptions]
    ) -> None:
        super().__init__(name, options)
        self.steps = {
            key: each if isinstance(each, Step) else Step(each) for key, each in named("steps", steps).items()
        }
        self.nodes = {key: step.node for key, step in self.steps.items()}
        self.max_concurrency = concurrency(max_concurrency)
        self._followers: dict[str, list[str]] = {key: [] for key in self.steps}
        for key, step in self.steps.items():
            for parent in step.after:
                if parent not in self.steps:
                    hint = suggestion(parent, self.steps)
                    raise ConfigurationError(
                        f"dataflow {name!r}: step {key!r} is after {parent!r}, which is not a step{hint}"
                    )
                self._followers[parent].append(key)
        self._positions = {key: position for position, key in enumerate(self._in_order())}
        self._ancestors: dict[str, int] = {}
        """For each step, a bit at the position of each ancestor."""
        self._handles_errors: set[str] = set()
        for key in self._positions:
            step, self._ancestors[key] = self.steps[key], 0
            for parent in step.after:
                self._ancestors[key] |= self._ancestors[parent] | 1 << self._positions[parent]
            if step.on == "error" or not self._handles_errors.isdisjoint(step.after):
                self._handles_errors.add(key)
        self._last = {
            key: None for key, later in self._followers.items() if all(self.steps[n].on == "error" for n in later)
        }

    def to_mermaid(self) -> str:
        arrows = []
        for name, step in self.steps.items():
            notes = (step.on != "ok" and step.on, step.join == "any" and "any", step.when is not None and "when")
            arrows += [(parent, ", ".join(note for note in notes if note), name) for parent in step.after]
        return mermaid.flowchart({name: node.kind for name, node in self.nodes.items()}, arrows)

    # As a node.

    def rebuild(self, visit: Visit) -> None:
        facts = visit.work = _Facts()
        for step in finished_steps(visit):
            if step.name in self.steps:
                self._record(facts, step)

    def recover(self, run: RunState, visit: Visit) -> None:
        begun, settled = {step.name for step in visit.children or ()}, visit.work.settled
        for name, step in self.steps.items():
            if name not in begun and all(parent in settled for parent in step.after):
                self._consider(run, visit, name)
        if not visit.unfinished:
            self._conclude(run, visit)

    def scope_for(self, visit: Visit, name: str) -> Mapping[str, Any]:
        step, settled = self.steps[name], visit.work.settled
        parents = (settled[parent] for parent in step.after if parent in settled) if step.on == "error" else ()
        return _Ancestry(self, visit, name, next((parent.error for parent in parents if parent.error), None))

    def gate_for(self, run: RunState, visit: Visit) -> Gate | None:
        if self.max_concurrency == math.inf:
            return None
        keeper = run if visit.parent is None else visit.work  # a run's inputs share one limit
        gate = keeper.gate = keeper.gate or Gate(self.max_concurrency)
        return gate

    def step_done(self, run: RunState, visit: Visit, step: Visit) -> None:
        facts: _Facts = visit.work
        ready = self._record(facts, step)
        if step.status == SUCCESS and step.name in self._last and visit.parent is None:
            run.productions += 1
            if run.reporting:
                run.report(
                    "production", step=step.name, output=detached(step.output), input=visit.id, sources=step.sources
                )
        if self.saga and facts.failed == [step]:
            for other in visit.children or ():
                if other.status == PENDING and other.name not in self._handles_errors:
                    run.finish(other, SKIPPED)
            run.held = [held for held in run.held if not held.order]
        for name in ready:
            self._consider(run, visit, name)
        if not visit.unfinished:
            self._conclude(run, visit)

    def waiting(self, visit: Visit) -> dict[str, tuple[str, ...]]:
        settled = visit.work.settled
        unsettled = {name: tuple(p for p in step.after if p not in settled) for name, step in self.steps.items()}
        return {name: parents for name, parents in unsettled.items() if parents}

    def _record(self, facts: _Facts, step: Visit) -> list[str]:
        """Returns the steps whose parents have now all settled."""
        facts.settled[step.name] = step
        if step.error is not None:
            facts.failed.append(step)
        ready = []
        for name in self._followers[step.name]:
            left = facts.unsettled_parents[name] = facts.unsettled_parents.get(name, len(self.steps[name].after)) - 1
            if not left:
                ready.append(name)
        return ready

    def _consider(self, run: RunState, visit: Visit, name: str) -> None:
        facts: _Facts = visit.work
        step, new = self.steps[name], run.new_visit(visit, name)
        met = new.sources = [facts.settled[p].id for p in step.after if facts.settled[p].outcome == step.on]
        wanted = len(met) == len(step.after) or (step.join == "any" and bool(met))
        if not step.after:
            new.sources = [visit.id]
        if self.saga and facts.failed and name not in self._handles_errors:  # it would only have to be undone
            wanted = False
        try:
            if wanted and step.when is not None:
                wanted = bool(guarded(f"the `when` of step {name!r}", step.when, _Copies(new.scope)))
        except TutelaError as error:
            new.started = run.now
            run.finish(new, FAILURE, error=error)
            return
        if wanted:
            run.admit(new)
        else:
            run.finish(new, SKIPPED)

    def _conclude(self, run: RunState, visit: Visit) -> None:
        facts: _Facts = visit.work
        for failed in facts.failed:
            handlers = (facts.settled[name] for name in self._followers[failed.name] if self.steps[name].on == "error")
            if self.saga or all(handler.status == SKIPPED for handler in handlers):
                run.end(visit, FAILURE, failed.error)
                return
        produced = {name: facts.settled[name].output for name in self._last if facts.settled[name].status == SUCCESS}
        if not produced:
            raise WorkflowFailedError(f"dataflow {self.name!r} produced nothing: each of its last steps was skipped")
        run.finish(visit, SUCCESS, produced)

    def _in_order(self) -> list[str]:
        try:
            return list(
                graphlib.TopologicalSorter({key: step.after for key, step in self.steps.items()}).static_order()
            )
        except graphlib.CycleError as error:
            cycle = list(error.args[1])
            shown = " -> ".join(cycle if len(cycle) <= 40 else [*cycle[:20], "...", *cycle[-20:]])
            raise ConfigurationError(f"dataflow {self.name!r} has a cycle: {shown}", {"cycle": cycle}) from None


class _Copies(Mapping[str, Any]):
    """A context for a function of the user's, which copies only what the function reads."""

    def __init__(self, scope: Mapping[str, Any]) -> None:
        self._scope = scope

    def __getitem__(self, key: str) -> Any:
        return detached(self._scope[key])

    def __iter__(self) -> Iterator[str]:
        return iter(self._scope)

    def __len__(self) -> int:
        return len(self._scope)
