"""`@workflow`, the shape that is a plain function."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar, Unpack, overload

from tutela.core import checks
from tutela.core.annotations import signature_of
from tutela.core.checks import Duration
from tutela.core.errors import ConfigurationError
from tutela.exec.targets import Returning
from tutela.workflows.definitions import mermaid
from tutela.workflows.definitions.base import BaseWorkflow
from tutela.workflows.definitions.nodes.workflow import WorkflowOptions
from tutela.workflows.engine.run_state import RunState
from tutela.workflows.functions.context import WorkflowContext
from tutela.workflows.functions.node import FunctionNode

R = TypeVar("R")
R_co = TypeVar("R_co", covariant=True)

_CONTEXT_NAMES = ("flow", "ctx", "context", "wf", "")
"""The names, less any underscores, under which a first parameter with no annotation is taken for the context."""


class FunctionWorkflow(BaseWorkflow, Returning[R_co]):
    """A workflow that is a function, as `@workflow` returns it. The type parameter is that of its result.

    Attributes:
        name: The name under which its runs are stored.
        timeout: The seconds for which the function may run without asking for a step or waiting on one.
        max_steps: How many steps a run may take.
    """

    _node: FunctionNode
    _node_class = FunctionNode

    def __init__(
        self,
        function: Callable[..., Coroutine[Any, Any, R_co]],
        name: str | None,
        timeout: Duration,
        max_steps: int,
        options: WorkflowOptions,
    ) -> None:
        _check_function(function)
        self.timeout = checks.seconds("timeout", timeout)
        options = {"description": inspect.getdoc(function) or "", **options}
        name = function.__name__ if name is None else name
        super().__init__(self._node_class(function, name, self.timeout, max_steps, options))
        self.max_steps = self._node.max_steps
        self.__wrapped__, self.__doc__ = function, function.__doc__
        if self._node.body.signature.context_name is not None:
            raise ConfigurationError(f"workflow {name!r} takes a Context, which only an action can; its steps may")

    def begin(self, params: Any = None) -> tuple[RunState, list[Any]]:
        """Refuse to be driven by hand, because only an instance can execute the function.

        Args:
            params: The input, which is not used.

        Raises:
            ConfigurationError: Always.
        """
        raise ConfigurationError(
            f"workflow {self.name!r} is a function, and cannot be driven by hand; start it on Instance(inline=True)"
        )

    def to_mermaid(self) -> str:
        """Draw the workflow as one box, since its steps are known only once it runs.

        Returns:
            The source of a Mermaid flowchart.
        """
        return mermaid.flowchart({self.name: self._node.kind}, [], self.name)

    def __repr__(self) -> str:
        return f"<workflow {self.name!r}>"


@overload
def workflow(function: Callable[..., Coroutine[Any, Any, R]], /) -> FunctionWorkflow[R]: ...
@overload
def workflow(
    *, name: str | None = None, timeout: Duration = 30, max_steps: int = 10_000, **options: Unpack[WorkflowOptions]
) -> Callable[[Callable[..., Coroutine[Any, Any, R]]], FunctionWorkflow[R]]: ...
def workflow(
    function: Any = None,
    /,
    *,
    name: str | None = None,
    timeout: Duration = 30,
    max_steps: int = 10_000,
    **options: Unpack[WorkflowOptions],
) -> Any:
    """Make an `async def` function a workflow. Use this as a decorator, bare or with options.

    The first parameter is a `WorkflowContext`. The others are the input's schema, and the return value is the result.
    After a crash or a long wait the function runs again from the top, and finished steps answer from the store. So it
    must ask for the same steps each time, and leave I/O, the time and random values to its steps.

    Args:
        function: The function.
        name: The name under which its runs are stored. The default is the function's name.
        timeout: How long the function may run without asking for a step or waiting on one. It is then killed, and the
            run fails with `ActionTimeoutError`. 0 runs it in the host, with no limit.
        max_steps: A run that asks for more steps fails with `WorkflowFailedError`.
        **options: The options that every shape takes, which `Workflow` lists.

    Returns:
        The workflow, or a decorator if no function was given.

    Raises:
        ConfigurationError: An option is wrong, the function is not `async def`, or it takes no context.
    """

    def define(function: Callable[..., Coroutine[Any, Any, R]]) -> FunctionWorkflow[R]:
        return FunctionWorkflow(function, name, timeout, max_steps, options)

    return define if function is None else define(function)


def _check_function(function: Any) -> None:
    if not inspect.isroutine(function):
        raise checks.bad_option("a workflow", "an `async def` function", function, "; give a name as name=...")
    name = function.__name__
    if not inspect.iscoroutinefunction(function):
        raise ConfigurationError(
            f"workflow {name!r} must be an `async def` function that returns its result, so that it can await its "
            "steps; the steps themselves may be plain functions"
        )
    first = next(iter(signature_of(function).parameters.values()), None)
    if (
        first is None
        or first.kind not in (first.POSITIONAL_ONLY, first.POSITIONAL_OR_KEYWORD)
        or not _is_context(first)
    ):
        raise ConfigurationError(
            f"workflow {name!r} must take the context as its first parameter, as in "
            f"`async def {name}(flow: WorkflowContext, ...)`"
        )


def _is_context(parameter: inspect.Parameter) -> bool:
    if parameter.annotation in (parameter.empty, Any, "Any"):
        return parameter.name.strip("_") in _CONTEXT_NAMES
    return WorkflowContext.__name__ in str(parameter.annotation)
