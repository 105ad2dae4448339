"""The node of a `Dataflow`.

- For each input, a step is considered once, when the last of its parents settles. It then runs or is skipped.
- The error path is the `on="error"` steps, and the steps downstream of one that ran. Once a saga has failed, only steps
  on the error path start.
"""

from __future__ import annotations

import dataclasses
import graphlib
import math
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

from tutela.core.errors import (
    ConfigurationError,
    TutelaError,
    WorkflowFailedError,
)
from tutela.core.text import suggestion
from tutela.core.values import deep_merge, detached
from tutela.exec.failures import guarded
from tutela.workflows.definitions.nodes.definition import NodeDefinition
from tutela.workflows.definitions.nodes.waits import HumanNode
from tutela.workflows.definitions.nodes.workflow import BaseWorkflowNode, WorkflowOptions, lacks_output
from tutela.workflows.engine.node import RunControl
from tutela.workflows.engine.step_run import ConcurrencyLimit, StepRun
from tutela.workflows.status import CANCELLED, FAILURE, PENDING, SKIPPED, SUCCESS


@dataclasses.dataclass(frozen=True, slots=True)
class StepRule:
    """The conditions under which a step of a dataflow runs."""

    after: tuple[str, ...]
    outcomes: dict[str, str]
    """The outcome that each parent must end with."""
    when: Callable[[Mapping[str, Any]], object] | None
    join: str


class _Progress:
    """The `node_state` of a dataflow's step: how far one input has come."""

    __slots__ = ("considered", "settled", "unsettled_parents", "failed", "error_path", "limit")

    def __init__(self, considered: set[str]) -> None:
        self.considered = considered
        self.settled: dict[str, StepRun] = {}
        self.unsettled_parents: dict[str, int] = {}
        self.failed: list[StepRun] = []
        self.error_path: set[str] = set()
        self.limit: ConcurrencyLimit | None = None


class _AncestorScope(Mapping[str, Any]):
    """A view of the input and of the outputs of one step's ancestors. It saves copying the context for each step."""

    __slots__ = ("_graph", "_input", "_settled", "_ancestors", "_error")

    def __init__(self, node: DataflowNode, step: StepRun, name: str, error: TutelaError | None) -> None:
        self._graph = node
        self._input: dict[str, Any] = step.input
        self._settled: dict[str, StepRun] = step.node_state.settled
        self._ancestors = node.ancestors[name]
        self._error = error

    def __getitem__(self, key: str) -> Any:
        if self._error is not None and key == "error":
            return self._error.to_dict()
        child = self._settled.get(key)
        if child is None or child.status != SUCCESS or not self._ancestors >> self._graph.positions[key] & 1:
            return self._input[key]
        before, output = self._input.get(key), child.output
        if type(before) is dict and (type(output) is dict or output is None):
            return deep_merge(before, output or {})
        return output

    def __iter__(self) -> Iterator[str]:
        # This walks the ancestors and not all settled steps, which would make a wide graph quadratic.
        outputs, left = [], self._ancestors
        while left:
            left ^= 1 << (position := left.bit_length() - 1)
            child = self._settled.get(self._graph.order[position])
            if child is not None and child.status == SUCCESS:
                outputs.append(child.name)
        return iter(dict.fromkeys((*self._input, *reversed(outputs), *(["error"] if self._error else []))))

    def __len__(self) -> int:
        return sum(1 for _ in self)


