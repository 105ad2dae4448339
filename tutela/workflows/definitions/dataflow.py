"""The dataflow shape.

- For each input, a step is considered once, when the last of its parents settles. It then runs or is skipped.
- A remedy is an error step or a step downstream of one that ran. Once a saga has failed, only remedies start.
"""

from __future__ import annotations

import graphlib
import inspect
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Literal, Unpack

from tutela.core import checks
from tutela.core.errors import ConfigurationError, DefinitionWarning, TutelaError, WorkflowFailedError
from tutela.core.text import listing, suggestion
from tutela.core.values import deep_merge, detached
from tutela.exec.failures import guarded
from tutela.workflows.definitions import mermaid
from tutela.workflows.definitions.base import BaseWorkflow, WorkflowOptions
from tutela.workflows.definitions.compile import as_node, named
from tutela.workflows.definitions.parallel import concurrency
from tutela.workflows.definitions.waits import Human
from tutela.workflows.engine.node import finished_steps
from tutela.workflows.engine.run_state import ConcurrencyLimit, RunState
from tutela.workflows.engine.step_run import StepRun
from tutela.workflows.status import CANCELLED, FAILURE, PENDING, SKIPPED, SUCCESS


class Step:
    """A node that runs once the steps in `after` have settled, if they ended with the outcome `on`.

    `on` may also map parents to outcomes; those that it leaves out must end with "ok".
    """

    def __init__(
        self,
        node: Any,
        *,
        after: Iterable[str] = (),
        on: str | Mapping[str, str] = "ok",
        when: Callable[[Mapping[str, Any]], object] | None = None,
        join: Literal["all", "any"] = "all",
    ) -> None:
        self.node = as_node("a Step's node", node)
        parents = [after] if isinstance(after, str) else checks.several("after", after)
        self.after = tuple(dict.fromkeys(checks.identifier("a name in `after`", name) for name in parents))
        self.on = on
        self._wanted = _outcomes(self.after, on)
        """What each parent must end with."""
        if inspect.iscoroutinefunction(when):
            raise ConfigurationError("`when` cannot be `async def`; do the waiting in a step, and test its output")
        self.when = None if when is None else checks.function("when", when)
        self.join = checks.one_of("join", join, ("all", "any"))


def _outcomes(after: tuple[str, ...], on: str | Mapping[str, str]) -> dict[str, str]:
    if not after and on not in ("ok", {}):
        raise ConfigurationError("`on` is about a step's parents, so it needs `after`")
    given = on if isinstance(on, Mapping) else dict.fromkeys(after, on)
    outcomes = dict.fromkeys(after, "ok")
    for parent, outcome in given.items():
        if parent not in outcomes:
            raise ConfigurationError(f"`on` names {parent!r}, which is not in `after`{suggestion(parent, after)}")
        if checks.identifier("an outcome in `on`", outcome) == "*":
            raise ConfigurationError("`on` takes no wildcard; give each outcome a step, and join those with join='any'")
        outcomes[parent] = outcome
    return outcomes


class _Facts:
    """What is known of one input."""

    __slots__ = ("considered", "settled", "unsettled_parents", "failed", "remedies", "gate")

    def __init__(self, considered: set[str]) -> None:
        self.considered = considered
        self.settled: dict[str, StepRun] = {}
        self.unsettled_parents: dict[str, int] = {}
        self.failed: list[StepRun] = []
        self.remedies: set[str] = set()
        self.gate: ConcurrencyLimit | None = None


class _Ancestry(Mapping[str, Any]):
    """The input and the outputs of a step's ancestors, without a copy for each step."""

    __slots__ = ("_flow", "_input", "_settled", "_ancestors", "_error")

    def __init__(self, flow: Dataflow, visit: StepRun, name: str, error: TutelaError | None) -> None:
        self._flow = flow
        self._input: dict[str, Any] = visit.input
        self._settled: dict[str, StepRun] = visit.work.settled
        self._ancestors = flow._ancestors[name]
        self._error = error

    def __getitem__(self, key: str) -> Any:
        if self._error is not None and key == "error":
            return self._error.to_dict()
        step = self._settled.get(key)
        if step is None or step.status != SUCCESS or not self._ancestors >> self._flow._positions[key] & 1:
            return self._input[key]
        before, output = self._input.get(key), step.output
        if type(before) is dict and (type(output) is dict or output is None):
            return deep_merge(before, output or {})
        return output

    def __iter__(self) -> Iterator[str]:
        # By ancestor and not by settled step, which would make a wide graph quadratic.
        outputs, left = [], self._ancestors
        while left:
            left ^= 1 << (position := left.bit_length() - 1)
            step = self._settled.get(self._flow._order[position])
            if step is not None and step.status == SUCCESS:
                outputs.append(step.name)
        return iter(dict.fromkeys((*self._input, *reversed(outputs), *(["error"] if self._error else []))))

    def __len__(self) -> int:
        return sum(1 for _ in self)


