"""The name, description and schema under which a model sees an action or a workflow, and the check of its arguments."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

from tutela.ai.orchestrator import Orchestrator
from tutela.core import checks
from tutela.core.errors import InvalidInputError
from tutela.core.text import brief, listing
from tutela.exec.action import Action, as_action
from tutela.exec.signature import Signature
from tutela.workflows.definitions.base import BaseWorkflow
from tutela.workflows.functions.definition import FunctionWorkflow


class ToolTarget(NamedTuple):
    """What a tool runs, with the JSON Schema of the arguments that a model may give it."""

    runnable: Action[..., Any] | BaseWorkflow
    schema: dict[str, Any]
    signature: Signature | None
    withheld: Collection[str] = ()
    """The parameters that a model may not choose."""

    def params_of(self, arguments: dict[str, Any]) -> dict[str, Any]:
        """Return a model's JSON arguments in a form that a direct call takes."""
        return arguments if self.signature is None else self.signature.restored_params(arguments)

    def validated(self, arguments: dict[str, Any]) -> dict[str, Any]:
        """Return the values that the target would get, defaults included, or raise `InvalidInputError`."""
        if refused := [name for name in arguments if name in self.withheld]:
            raise InvalidInputError(f"tool {self.runnable.name!r} takes no parameter {brief(refused[0])}")
        if self.signature is None:
            assert isinstance(self.runnable, BaseWorkflow)
            if missing := [name for name in self.schema.get("required", ()) if name not in arguments]:
                raise InvalidInputError(f"tool {self.runnable.name!r} needs a value for {listing(missing)}")
            return self.runnable._node.parse_input(arguments)[0]
        parameters = self.signature.declared.parameters.values()
        defaults = {each.name: each.default for each in parameters if each.default is not each.empty}
        offered = {name: value for name, value in defaults.items() if name in self.signature.names}
        return {**offered, **self.signature.bind(self.params_of(arguments), strict=True)}


def target_of(given: Callable[..., Any] | BaseWorkflow) -> ToolTarget:
    """Describe an action, a plain function or a workflow. Raise `ConfigurationError` for anything else."""
    if not isinstance(given, BaseWorkflow):
        if not callable(given) or isinstance(given, type):
            raise checks.bad_option("a tool", "an action, a function or a workflow", given)
        action = as_action(given)
        return ToolTarget(action, action.schema()["parameters"], action._spec.signature)
    signature = None
    if given.schema is not None:
        schema = given.schema.model_json_schema()
    elif isinstance(given, FunctionWorkflow):
        signature = given._node.body.signature
        schema = signature.json_schema()
    else:
        needs = sorted(given._node.needs)
        schema = {"type": "object", "properties": {name: {} for name in needs}, "required": needs}
    # A model that could name a conversation, or set an ambient value such as the tenant, could read another's data.
    withheld = {*given.ambient, *(["conversation"] if isinstance(given, Orchestrator) else [])}
    schema["properties"] = {name: each for name, each in schema.get("properties", {}).items() if name not in withheld}
    if "required" in schema:
        schema["required"] = [name for name in schema["required"] if name not in withheld]
    return ToolTarget(given, schema, signature, withheld)