class DataflowNode(BaseWorkflowNode):
    """Starts each child once its parents have settled."""

    kind = "dataflow"
    takes_many_inputs = True

    def __init__(
        self,
        name: str,
        nodes: dict[str, NodeDefinition],
        rules: dict[str, StepRule],
        max_concurrency: float,
        options: WorkflowOptions,
    ) -> None:
        super().__init__(name, options)
        self.nodes = nodes
        self.rules = rules
        self.max_concurrency = max_concurrency
        self._followers: dict[str, list[str]] = {key: [] for key in self.rules}
        for key, rule in self.rules.items():
            for parent in rule.after:
                if parent not in self.rules:
                    hint = suggestion(parent, self.rules)
                    raise ConfigurationError(
                        f"dataflow {name!r}: step {key!r} is after {parent!r}, which is not a step{hint}"
                    )
                self._followers[parent].append(key)
        self.order = self._topological_order()
        self.positions = {key: position for position, key in enumerate(self.order)}
        self.ancestors = dict.fromkeys(self.order, 0)
        """For each step, a bit mask with a bit at the position of each of its ancestors."""
        for key in self.order:
            for parent in self.rules[key].after:
                self.ancestors[key] |= self.ancestors[parent] | 1 << self.positions[parent]
        self._error_steps = {key for key, rule in self.rules.items() if "error" in rule.outcomes.values()}
        self._last = {
            key: None for key, later in self._followers.items() if len(self._error_handlers(key)) == len(later)
        }

    def graph(self) -> tuple[dict[str, str], list[tuple[str, str, str]]]:
        return self.kinds(), [(*edge, name) for name, rule in self.rules.items() for edge in rule.outcomes.items()]

    def rebuild(self, step: StepRun) -> None:
        progress = step.node_state = _Progress({child.name for child in step.children or ()})
        for child in step.finished_children():
            if child.name in self.rules:  # A stored run may have a step that the definition has since dropped.
                self._record(progress, child)

    def resume(self, run: RunControl, step: StepRun) -> None:
        settled = step.node_state.settled
        for name, rule in self.rules.items():
            if all(parent in settled for parent in rule.after):
                self._consider(run, step, name)
        if not step.unfinished:
            self._conclude(run, step)

    def scope_for(self, step: StepRun, name: str) -> Mapping[str, Any]:
        error = None
        if name in self._error_steps:
            error = next(
                (parent.error for parent in self._matching_parents(step.node_state, name) if parent.error), None
            )
        return _AncestorScope(self, step, name, error)

    def limit_for(self, run: RunControl, step: StepRun) -> ConcurrencyLimit | None:
        if self.max_concurrency == math.inf:
            return None
        owner = run if step.parent is None else step.node_state  # All inputs of a run share one limit.
        limit = owner.limit = owner.limit or ConcurrencyLimit(self.max_concurrency)
        return limit

    def child_finished(self, run: RunControl, step: StepRun, child: StepRun) -> None:
        progress: _Progress = step.node_state
        ready = self._record(progress, child)
        if child.status == SUCCESS and child.name in self._last and step.parent is None and not child.reused:
            run.productions += 1
            if run.wants_events:
                signal = step.signal or {}
                cause = {"input": step.id, "signal_id": signal.get("id"), "signal_source": signal.get("source")}
                run.record_event(
                    "production", step=child.name, output=detached(child.output), sources=child.sources, **cause
                )
        if self.is_saga and progress.failed == [child]:
            self._abandon_others(run, step)
        for name in ready:
            self._consider(run, step, name)
        if not step.unfinished:
            self._conclude(run, step)

    def has_abandoned(self, step: StepRun, name: str) -> bool:
        return self.is_saga and bool(step.node_state.failed) and not self._is_on_error_path(step.node_state, name)

    def handled_children(self, earlier: StepRun) -> Collection[int]:
        children = earlier.children or ()
        followed = {source for child in children if child.started is not None for source in child.sources or ()}
        return {child.id for child in children if child.id in followed and not (self.is_saga and child.error)}

    def misfit(self, step: StepRun) -> str | None:
        progress: _Progress = step.node_state
        for child in step.children or ():
            if (node := self.child(child.name)) is None:
                continue
            if not child.is_finished and not child.success_seq:
                # It was made ready without a parent that it has now, and its context cannot get that one's output.
                for name in node.needs & self.rules.keys():
                    is_ancestor = self.ancestors[child.name] >> self.positions[name] & 1
                    if is_ancestor and name not in step.input and self._came_later(progress, name, child):
                        return lacks_output(step, child.name, name)
            elif child.answer and isinstance(node, HumanNode):
                is_acted_on = progress.considered.issuperset(self._followers[child.name])
                if not is_acted_on and not node.can_end_with(child.answer["response"]):
                    return f"step {child.path!r} was answered {child.outcome!r}, which it no longer allows"
        return None

    def _came_later(self, progress: _Progress, name: str, child: StepRun) -> bool:
        """Return True if the step of that name had not settled when `child` was made ready."""
        return name not in progress.settled or progress.settled[name].finish_seq > child.id

    def unmet_dependencies(self, step: StepRun) -> dict[str, tuple[str, ...]]:
        settled = step.node_state.settled
        unsettled = {name: tuple(p for p in rule.after if p not in settled) for name, rule in self.rules.items()}
        return {name: parents for name, parents in unsettled.items() if parents}

    def _record(self, progress: _Progress, child: StepRun) -> list[str]:
        """Note a finished child, and return the names of the steps whose parents have now all settled."""
        progress.settled[child.name] = child
        if child.error is not None:
            progress.failed.append(child)
        if progress.failed and child.status != SKIPPED and self._is_on_error_path(progress, child.name):
            progress.error_path.add(child.name)
        ready = []
        for name in self._followers[child.name]:
            left = progress.unsettled_parents[name] = (
                progress.unsettled_parents.get(name, len(self.rules[name].after)) - 1
            )
            if not left:
                ready.append(name)
        return ready

    def _consider(self, run: RunControl, step: StepRun, name: str) -> None:
        """Admit or skip a step whose parents have all settled, unless that was done before."""
        progress: _Progress = step.node_state
        if name in progress.considered:
            return
        progress.considered.add(name)
        rule, child = self.rules[name], run.new_step(step, name)
        met = child.sources = [parent.id for parent in self._matching_parents(progress, name)]
        wanted = len(met) == len(rule.after) or (rule.join == "any" and bool(met))
        if not rule.after:
            child.sources = [step.id]
        if self.is_saga and progress.failed and not self._is_on_error_path(progress, name):
            wanted = False  # It would only have to be undone.
        try:
            if wanted and (when := rule.when) is not None:
                wanted = guarded(f"the `when` of step {name!r}", lambda: bool(when(_CopyOnRead(child.scope))))
        except TutelaError as error:
            child.started = run.now
            run.finish(child, FAILURE, error=error)
            return
        if wanted:
            run.admit(child)
        else:
            run.finish(child, SKIPPED)

    def _matching_parents(self, progress: _Progress, name: str) -> list[StepRun]:
        """Return the parents that ended with the outcome that the step asks of them."""
        settled, outcomes = progress.settled, self.rules[name].outcomes
        return [settled[key] for key, outcome in outcomes.items() if key in settled and settled[key].outcome == outcome]

    def _error_handlers(self, name: str) -> list[str]:
        """Return the steps that run if this one fails."""
        return [later for later in self._followers[name] if self.rules[later].outcomes[name] == "error"]

    def _is_on_error_path(self, progress: _Progress, name: str) -> bool:
        after = self.rules[name].after
        if not progress.error_path.isdisjoint(after):
            return True
        return name in self._error_steps and any(
            parent.outcome == "error" for parent in self._matching_parents(progress, name)
        )

    def _abandon_others(self, run: RunControl, step: StepRun) -> None:
        """Stop the other steps of a saga that has failed.

        A running task may finish. The unwind does not wait for a person, a signal or a nested step that has not begun.
        """
        others = [
            child for child in step.children or () if not child.is_finished and child.name not in self._error_steps
        ]
        for other in others:
            if other.status == PENDING:
                run.finish(other, SKIPPED)
        run.held = [held for held in run.held if not held.is_finished]
        for other in others:
            if not other.is_finished and not run.has_task(other):
                run.end(other, CANCELLED, kill=False)

    def _conclude(self, run: RunControl, step: StepRun) -> None:
        """Finish a step whose children have all settled: with an unhandled error, or with the last steps' outputs."""
        progress: _Progress = step.node_state
        for failed in progress.failed:
            if self.is_saga or all(
                progress.settled[name].status == SKIPPED for name in self._error_handlers(failed.name)
            ):
                run.end(step, FAILURE, failed.error)
                return
        produced = {
            name: progress.settled[name].output for name in self._last if progress.settled[name].status == SUCCESS
        }
        if not produced:
            raise WorkflowFailedError(f"dataflow {self.name!r} produced nothing: none of its last steps succeeded")
        run.finish(step, SUCCESS, produced)

    def _topological_order(self) -> list[str]:
        try:
            return list(
                graphlib.TopologicalSorter({key: rule.after for key, rule in self.rules.items()}).static_order()
            )
        except graphlib.CycleError as error:
            cycle = list(error.args[1])
            shown = " -> ".join(cycle if len(cycle) <= 40 else [*cycle[:20], "...", *cycle[-20:]])
            raise ConfigurationError(f"dataflow {self.name!r} has a cycle: {shown}", {"cycle": cycle}) from None


class _CopyOnRead(Mapping[str, Any]):
    """A context for a user's function. It copies only the values that the function reads."""

    def __init__(self, scope: Mapping[str, Any]) -> None:
        self._scope = scope

    def __getitem__(self, key: str) -> Any:
        return detached(self._scope[key])

    def __iter__(self) -> Iterator[str]:
        return iter(self._scope)

    def __len__(self) -> int:
        return len(self._scope)