class Dataflow(BaseWorkflow):
    """A graph of steps, each starting as soon as its parents have settled. The result is the last steps' outputs."""

    _kind = "dataflow"
    _starts_idle = True

    def __init__(
        self,
        name: str,
        steps: Mapping[str, Any],
        *,
        max_concurrency: int | None = None,
        **options: Unpack[WorkflowOptions],
    ) -> None:
        super().__init__(name, options)
        self.steps = {
            key: each if isinstance(each, Step) else Step(as_node(f"step {key!r}", each))
            for key, each in named("steps", steps).items()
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
        self._order = self._in_order()
        self._positions = {key: position for position, key in enumerate(self._order)}
        self._ancestors = dict.fromkeys(self._order, 0)
        """For each step, a bit at the position of each ancestor."""
        for key in self._order:
            for parent in self.steps[key].after:
                self._ancestors[key] |= self._ancestors[parent] | 1 << self._positions[parent]
        self._error_steps = {key for key, step in self.steps.items() if "error" in step._wanted.values()}
        self._last = {key: None for key, later in self._followers.items() if len(self._handlers(key)) == len(later)}
        self._warn_of_impossible_answers()

    def to_mermaid(self) -> str:
        arrows = []
        for name, step in self.steps.items():
            for parent, outcome in step._wanted.items():
                notes = (outcome != "ok" and outcome, step.join == "any" and "any", step.when is not None and "when")
                arrows.append((parent, ", ".join(note for note in notes if note), name))
        return mermaid.flowchart({name: node._kind for name, node in self.nodes.items()}, arrows)

    # As a node.

    def _rebuild(self, visit: StepRun) -> None:
        facts = visit.work = _Facts({step.name for step in visit.children or ()})
        for step in finished_steps(visit):
            if step.name in self.steps:  # else the definition has changed under a stored run
                self._record(facts, step)

    def _recover(self, run: RunState, visit: StepRun) -> None:
        settled = visit.work.settled
        for name, step in self.steps.items():
            if all(parent in settled for parent in step.after):
                self._consider(run, visit, name)
        if not visit.unfinished:
            self._conclude(run, visit)

    def _scope_for(self, visit: StepRun, name: str) -> Mapping[str, Any]:
        error = None
        if name in self._error_steps:
            error = next((parent.error for parent in self._met(visit.work, name) if parent.error), None)
        return _Ancestry(self, visit, name, error)

    def _gate_for(self, run: RunState, visit: StepRun) -> ConcurrencyLimit | None:
        if self.max_concurrency == math.inf:
            return None
        keeper = run if visit.parent is None else visit.work  # a run's inputs share one limit
        gate = keeper.gate = keeper.gate or ConcurrencyLimit(self.max_concurrency)
        return gate

    def _step_done(self, run: RunState, visit: StepRun, step: StepRun) -> None:
        facts: _Facts = visit.work
        ready = self._record(facts, step)
        if step.status == SUCCESS and step.name in self._last and visit.parent is None:
            run.productions += 1
            if run.reporting:
                run.report(
                    "production", step=step.name, output=detached(step.output), input=visit.id, sources=step.sources
                )
        if self.saga and facts.failed == [step]:
            self._give_up(run, visit)
        for name in ready:
            self._consider(run, visit, name)
        if not visit.unfinished:
            self._conclude(run, visit)

    def _has_given_up_on(self, visit: StepRun, name: str) -> bool:
        return self.saga and bool(visit.work.failed) and not self._is_remedy(visit.work, name)

    def _waiting(self, visit: StepRun) -> dict[str, tuple[str, ...]]:
        settled = visit.work.settled
        unsettled = {name: tuple(p for p in step.after if p not in settled) for name, step in self.steps.items()}
        return {name: parents for name, parents in unsettled.items() if parents}

    def _record(self, facts: _Facts, step: StepRun) -> list[str]:
        """Returns the steps whose parents have now all settled."""
        facts.settled[step.name] = step
        if step.error is not None:
            facts.failed.append(step)
        if facts.failed and step.status != SKIPPED and self._is_remedy(facts, step.name):
            facts.remedies.add(step.name)
        ready = []
        for name in self._followers[step.name]:
            left = facts.unsettled_parents[name] = facts.unsettled_parents.get(name, len(self.steps[name].after)) - 1
            if not left:
                ready.append(name)
        return ready

    def _consider(self, run: RunState, visit: StepRun, name: str) -> None:
        facts: _Facts = visit.work
        if name in facts.considered:
            return
        facts.considered.add(name)
        step, new = self.steps[name], run.new_visit(visit, name)
        met = new.sources = [parent.id for parent in self._met(facts, name)]
        wanted = len(met) == len(step.after) or (step.join == "any" and bool(met))
        if not step.after:
            new.sources = [visit.id]
        if self.saga and facts.failed and not self._is_remedy(facts, name):  # it would only have to be undone
            wanted = False
        try:
            if wanted and (when := step.when) is not None:
                wanted = guarded(f"the `when` of step {name!r}", lambda: bool(when(_Copies(new.scope))))
        except TutelaError as error:
            new.started = run.now
            run.finish(new, FAILURE, error=error)
            return
        if wanted:
            run.admit(new)
        else:
            run.finish(new, SKIPPED)

    def _met(self, facts: _Facts, name: str) -> list[StepRun]:
        """The parents that ended as the step asks."""
        settled, outcomes = facts.settled, self.steps[name]._wanted
        return [settled[key] for key, outcome in outcomes.items() if key in settled and settled[key].outcome == outcome]

    def _handlers(self, name: str) -> list[str]:
        return [later for later in self._followers[name] if self.steps[later]._wanted[name] == "error"]

    def _is_remedy(self, facts: _Facts, name: str) -> bool:
        after = self.steps[name].after
        if not facts.remedies.isdisjoint(after):
            return True
        return name in self._error_steps and any(parent.outcome == "error" for parent in self._met(facts, name))

    def _give_up(self, run: RunState, visit: StepRun) -> None:
        """A saga has failed. A task may finish; but the unwind waits for no person, signal or nested step to come."""
        others = [step for step in visit.children or () if not step.order and step.name not in self._error_steps]
        for other in others:
            if other.status == PENDING:
                run.finish(other, SKIPPED)
        run.held = [held for held in run.held if not held.order]
        for other in others:
            if not other.order and other.id not in run.tasks:
                run.end(other, CANCELLED, kill=False)

    def _conclude(self, run: RunState, visit: StepRun) -> None:
        facts: _Facts = visit.work
        for failed in facts.failed:
            if self.saga or all(facts.settled[name].status == SKIPPED for name in self._handlers(failed.name)):
                run.end(visit, FAILURE, failed.error)
                return
        produced = {name: facts.settled[name].output for name in self._last if facts.settled[name].status == SUCCESS}
        if not produced:
            raise WorkflowFailedError(f"dataflow {self.name!r} produced nothing: none of its last steps succeeded")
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

    def _warn_of_impossible_answers(self) -> None:
        """The outcome of a `Human` is its response, so a step that is merely after one would always be skipped."""
        for name, step in self.steps.items():
            for parent, outcome in step._wanted.items():
                if isinstance(node := self.nodes[parent], Human):
                    asked = node._template
                    if outcome not in (*asked.allowed_responses, asked.timeout_outcome, "error"):
                        warnings.warn(
                            f"dataflow {self.name!r}: step {name!r} needs the outcome {outcome!r} of {parent!r}, "
                            f"whose responses are {listing(asked.allowed_responses)}; pass one as `on`",
                            DefinitionWarning,
                            stacklevel=3,
                        )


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
