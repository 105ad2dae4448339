"""A workflow's function with its schemas, in the form in which it is sent to a worker."""

from __future__ import annotations

import contextvars
import functools
import inspect
from collections.abc import Callable
from typing import Any

from tutela.core.errors import InvalidInputError, InvalidOutputError
from tutela.core.storable import is_same, plain
from tutela.core.values import are_scalars
from tutela.exec.link import current_link
from tutela.exec.result import Result
from tutela.exec.signature import Signature
from tutela.exec.targets import Action
from tutela.workflows.functions import context
from tutela.workflows.functions.execution import Execution
from tutela.workflows.functions.link import Link, LinkFromWorker
from tutela.workflows.functions.messages import Begin


class Body:
    """A worker calls this as an `async def` action, once for each execution."""

    def __init__(self, function: Callable[..., Any], name: str, timeout: float) -> None:
        self.__module__ = function.__module__  # A worker imports this module as it would an action's.
        self.function = function
        self.name = name
        self.timeout = timeout
        self._typed: Action[..., Any] = Action(functools.partial(function, None), {}, name)

    @property
    def signature(self) -> Signature:
        """The schemas of the function's parameters, other than the context, and of its result."""
        return self._typed._spec.signature

    @property
    def globals(self) -> dict[str, Any]:
        return getattr(inspect.unwrap(self.function), "__globals__", {})

    def shared_actions(self) -> dict[str, str]:
        """In the host: list the actions that a step can name by their variables.

        That is far cheaper than pickling one. An action that is not under its function's own name would even go by
        value, and be a new action to the host at each step.
        """
        return {variable: each.name for variable, each in list(self.globals.items()) if type(each) is Action}

    async def __call__(self, begin: Any) -> Any:
        return await self.execute(Begin._make(begin), LinkFromWorker(current_link.get()))

    async def execute(self, begin: Begin, link: Link) -> list[Any] | None:
        """Run one execution. Return its last batch, or None if it was unloaded."""
        execution = Execution(self.name, self.timeout, begin, link)
        own = self.globals
        shared = {
            id(action): variable
            for variable, name in begin.shared_actions.items()
            if type(action := own.get(variable)) is Action and action.name == name
        }
        flow, variables = context.WorkflowContext(begin.run_id, execution, shared), contextvars.copy_context()
        variables.run(context.current.set, flow)
        return await execution.run(self._main(flow, begin.input, link), variables)

    def stored_input(self, params: dict[str, Any], *, strict: bool) -> dict[str, Any]:
        """Validate an input, and return the plain data from which each execution gets the same arguments."""
        try:
            arguments = self.signature.bind(params, strict=strict)
        except InvalidInputError as error:
            raise InvalidInputError(error.message.replace("action", "workflow", 1), error.details) from error.__cause__
        stored: dict[str, Any] = plain(arguments)
        if are_scalars(map(type, arguments.values())) and is_same(stored, params):
            return stored
        try:
            again = self.signature.bind(stored, strict=False)
        except InvalidInputError:
            again = {}
        # A validator that changes its value must not be applied to its own result.
        changed = [key for key in arguments if key in params and not is_same(arguments[key], again.get(key))]
        return {**stored, **{key: plain(params[key]) for key in changed}}

    async def _main(self, flow: context.WorkflowContext, stored: dict[str, Any], link: Link) -> list[Any]:
        output = await self.function(flow, **self.signature.bind(stored, strict=False))
        try:
            output = self.signature.accept(output)
        except InvalidOutputError as error:
            raise InvalidOutputError(error.message.replace("action", "workflow", 1), error.details) from error.__cause__
        result = output if type(output) is Result else Result(output)
        if result.directives:
            raise InvalidOutputError(f"workflow {self.name!r} returned directives; return them from one of its steps")
        try:
            return [link.pack([plain(result.value)]), result.outcome]
        except InvalidInputError as error:
            message = f"the result of workflow {self.name!r} cannot be stored: {error.message}; return plain data"
            raise InvalidOutputError(message) from None
