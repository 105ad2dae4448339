"""`Dataflow`, the graph shape, and its `Step`."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, Unpack

from tutela.core import checks
from tutela.core.errors import (
    ConfigurationError,
    DefinitionWarning,
)
from tutela.core.text import listing, suggestion
from tutela.workflows.definitions import mermaid
from tutela.workflows.definitions.base import BaseWorkflow
from tutela.workflows.definitions.compile import as_definition, check_names
from tutela.workflows.definitions.nodes.dataflow import DataflowNode, StepRule
from tutela.workflows.definitions.nodes.waits import HumanNode
from tutela.workflows.definitions.nodes.workflow import WorkflowOptions
from tutela.workflows.definitions.parallel import concurrency


class Step:
    """A node of a dataflow, with the conditions under which it runs. If they do not hold, the step is skipped.

    Args:
        node: What the step runs. It sees the input and the outputs of the step's ancestors.
        after: The names of its parents. It is considered once all have succeeded, failed or been skipped.
        on: The outcome that the parents must have ended with; that of a failure is `"error"`. A mapping gives one for
            each parent, and means `"ok"` for those that it leaves out.
        when: A test of the step's context. It runs in the run's own turn, with no timeout, and fails the step if it
            raises.
        join: Whether `"all"` parents or `"any"` one must have ended as `on` says. The step waits for all either way.

    Raises:
        ConfigurationError: An argument is not valid, `on` names a step that is not in `after`, or `when` is async.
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
        self.node = as_definition("a Step's node", node)
        parents = [after] if isinstance(after, str) else checks.several("after", after)
        self.after = tuple(dict.fromkeys(checks.identifier("a name in `after`", name) for name in parents))
        self.on = on
        _outcomes(self.after, on)  # This checks `on` here, where the mistake was written.
        if inspect.iscoroutinefunction(when):
            raise ConfigurationError("`when` cannot be `async def`; do the waiting in a step, and test its output")
        self.when = None if when is None else checks.function("when", when)
        self.join = checks.one_of("join", join, ("all", "any"))


def _outcomes(after: tuple[str, ...], on: str | Mapping[str, str]) -> dict[str, str]:
    """Check `on`, and return the outcome that each parent must end with."""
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


class Dataflow(BaseWorkflow):
    """A graph of steps, each of which starts as soon as its parents have settled.

    The result is `{name: output}` for the last steps, which are those with no followers or only `on="error"` ones. A
    run takes any number of inputs; see `Run.feed`.

    Args:
        name: The name under which its runs are stored.
        steps: Each `Step` by name. A bare node is a step with no parents.
        max_concurrency: How many steps run at once, over all inputs of a run. A `Human` or an `Await` takes no slot.
        **options: `description`, `schema`, `ambient`, `fork_fns`, `deadline`, `on_deadline`, `saga` and `version`, as
            for a `Workflow`. Each input has its own deadline, and in a saga any failed step unwinds its input.

    Raises:
        ConfigurationError: An argument is not valid, a parent does not exist, or the graph has a cycle.
    """

    _node: DataflowNode

    def __init__(
        self,
        name: str,
        steps: Mapping[str, Any],
        *,
        max_concurrency: int | None = None,
        **options: Unpack[WorkflowOptions],
    ) -> None:
        self.steps = {
            key: each if isinstance(each, Step) else Step(as_definition(f"step {key!r}", each))
            for key, each in check_names("steps", steps).items()
        }
        self.max_concurrency = concurrency(max_concurrency)
        nodes = {key: step.node for key, step in self.steps.items()}
        rules = {
            key: StepRule(step.after, _outcomes(step.after, step.on), step.when, step.join)
            for key, step in self.steps.items()
        }
        super().__init__(DataflowNode(name, nodes, rules, self.max_concurrency, options))
        self._warn_of_impossible_answers()

    def to_mermaid(self) -> str:
        """Draw the steps and their dependencies.

        Returns:
            The source of a Mermaid flowchart.
        """
        kinds, edges = self._node.graph()
        arrows = []
        for parent, outcome, name in edges:
            step = self.steps[name]
            notes = (outcome != "ok" and outcome, step.join == "any" and "any", step.when is not None and "when")
            arrows.append((parent, ", ".join(note for note in notes if note), name))
        return mermaid.flowchart(kinds, arrows)

    def _warn_of_impossible_answers(self) -> None:
        """Warn of a step that would always be skipped. The outcome of a `Human` is its response, and seldom "ok"."""
        for name, rule in self._node.rules.items():
            for parent, outcome in rule.outcomes.items():
                if isinstance(node := self._node.child(parent), HumanNode) and not node.can_end_with(outcome):
                    warnings.warn(
                        f"dataflow {self.name!r}: step {name!r} needs the outcome {outcome!r} of {parent!r}, "
                        f"whose responses are {listing(node.template.allowed_responses)}; pass one as `on`",
                        DefinitionWarning,
                        stacklevel=3,
                    )
