"""What the two shapes have in common, as a definition, a strategy, a target for `run`, and a node."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal, TypedDict

from tutela.core import checks
from tutela.core.checks import Duration
from tutela.core.errors import DeadlineError, InvalidInputError, InvalidOutputError
from tutela.core.signal import Signal
from tutela.core.storable import plain
from tutela.core.text import brief
from tutela.core.validation import invalid
from tutela.core.values import detached, fields_of, is_model_class
from tutela.exec.failures import guarded
from tutela.exec.targets import Params, WorkflowTarget, as_mapping
from tutela.process.pickling import PickledByName, defining_module
from tutela.workflows.definitions.waits import Await
from tutela.workflows.engine import simulation
from tutela.workflows.engine.node import Node
from tutela.workflows.engine.run_state import RunState
from tutela.workflows.engine.step_run import StepRun
from tutela.workflows.snapshot import RunSnapshot, describe
from tutela.workflows.status import TIMED_OUT

if TYPE_CHECKING:
    from pydantic import BaseModel


class WorkflowOptions(TypedDict, total=False):
    description: str
    schema: type[BaseModel] | None
    ambient: Iterable[str]
    fork_fns: Mapping[str, Callable[..., Mapping[str, Any]]] | None
    deadline: Duration | None
    on_deadline: Literal["finish", "kill"]
    saga: bool
    version: int


class BaseWorkflow(Node, WorkflowTarget, PickledByName):
    nodes: dict[str, Node]
    _starts_idle = False
    """Whether a run with no input waits for one."""

    def __init__(self, name: str, options: WorkflowOptions) -> None:
        checks.known_options(options, WorkflowOptions.__annotations__)
        self._label = self.name = checks.path_segment("a workflow's name", name)
        self.description = str(options.get("description", ""))
        self.version = checks.whole_number("version", options.get("version", 1))
        self.saga = self._unwinds = checks.flag("saga", options.get("saga", False))
        self.schema = schema = options.get("schema")
        if schema is not None and not is_model_class(schema):
            raise checks.bad_option("schema", "a pydantic model class", schema)
        self.ambient = tuple(checks.several("ambient", options.get("ambient") or ()))
        self.deadline = None if (given := options.get("deadline")) is None else checks.seconds("deadline", given)
        self.on_deadline = checks.one_of("on_deadline", options.get("on_deadline", "finish"), ("finish", "kill"))
        if not isinstance(forks := options.get("fork_fns") or {}, Mapping):
            raise checks.bad_option("fork_fns", "a mapping from names to functions", forks)
        self._forks = {
            key: checks.one_or_two(f"fork function {key!r}", "ambient", "context", fn) for key, fn in forks.items()
        }
        self._module = defining_module()

    def begin(self, params: Params = None) -> tuple[RunState, list[Any]]:
        """A new run's state and first directives, with nothing carried out and no time passing."""
        return simulation.begin(self, params)

    def advance(self, state: RunState, signal: Signal) -> tuple[RunState, list[Any]]:
        """The next state and directives. Answer a `RunTask` with a signal of its `reply` type."""
        return simulation.advance(self, state, signal)

    def snapshot(self, state: RunState) -> RunSnapshot:
        return describe(state)

    def to_mermaid(self) -> str:
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r})"

    # As a node.

    def _enter(self, run: RunState, visit: StepRun) -> None:
        deadline = run.deadline
        if visit.parent is not None:
            deadline = math.inf if self.deadline is None else self.deadline
            admitted = self._admit(dict(visit.scope), forked_ambient(visit))
            visit.input, visit.own_ambient = run.storable(f"the input of step {visit.path!r}", admitted)
        self._rebuild(visit)
        run.set_alarm(visit, run.now + deadline)
        if deadline:
            self._recover(run, visit)
        else:
            self._expire(run, visit)

    def _expire(self, run: RunState, visit: StepRun) -> None:
        allowed = round((visit.due or 0) - (visit.started or 0), 6)
        whose = f"run {run.id!r}" if visit.parent is None else f"step {visit.path!r}"
        error = DeadlineError(
            f"{whose} of workflow {self.name!r} did not finish within its deadline of {allowed:g} seconds",
            {"run_id": run.id, "trace_id": run.trace_id, "deadline": allowed},
        )
        run.end(visit, TIMED_OUT, error, kill=self.on_deadline == "kill")

    def _child(self, name: str) -> Node | None:
        return self.nodes.get(name)

    def _parts(self) -> Iterable[Node]:
        return self.nodes.values()

    def _admit(
        self, params: Params, inherited: Mapping[str, Any] | None = None
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """An input, checked against the schema, as a context and the ambient values."""
        context = dict(as_mapping(f"the input of workflow {self.name!r}", params))
        ambient = dict(inherited or {})
        if self.schema is not None:
            declared = self.schema.model_fields
            hidden = {*self.ambient, *ambient}
            shown = {**context, **ambient}
            if inherited is not None:  # a nested workflow takes what it declares from a context that has more
                shown = {key: value for key, value in shown.items() if key in declared}
            try:
                checked = self.schema.model_validate(
                    {key: value for key, value in shown.items() if key in declared or key not in hidden}, by_name=True
                )
            except Exception as error:
                raise invalid(
                    InvalidInputError, f"workflow {self.name!r} got bad input", error, secret=hidden
                ) from None
            context.update({key: value for key, value in fields_of(checked).items() if key not in ambient})
        context = plain(context)
        return context, {**{key: context.pop(key) for key in self.ambient if key in context}, **ambient}

    @functools.cached_property
    def _awaited(self) -> frozenset[str]:
        """The types of signal that it waits for, at any depth."""
        found, nodes = set(), list(self._parts())
        while nodes:
            if isinstance(node := nodes.pop(), Await):
                found.add(node.signal_type)
            nodes += node._parts()
        return frozenset(found)

    @property
    def _host_class(self) -> Any:
        from tutela.workflows.runtime.driver import RunHost

        return RunHost


def forked_ambient(visit: StepRun) -> dict[str, Any]:
    """The ambient values on their way into a nested workflow or agent, through the forks of all that is around it."""
    forks: dict[str, Callable[[Any, Any], Any]] = {}
    around = visit.parent
    while around is not None:
        forks = {**around.node._forks, **forks} if isinstance(around.node, BaseWorkflow) else forks
        around = around.parent
    ambient = visit.ambient
    for name, fork in forks.items():
        ambient = guarded(f"fork function {name!r}", fork, detached(ambient), detached(dict(visit.scope)))
        if not isinstance(ambient, Mapping):
            raise InvalidOutputError(f"fork function {name!r} must return a mapping, got {brief(type(ambient))}")
        ambient = plain(ambient)
    return ambient
