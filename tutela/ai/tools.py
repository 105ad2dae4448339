"""`tool`, which offers an action or a workflow to a model."""

from __future__ import annotations

import inspect
import json
import sys
from collections.abc import Callable
from typing import Any

from pydantic_ai import RunContext, Tool
from pydantic_ai.exceptions import ApprovalRequired, ModelRetry, ToolFailed
from pydantic_core import SchemaValidator, core_schema

from tutela.ai.durability import Durability
from tutela.ai.tool_targets import ToolTarget, target_of
from tutela.core import checks
from tutela.core.errors import ConfigurationError, InvalidInputError, TutelaError
from tutela.core.jsonable import jsonable
from tutela.core.text import listing, shorten
from tutela.exec.api import submit
from tutela.exec.result import Result
from tutela.workflows.definitions.base import BaseWorkflow
from tutela.workflows.definitions.waits import Human
from tutela.workflows.functions.context import WorkflowContext, current_flow

_MAX_SHOWN = 1000
"""The characters of arguments in a request's prompt, and of an error for the model."""
_ANY_OBJECT = SchemaValidator(core_schema.dict_schema(core_schema.str_schema()))
"""Sends arguments that are not a JSON object back to the model. The target's own schema checks the rest."""


def tool(target: Callable[..., Any] | BaseWorkflow, *, approval: bool | Callable[..., object] = False) -> Tool[Any]:
    """Make an action or a workflow a tool of a Pydantic AI agent, with its name, description and schema.

    An action runs in a killable worker, under its own limits and retries. Inside a workflow each call is a step, which
    a saga can undo. Arguments that fail validation run nothing and go back to the model, as do a timeout, a crash, an
    error and a rejection.

    Args:
        target: An action, a plain function or a workflow.
        approval: Whether a call first waits on a `Human` request that shows its arguments, while other calls go on.
            A function decides that for each call. It takes the validated arguments that it names, or, if its only
            parameter is not named like one, a dict of them all.

    Returns:
        A tool for the agent's `tools`.

    Raises:
        ConfigurationError: `target` is none of those or has no JSON Schema, or `approval` does not fit it.
    """
    described = target_of(target)
    calls = _Calls(described, _approval_rule(described, approval))
    runnable = described.runnable
    made = Tool[Any].from_schema(
        calls.call, runnable.name, runnable.description, described.schema, takes_ctx=True, args_validator=calls.check
    )
    made.function_schema.validator = _ANY_OBJECT
    made.durable = False  # The call asks for steps itself, so it must not be inside one.
    made.max_retries = sys.maxsize  # The bound on requests ends a model that never corrects its arguments.
    return made


class _Calls:
    """The functions of one tool. Their first parameters are positional, so that an argument may have any name."""

    def __init__(self, target: ToolTarget, approval: bool | Callable[[dict[str, Any]], object]) -> None:
        self._target = target
        self._name = target.runnable.name
        self._approval = approval

    async def check(self, ctx: RunContext[Any], /, **arguments: Any) -> None:
        try:
            self._target.validated(arguments)
        except InvalidInputError as error:
            raise ModelRetry(error.message) from None

    async def call(self, ctx: RunContext[Any], /, **arguments: Any) -> Any:
        runnable, params = self._target.runnable, self._target.params_of(arguments)
        if (flow := current_flow()) is None:
            if not ctx.tool_call_approved and self._needs_approval(arguments):
                raise ApprovalRequired
        elif Durability.from_run_context(ctx) is None:
            raise ConfigurationError(
                f"tool {self._name!r} was called inside a workflow by an agent whose requests are not stored; "
                "give the agent capabilities=[tutela.ai.Durability()]"
            )
        elif self._approval is not False:
            await self._get_approval(flow, arguments)
        try:
            value: Any = await (submit(runnable, params) if flow is None else flow.run(runnable, params))
        except TutelaError as error:
            raise ToolFailed(shorten(f"{error.type}: {error.message}", _MAX_SHOWN)) from None
        return jsonable(value.value if isinstance(value, Result) else value)

    def _needs_approval(self, arguments: dict[str, Any]) -> bool:
        rule = self._approval
        return rule if isinstance(rule, bool) else bool(rule(self._target.validated(arguments)))

    async def _get_approval(self, flow: WorkflowContext, arguments: dict[str, Any]) -> None:
        """Return once the call may run. The rule's answer is stored, so the rule may change while a run waits."""
        if not await flow.record(lambda: self._needs_approval(arguments), f"{self._name}:needs_approval"):
            return
        shown = shorten(json.dumps(arguments, ensure_ascii=False), _MAX_SHOWN)
        question = Human(f"Call {self._name} with {shown}?")
        answer = await flow.run(question, {"tool": self._name, "arguments": arguments}, name=f"{self._name}:approval")
        if answer["response"] != "approved":
            reason = "" if answer["data"] is None else f" They said: {json.dumps(jsonable(answer['data']))}"
            raise ToolFailed(f"A person rejected this call of {self._name}, and it did not run.{reason}")


def _approval_rule(target: ToolTarget, approval: object) -> bool | Callable[[dict[str, Any]], object]:
    """Return the flag, or a function of the dict of arguments."""
    if isinstance(approval, bool):
        return approval
    if not callable(approval) or inspect.iscoroutinefunction(approval):
        raise checks.bad_option("approval", "True, False or a plain function of the arguments", approval)
    parameters = list(inspect.signature(approval).parameters.values())
    known = target.schema["properties"] if target.signature is None else target.signature.names
    named = [each for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    unknown = [each.name for each in named if each.name not in known and each.default is each.empty]
    if unknown and len(parameters) == 1:
        return approval
    if unknown:
        raise ConfigurationError(
            f"the approval function of tool {target.runnable.name!r} takes {listing(unknown)}, "
            f"but the tool's arguments are {listing(known)}"
        )
    names = None if any(each.kind is each.VAR_KEYWORD for each in parameters) else {each.name for each in named}
    return lambda values: approval(**{key: value for key, value in values.items() if names is None or key in names})
