"""The node of a `Workflow`, the state machine."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections import ChainMap
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from tutela.core import checks
from tutela.core.errors import (
    ConfigurationError,
    TransitionError,
    WorkflowFailedError,
)
from tutela.core.text import listing, suggestion
from tutela.core.values import deep_merge
from tutela.workflows.definitions.compile import named_definitions
from tutela.workflows.definitions.nodes.workflow import BaseWorkflowNode, WorkflowOptions, lacks_output
from tutela.workflows.engine.node import RunControl
from tutela.workflows.engine.step_run import StepRun
from tutela.workflows.status import FAILURE, SUCCESS


@dataclasses.dataclass(slots=True)
class _Progress:
    """The `node_state` of a state machine's step: the context so far, and the child that finished last."""

    context: dict[str, Any]
    last: StepRun | None = None
    replaceable: set[str] | None = None
    """The states whose output in the context is from an earlier visit, and is replaced by the next."""


class StateMachineNode(BaseWorkflowNode):
    """Runs one child at a time, and looks up the next from that child's outcome. Children are named by state."""

    kind = "workflow"

    def __init__(
        self,
        name: str,
        initial: str,
        nodes: Mapping[str, Any],
        transitions: Mapping[tuple[str, str], str],
        terminal_states: Iterable[str] | None,
        success_states: Iterable[str] | None,
        max_steps: int,
        revisit: str,
        options: WorkflowOptions,
    ) -> None:
        super().__init__(name, options)
        if (terminal_states is None) != (success_states is None):
            raise self._definition_error("terminal_states and success_states must be given together")
        if not isinstance(transitions, Mapping):
            raise checks.bad_option("transitions", "a mapping from (state, outcome) to a state", transitions)
        self.initial = initial
        self.nodes = named_definitions("nodes", nodes)
        self.transitions = dict(transitions)
        self.terminal_states = _names(
            "terminal_states", ("done", "failed") if terminal_states is None else terminal_states
        )
        self.success_states = _names("success_states", ("done",) if success_states is None else success_states)
        self.max_steps = checks.whole_number("max_steps", max_steps, minimum=1)
        self.revisit = checks.one_of("revisit", revisit, ("merge", "replace"))
        self._check_states()

    def graph(self) -> tuple[dict[str, str], list[tuple[str, str, str]]]:
        arrows = [(state, outcome, to) for state in self.nodes for outcome, to in self.exits(state).items()]
        ends = {to: "terminal" for to in (self.initial, *(arrow[2] for arrow in arrows)) if to not in self.nodes}
        return {self.initial: "", **self.kinds(), **ends}, arrows

    def rebuild(self, step: StepRun) -> None:
        step.node_state = _Progress(dict(step.input))
        for child in step.finished_children():
            self._record(step.node_state, child)

    def resume(self, run: RunControl, step: StepRun) -> None:
        if not step.children:
            self._go_to(run, step, self.initial)

    def scope_for(self, step: StepRun, name: str) -> Mapping[str, Any]:
        progress: _Progress = step.node_state
        if progress.last is not None and progress.last.error is not None:
            return ChainMap({"error": progress.last.error.to_dict()}, progress.context)
        return progress.context

    def has_transition(self, name: str, outcome: str) -> bool:
        return (name, outcome) in self.transitions

    def child_finished(self, run: RunControl, step: StepRun, child: StepRun) -> None:
        self._record(step.node_state, child)
        if (state := self._target(child.name, child.outcome or "error")) is not None:
            self._go_to(run, step, state)
        elif child.error is not None:
            run.end(step, FAILURE, child.error)
        else:
            raise TransitionError(
                f"workflow {self.name!r} has no transition from state {child.name!r} for outcome {child.outcome!r}; "
                f"it has them for {listing(self.exits(child.name))}",
                {"state": child.name, "outcome": child.outcome},
            )

    def handled_children(self, earlier: StepRun) -> Collection[int]:
        """A setback was handled if the state that followed it can still lead to success."""
        children = earlier.children or []
        if earlier.status == SUCCESS:
            return {child.id for child in children}
        hopeful = self._leading_to(self.success_states)
        return {child.id for child, following in itertools.pairwise(children) if following.name in hopeful}

    def misfit(self, step: StepRun) -> str | None:
        """Look for a state ahead that needs the output of one which the run can only have passed, and never had."""
        if not step.children or (current := step.children[-1]).name not in self.nodes:
            return None
        known = {*step.input, *(child.name for child in step.children)}
        for producer in sorted((self._outputs_needed - known) & self._leading_to([current.name])):
            is_new = step.names_at_start is not None and producer not in step.names_at_start
            if not is_new and current.name in self._reached_from(self.initial, avoiding=producer):
                continue  # The run may have come by another way, as it could under the code that began it.
            ahead = self._reached_from(current.name, avoiding=producer)
            for state, definition in self.nodes.items():
                is_past = state == current.name and current.success_seq
                if state in ahead and not is_past and producer in definition._node.needs:
                    return lacks_output(step, state, producer)
        return None

    @functools.cached_property
    def _outputs_needed(self) -> frozenset[str]:
        """The states whose output some state needs."""
        return frozenset(name for child in self.children() for name in child.needs if name in self.nodes)

    @functools.cached_property
    def _arrows(self) -> tuple[dict[str, set[str]], dict[str, set[str]]]:
        """For each state, the states that can come next, and those that can come just before."""
        after = {state: set(self.exits(state).values()) for state in self.nodes}
        before: dict[str, set[str]] = {}
        for state, targets in after.items():
            for target in targets:
                before.setdefault(target, set()).add(state)
        return after, before

    def _reached_from(self, state: str, avoiding: str) -> set[str]:
        return _closure([state], self._arrows[0], avoiding)

    def _leading_to(self, states: Iterable[str]) -> set[str]:
        return _closure(states, self._arrows[1])

    def _record(self, progress: _Progress, child: StepRun) -> None:
        """Put a finished child's output into the context, under the child's name."""
        progress.last = child
        if child.status != SUCCESS:
            return
        name, kind = child.name, child.kind
        before, output = progress.context.get(name), child.output
        # An answer is never merged, so that the data of an earlier answer cannot seem to be part of it.
        if (
            type(before) is dict
            and (type(output) is dict or output is None)
            and kind != "human"
            and name not in (progress.replaceable or ())
        ):
            output = deep_merge(before, output or {})
        progress.context[name] = output
        if kind == "await" or self.revisit == "replace":
            progress.replaceable = progress.replaceable or set()
            progress.replaceable.add(name)

    def _go_to(self, run: RunControl, step: StepRun, state: str) -> None:
        """Start the state's node, or end the step if the state is terminal."""
        progress: _Progress = step.node_state
        last = progress.last
        if state in self.nodes:
            if len(step.children or ()) >= self.max_steps:
                raise WorkflowFailedError(
                    f"workflow {self.name!r} has taken its max_steps of {self.max_steps:,}, and was going to {state!r}",
                    {"state": state, "max_steps": self.max_steps},
                )
            child = run.new_step(step, state)
            child.sources = [(last or step).id]
            run.admit(child)
        elif state in self.success_states:
            # A nested workflow returns only its own steps' outputs. A copy of the outer context would grow in a loop.
            made = {child.name for child in step.children or () if child.status == SUCCESS}
            kept = {key: value for key, value in progress.context.items() if step.parent is None or key in made}
            run.finish(step, SUCCESS, kept)
        elif last is not None and last.error is not None:
            run.end(step, FAILURE, last.error)
        else:
            how = "" if last is None else f", after {last.name!r} ended with {last.outcome!r}"
            raise WorkflowFailedError(f"workflow {self.name!r} ended in state {state!r}{how}", {"state": state})

    def _target(self, state: str, outcome: str) -> str | None:
        """Return the next state, trying the exact transition first and then those with wildcards."""
        table = self.transitions
        return (
            table.get((state, outcome)) or table.get(("*", outcome)) or table.get((state, "*")) or table.get(("*", "*"))
        )

    def exits(self, state: str) -> dict[str, str]:
        """Return the next state for each outcome that has a transition from this state."""
        outcomes = dict.fromkeys(outcome for source in (state, "*") for outcome in self._outcomes.get(source, ()))
        return {outcome: to for outcome in outcomes if (to := self._target(state, outcome)) is not None}

    def _check_states(self) -> None:
        """Check that every state that is named exists, and index the transitions' outcomes by source."""
        if stray := [state for state in self.success_states if state not in self.terminal_states]:
            raise self._definition_error(f"success state {stray[0]!r} is not among the terminal states")
        if both := [state for state in self.terminal_states if state in self.nodes]:
            raise self._definition_error(f"{both[0]!r} is a terminal state, so it cannot have a node")
        states = dict.fromkeys((*self.nodes, *self.terminal_states))
        self._check_known("its initial state", self.initial, states)
        self._outcomes: dict[str, list[str]] = {}
        for key, to in self.transitions.items():
            if not (isinstance(key, tuple) and len(key) == 2 and all(isinstance(part, str) for part in key)):
                raise checks.bad_option("a transition's key", "(state, outcome)", key)
            if key[0] != "*":
                self._check_known(f"the source of transition {key}", key[0], states)
            self._check_known(f"the target of transition {key}", to, states)
            self._outcomes.setdefault(key[0], []).append(key[1])

    def _check_known(self, what: str, state: object, states: Mapping[str, None]) -> None:
        if not isinstance(state, str) or state not in states:
            raise self._definition_error(f"{what}, {state!r}, is not a state{suggestion(state, states)}")

    def _definition_error(self, problem: str) -> ConfigurationError:
        return ConfigurationError(f"workflow {self.name!r}: {problem}")


def _names(option: str, given: Iterable[str]) -> tuple[str, ...]:
    return tuple(checks.identifier("a state", state) for state in checks.several(option, given))


def _closure(states: Iterable[str], arrows: Mapping[str, set[str]], avoiding: str | None = None) -> set[str]:
    """Return these states and all that the arrows lead to from them, without going through `avoiding`."""
    found = {state for state in states if state != avoiding}
    frontier = list(found)
    while frontier:
        fresh = [state for state in arrows.get(frontier.pop(), ()) if state not in found and state != avoiding]
        found.update(fresh)
        frontier += fresh
    return found
