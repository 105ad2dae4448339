"""What the nodes of all workflow shapes have in common."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal, TypedDict

from tutela.core import checks
from tutela.core.checks import Duration
from tutela.core.errors import (
    DeadlineError,
    InvalidInputError,
    InvalidOutputError,
)
from tutela.core.schemas import schema_of_class
from tutela.core.secrets import revealed
from tutela.core.storable import plain, serialized_fields
from tutela.core.text import brief
from tutela.core.typed_values import validate_received
from tutela.core.validation import invalid
from tutela.core.values import detached, fields_of, is_model_class
from tutela.exec.failures import guarded
from tutela.exec.targets import Params, as_mapping
from tutela.workflows.definitions.nodes.definition import NodeDefinition
from tutela.workflows.engine.node import Node, RunControl, WorkflowNode
from tutela.workflows.engine.step_run import StepRun
from tutela.workflows.status import TIMED_OUT

if TYPE_CHECKING:
    from pydantic import BaseModel


class WorkflowOptions(TypedDict, total=False):
    """The options that every shape takes. `Workflow` documents them."""

    description: str
    schema: type[BaseModel] | None
    ambient: Iterable[str]
    fork_fns: Mapping[str, Callable[..., Mapping[str, Any]]] | None
    deadline: Duration | None
    on_deadline: Literal["finish", "kill"]
    saga: bool
    version: int


class BaseWorkflowNode(WorkflowNode):
    """Checks the options that all shapes take, and applies the schema, the ambient values and the deadline."""

    nodes: dict[str, NodeDefinition]

    def __init__(self, name: str, options: WorkflowOptions) -> None:
        checks.known_options(options, WorkflowOptions.__annotations__)
        self.label = self.name = checks.path_segment("a workflow's name", name)
        self.description = str(options.get("description", ""))
        self.version = checks.whole_number("version", options.get("version", 1))
        self.is_saga = checks.flag("saga", options.get("saga", False))
        self.schema = schema = options.get("schema")
        if schema is not None and not is_model_class(schema):
            raise checks.bad_option("schema", "a pydantic model class", schema)
        self.ambient = tuple(checks.several("ambient", options.get("ambient") or ()))
        self.deadline = None if (given := options.get("deadline")) is None else checks.seconds("deadline", given)
        self.on_deadline = checks.one_of("on_deadline", options.get("on_deadline", "finish"), ("finish", "kill"))
        if not isinstance(forks := options.get("fork_fns") or {}, Mapping):
            raise checks.bad_option("fork_fns", "a mapping from names to functions", forks)
        self.forks = {
            key: checks.one_or_two(f"fork function {key!r}", "ambient", "context", fn) for key, fn in forks.items()
        }

    def enter(self, run: RunControl, step: StepRun) -> None:
        deadline = run.deadline
        if step.parent is not None:
            deadline = math.inf if self.deadline is None else self.deadline
            admitted = self.parse_input(dict(step.scope), forked_ambient(step))
            step.input, step.own_ambient = run.storable(f"the input of step {step.path!r}", admitted)
        step.is_saga = self.is_saga
        self.rebuild(step)
        run.set_alarm(step, run.now + deadline)
        if deadline:
            self.resume(run, step)
        else:
            self.expire(run, step)

    def expire(self, run: RunControl, step: StepRun) -> None:
        allowed = round((step.due or 0) - (step.started or 0), 6)
        whose = f"run {run.id!r}" if step.parent is None else f"step {step.path!r}"
        error = DeadlineError(
            f"{whose} of workflow {self.name!r} did not finish within its deadline of {allowed:g} seconds",
            {"run_id": run.id, "trace_id": run.trace_id, "deadline": allowed},
        )
        run.end(step, TIMED_OUT, error, kill=self.on_deadline == "kill")

    def child(self, name: str) -> Node | None:
        definition = self.nodes.get(name)
        return None if definition is None else definition._node

    def children(self) -> Iterable[Node]:
        return [definition._node for definition in self.nodes.values()]

    @functools.cached_property
    def needs(self) -> frozenset[str]:
        if self.schema is not None:  # Its defaults may supply any key.
            return frozenset(key for key, field in self.schema.model_fields.items() if field.is_required())
        return frozenset().union(*[child.needs for child in self.children()]) - self.nodes.keys()

    def step_names(self) -> list[str]:
        return list(self.nodes)

    def kinds(self) -> dict[str, str]:
        """Return the kind of each child node, by name."""
        return {name: definition._node.kind for name, definition in self.nodes.items()}

    def parse_input(
        self, params: Params, inherited: Mapping[str, Any] | None = None
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """Validate an input, and split it into the context and the ambient values.

        `inherited` has the ambient values from outside if the workflow is nested, and is None otherwise.
        """
        context = dict(as_mapping(f"the input of workflow {self.name!r}", params))
        ambient = dict(inherited or {})
        if self.schema is not None:
            declared = self.schema.model_fields
            hidden = {*self.ambient, *ambient}
            shown = {**context, **ambient}
            if inherited is not None:  # The outer context may have more keys than a nested schema declares.
                shown = {key: value for key, value in shown.items() if key in declared}
            try:
                given = {key: value for key, value in shown.items() if key in declared or key not in hidden}
                if isinstance(params, self.schema):
                    given.update(serialized_fields(params, stored=False))
                checked = validate_received(schema_of_class(self.schema), given)
            except Exception as error:
                raise invalid(
                    InvalidInputError, f"workflow {self.name!r} got bad input", error, secret=hidden
                ) from None
            context.update({key: value for key, value in fields_of(checked).items() if key not in ambient})
        context = plain(context)
        # Ambient values are never shown, so their secrets need no mask.
        return context, {**{key: revealed(context.pop(key)) for key in self.ambient if key in context}, **ambient}


def forked_ambient(step: StepRun) -> dict[str, Any]:
    """Return the ambient values for a nested workflow or agent, after the forks of all workflows around it."""
    forks: dict[str, Callable[[Any, Any], Any]] = {}
    ancestor = step.parent
    while ancestor is not None:
        forks = {**ancestor.node.forks, **forks} if isinstance(ancestor.node, BaseWorkflowNode) else forks
        ancestor = ancestor.parent
    ambient = step.ambient
    for name, fork in forks.items():
        ambient = guarded(f"fork function {name!r}", fork, detached(ambient), detached(revealed(dict(step.scope))))
        if not isinstance(ambient, Mapping):
            raise InvalidOutputError(f"fork function {name!r} must return a mapping, got {brief(type(ambient))}")
        ambient = revealed(plain(ambient))
    return ambient


def lacks_output(step: StepRun, consumer: str, producer: str) -> str:
    """Return the reason for blocking a run whose step `consumer` needs the output of a step that it never had."""
    within = f"{step.path}." if step.parent is not None else ""
    return f"step {within + consumer!r} needs the output of step {within + producer!r}, which this run has passed"
