"""The state machine shape."""

from __future__ import annotations

import dataclasses
import warnings
from collections import ChainMap
from collections.abc import Iterable, Mapping
from typing import Any, Unpack

from tutela.core import checks
from tutela.core.errors import ConfigurationError, DefinitionWarning, TransitionError, WorkflowFailedError
from tutela.core.text import listing, suggestion
from tutela.core.values import deep_merge
from tutela.workflows.definitions import mermaid
from tutela.workflows.definitions.base import BaseWorkflow, WorkflowOptions
from tutela.workflows.definitions.compile import named_nodes
from tutela.workflows.definitions.waits import Human
from tutela.workflows.engine.node import finished_steps
from tutela.workflows.engine.run_state import RunState
from tutela.workflows.engine.step_run import StepRun
from tutela.workflows.status import FAILURE, SUCCESS


@dataclasses.dataclass(slots=True)
class _Progress:
    context: dict[str, Any]
    last: StepRun | None = None


class Workflow(BaseWorkflow):
    """Each state runs a node, and the node's outcome picks the next state. The result is the final context."""

    _kind = "workflow"

    def __init__(
        self,
        name: str,
        *,
        initial: str,
        nodes: Mapping[str, Any],
        transitions: Mapping[tuple[str, str], str],
        terminal_states: Iterable[str] | None = None,
        success_states: Iterable[str] | None = None,
        max_steps: int = 10_000,
        **options: Unpack[WorkflowOptions],
    ) -> None:
        super().__init__(name, options)
        if (terminal_states is None) != (success_states is None):
            raise self._mistake("terminal_states and success_states must be given together")
        if not isinstance(transitions, Mapping):
            raise checks.bad_option("transitions", "a mapping from (state, outcome) to a state", transitions)
        self.initial = initial
        self.nodes = named_nodes("nodes", nodes)
        self.transitions = dict(transitions)
        self.terminal_states = _names(
            "terminal_states", ("done", "failed") if terminal_states is None else terminal_states
        )
        self.success_states = _names("success_states", ("done",) if success_states is None else success_states)
        self.max_steps = checks.whole_number("max_steps", max_steps, minimum=1)
        self._check_states()
        self._warn_of_oddities()
        self._warn_of_impossible_answers()

    def to_mermaid(self) -> str:
        arrows = [(state, outcome, to) for state in self.nodes for outcome, to in self._exits(state).items()]
        used = {to for _, _, to in arrows} | {self.initial}
        ends = {state: "terminal" for state in self.terminal_states if state in used}
        return mermaid.flowchart(
            {**{name: node._kind for name, node in self.nodes.items()}, **ends}, arrows, self.initial
        )

    def _target(self, state: str, outcome: str) -> str | None:
        table = self.transitions
        return (
            table.get((state, outcome)) or table.get(("*", outcome)) or table.get((state, "*")) or table.get(("*", "*"))
        )

    # As a node.

    def _rebuild(self, visit: StepRun) -> None:
        visit.work = _Progress(dict(visit.input))
        for step in finished_steps(visit):
            _record(visit.work, step)

    def _recover(self, run: RunState, visit: StepRun) -> None:
        if not visit.children:
            self._go_to(run, visit, self.initial)

    def _scope_for(self, visit: StepRun, name: str) -> Mapping[str, Any]:
        progress: _Progress = visit.work
        if progress.last is not None and progress.last.error is not None:
            return ChainMap({"error": progress.last.error.to_dict()}, progress.context)
        return progress.context

    def _step_done(self, run: RunState, visit: StepRun, step: StepRun) -> None:
        _record(visit.work, step)
        if (state := self._target(step.name, step.outcome or "error")) is not None:
            self._go_to(run, visit, state)
        elif step.error is not None:
            run.end(visit, FAILURE, step.error)
        else:
            raise TransitionError(
                f"workflow {self.name!r} has no transition from state {step.name!r} for outcome {step.outcome!r}; "
                f"it has them for {listing(self._exits(step.name))}",
                {"state": step.name, "outcome": step.outcome},
            )

    def _go_to(self, run: RunState, visit: StepRun, state: str) -> None:
        progress: _Progress = visit.work
        last = progress.last
        if state in self.nodes:
            if len(visit.children or ()) >= self.max_steps:
                raise WorkflowFailedError(
                    f"workflow {self.name!r} has taken its max_steps of {self.max_steps:,}, and was going to {state!r}",
                    {"state": state, "max_steps": self.max_steps},
                )
            step = run.new_visit(visit, state)
            step.sources = [(last or visit).id]
            run.admit(step)
        elif state in self.success_states:
            # Nested, it gives only what its own steps made: a copy of the outer context would grow with each loop.
            made = {step.name for step in visit.children or () if step.status == SUCCESS}
            kept = {key: value for key, value in progress.context.items() if visit.parent is None or key in made}
            run.finish(visit, SUCCESS, kept)
        elif last is not None and last.error is not None:
            run.end(visit, FAILURE, last.error)
        else:
            how = "" if last is None else f", after {last.name!r} ended with {last.outcome!r}"
            raise WorkflowFailedError(f"workflow {self.name!r} ended in state {state!r}{how}", {"state": state})

    def _exits(self, state: str) -> dict[str, str]:
        outcomes = dict.fromkeys(outcome for source in (state, "*") for outcome in self._outcomes.get(source, ()))
        return {outcome: to for outcome in outcomes if (to := self._target(state, outcome)) is not None}

    def _check_states(self) -> None:
        if stray := [state for state in self.success_states if state not in self.terminal_states]:
            raise self._mistake(f"success state {stray[0]!r} is not among the terminal states")
        if both := [state for state in self.terminal_states if state in self.nodes]:
            raise self._mistake(f"{both[0]!r} is a terminal state, so it cannot have a node")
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
            raise self._mistake(f"{what}, {state!r}, is not a state{suggestion(state, states)}")

    def _warn_of_oddities(self) -> None:
        reached, frontier = {self.initial}, [self.initial]
        while frontier:
            if (state := frontier.pop()) in self.nodes:
                fresh = set(self._exits(state).values()) - reached
                reached |= fresh
                frontier += fresh
        oddities = {
            "are unreachable": [state for state in self.nodes if state not in reached],
            "are dead ends, with no way on": [
                state for state in self.nodes if not set(self._exits(state).values()) - {state}
            ],
        }
        for oddity, states in oddities.items():
            if states:
                message = f"workflow {self.name!r}: these states {oddity}"
                warnings.warn(f"{message}: {listing(states)}", DefinitionWarning, stacklevel=3)

    def _warn_of_impossible_answers(self) -> None:
        """Else the mistake shows only when a person has answered, and the run fails."""
        for state, outcome in self.transitions:
            if isinstance(node := self.nodes.get(state), Human):
                asked = node._template
                if outcome not in (*asked.allowed_responses, asked.timeout_outcome, "error", "*"):
                    warnings.warn(
                        f"workflow {self.name!r}: state {state!r} never has the outcome {outcome!r}; "
                        f"its responses are {listing(asked.allowed_responses)}",
                        DefinitionWarning,
                        stacklevel=3,
                    )

    def _mistake(self, problem: str) -> ConfigurationError:
        return ConfigurationError(f"workflow {self.name!r}: {problem}")


def _names(option: str, given: Iterable[str]) -> tuple[str, ...]:
    return tuple(checks.identifier("a state", state) for state in checks.several(option, given))


def _record(progress: _Progress, step: StepRun) -> None:
    progress.last = step
    if step.status == SUCCESS:
        before, output = progress.context.get(step.name), step.output
        # An answer stands alone: the data of an earlier one must not seem to be part of it.
        if type(before) is dict and (type(output) is dict or output is None) and step.kind != "human":
            output = deep_merge(before, output or {})
        progress.context[step.name] = output
