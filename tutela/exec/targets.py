"""The targets that `run` and `submit` accept: actions, instructions and chains. Each kind can hold the others."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Coroutine, Iterable, Mapping
from typing import Any, Concatenate, Generic, ParamSpec, TypeAlias, Unpack, overload

from typing_extensions import TypeVar

from tutela.core import checks
from tutela.core.checks import bad_option, identifier
from tutela.core.errors import ConfigurationError, InvalidInputError
from tutela.core.text import brief
from tutela.core.values import fields_of, is_model
from tutela.exec import options as settings
from tutela.exec.action_spec import ActionSpec
from tutela.exec.context import Context
from tutela.exec.options import CallOptions, Options
from tutela.exec.result import Directive
from tutela.process.pickling import PickledByName

P = ParamSpec("P")
Q = ParamSpec("Q")
R = TypeVar("R")
T = TypeVar("T")
R_co = TypeVar("R_co", covariant=True, default=Any)
F = TypeVar("F", bound=Callable[..., Any])

Params: TypeAlias = Any
"""A mapping, key-value pairs or a pydantic model."""


class Action(PickledByName, Generic[P, R]):
    """A function with schemas and options, as `@action` returns it.

    Calling it is a plain call of the function, which suits unit tests. `tutela.run` adds validation, a worker process,
    the time limit and retries.

    Attributes:
        name: The action's name in errors, events and stored tasks.
        description: What the action does. The default is the function's docstring.
    """

    _validated = True

    def __init__(
        self, function: Callable[P, R], options: Options, name: str | None = None, description: str | None = None
    ) -> None:
        if not callable(function) or isinstance(function, type):
            raise bad_option("an action", "a function", function)
        inner = getattr(function, "func", function)  # a partial has no name of its own
        functools.update_wrapper(self, function, updated=())
        self.name = identifier("an action's name", name or getattr(inner, "__name__", type(inner).__name__))
        self.description = (inspect.getdoc(inner) or "") if description is None else description
        self._spec: ActionSpec[Handler] = ActionSpec(self.name, self.description, function, options, self._validated)
        # Reading the signature now also reports a mistake in it at the place where the action is defined.
        signature = self._spec.read_signature()
        self._has_field_defaults = bool(signature.field_defaults)
        if inspect.isfunction(function) and signature.names[:1] == ["self"]:
            raise ConfigurationError(
                f"action {self.name!r} is a method with no object; pass a bound method, as in action(obj.{self.name})"
            )

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        """Call the function directly, with no validation, worker or retry. Defaults written as `Field` apply."""
        if self._has_field_defaults:
            kwargs.update(self._spec.signature.missing_defaults(args, kwargs))
        return self._spec.body(*args, **kwargs)  # type: ignore[no-any-return]

    def __repr__(self) -> str:
        return f"<action {self.name!r}>"

    @overload
    def bind(
        self: Action[Concatenate[Context[Any], Q], Coroutine[Any, Any, T]], /, *args: Q.args, **kwargs: Q.kwargs
    ) -> Instruction[T]: ...
    @overload
    def bind(self: Action[Concatenate[Context[Any], Q], T], /, *args: Q.args, **kwargs: Q.kwargs) -> Instruction[T]: ...
    @overload
    def bind(self: Action[Q, Coroutine[Any, Any, T]], /, *args: Q.args, **kwargs: Q.kwargs) -> Instruction[T]: ...
    @overload
    def bind(self, /, *args: P.args, **kwargs: P.kwargs) -> Instruction[R]: ...
    def bind(self, /, *args: Any, **kwargs: Any) -> Instruction[Any]:
        """Make a call of the action a value, whose arguments and result an editor can check.

        Leave out the `Context`. For the editor to know that, make it the function's first parameter.

        Args:
            *args: Arguments by position.
            **kwargs: Arguments by name.

        Returns:
            An `Instruction`, for `run`, `submit`, `enqueue`, a chain or a workflow. They validate the arguments.

        Raises:
            InvalidInputError: There are too many arguments by position, or one is given twice.
        """
        return Instruction(self, self._spec.signature.by_name(args, kwargs) if args else kwargs)

    def schema(self) -> dict[str, Any]:
        """Describe the action in the form in which language models take a tool.

        Returns:
            A dict with "name", "description" and "parameters", which is the JSON Schema of the params.

        Raises:
            ConfigurationError: The type of a parameter has no JSON Schema.
        """
        return {"name": self.name, "description": self.description, "parameters": self._spec.signature.json_schema()}

    @overload
    def on_error(self, handler: F, /) -> F: ...
    @overload
    def on_error(self, /, **options: Unpack[CallOptions]) -> Callable[[F], F]: ...
    def on_error(self, handler: Any = None, /, **options: Any) -> Any:
        """Register a function that cleans up after each attempt that started and did not succeed.

        Use this as a decorator, bare or with options. The handler also runs after a timeout, a crash or a cancel. If it
        fails, the action is not retried, the error's `details["compensated"]` is False, and
        `details["compensation_error"]` says why.

        Args:
            handler: A function of `(params, error)`, which may also take a `Context`. `params` holds the validated
                values that were passed, without the action's own defaults.
            **options: The options of `action`, for the handler. `timeout` defaults to 5 seconds, and `retries` to 0.

        Returns:
            The handler unchanged, or a decorator if no handler was given.

        Raises:
            ConfigurationError: An option is wrong, or the handler does not take two values.
        """
        return self._register("on_error", handler, {"timeout": 5.0, "retries": 0, **settings.checked(options)})

    @overload
    def undo(self, handler: F, /) -> F: ...
    @overload
    def undo(self, /, **options: Unpack[CallOptions]) -> Callable[[F], F]: ...
    def undo(self, handler: Any = None, /, **options: Any) -> Any:
        """Register a function that reverses a successful call when a saga unwinds.

        Use this as a decorator, bare or with options.

        Args:
            handler: A function of `(params, result)`, which may also take a `Context`.
            **options: The options of `action`, for the handler.

        Returns:
            The handler unchanged, or a decorator if no handler was given.

        Raises:
            ConfigurationError: An option is wrong, or the handler does not take two values.
        """
        return self._register("undo", handler, settings.checked(options))

    def _register(self, slot: str, handler: Any, options: Options) -> Any:
        def register(function: F) -> F:
            setattr(
                self._spec,
                slot,
                Handler(function._spec.function if isinstance(function, Action) else function, options),
            )
            return function

        return register if handler is None else register(handler)

    def __tutela_address__(self) -> tuple[str, str]:
        return self.__module__, getattr(self, "__qualname__", "")


class Handler(Action[..., Any]):
    """An `on_error` or `undo` function. It takes its two values by position, and they are not validated."""

    _validated = False

    def __init__(self, function: Callable[..., Any], options: Options) -> None:
        super().__init__(function, options)
        if len(self._spec.signature.names) < 2:
            raise ConfigurationError(
                f"handler {self.name!r} must take two values: the params, then the error or result"
            )

    def arguments(self, params: dict[str, Any], second: object) -> dict[str, Any]:
        """Return the keyword arguments for a call of the handler. `second` is the error or the result."""
        return dict(zip(self._spec.signature.names, (params, second), strict=False))


class Instruction(Directive, Generic[R_co]):
    """A call as a value: a target for `run`, a step of a chain, or work for an agent's turn.

    The params, context and options given to `run` override the instruction's own. In a chain, the instruction's own
    win, for its step only. Each argument becomes an attribute of the same name. `Action.bind` makes a typed one.

    Args:
        action: An action, a plain function, another `Instruction`, a `Chain` or a workflow.
        params: The target's parameters, as a mapping, key-value pairs or a pydantic model.
        context: Values for `Context.values`, in any of the same forms.
        **options: The same options as for `run`.

    Raises:
        ConfigurationError: The target or an option is wrong, or the nesting is more than 100 levels deep.
        InvalidInputError: `params` or `context` has none of the accepted forms.
    """

    def __init__(
        self, action: Target, params: Params = None, context: Params = None, **options: Unpack[CallOptions]
    ) -> None:
        self.action = as_target(action)
        self._levels: int = checks.nesting("an instruction", getattr(self.action, "_levels", 0) + 1)
        self.params = dict(as_mapping("params", params))
        self.context = dict(as_mapping("context", context))
        self.options = settings.checked(options)

    @property
    def name(self) -> str:
        """The name of the action."""
        return self.action.name

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Instruction) and vars(self) == vars(other)

    def __repr__(self) -> str:
        return f"Instruction({self.name}, params={list(self.params)})"


class Chain:
    """Actions that run in order, with each output merged into the params of those that follow.

    Each step returns a mapping, a model or None, and gets only the params that it names. The chain's result is the
    merged dict. Timeouts and retries apply to each step, and a deadline to the whole chain. The first failure ends it.

    Args:
        steps: Actions, plain functions, instructions, chains or workflows.
        interrupt_check: A function of no arguments that is called before each step. A true result ends the chain with
            `ChainInterruptedError`.

    Attributes:
        name: The chain's name in messages, which is "chain".

    Raises:
        ConfigurationError: A step or `interrupt_check` is wrong, or the nesting is more than 100 levels deep.
    """

    name = "chain"

    def __init__(self, steps: Iterable[Target], interrupt_check: Callable[[], object] | None = None) -> None:
        self.steps = tuple(as_target(step) for step in checks.several("a chain's steps", steps))
        below = max((getattr(step, "_levels", 0) for step in self.steps), default=0)
        self._levels: int = checks.nesting("a chain", below + 1)
        self.interrupt_check = None if interrupt_check is None else checks.function("interrupt_check", interrupt_check)

    def __repr__(self) -> str:
        return f"Chain([{', '.join(step.name for step in self.steps)}])"


class WorkflowTarget:
    """The base class of workflows. It lets this layer recognise a target that a higher layer runs."""

    name: str


class Returning(Generic[R_co]):
    """A further base of the workflows that declare a result, which tells a type checker its type."""


Target: TypeAlias = Callable[..., Any] | Instruction | Chain | WorkflowTarget
Runnable: TypeAlias = Action[..., Any] | Instruction | Chain | WorkflowTarget


def as_target(target: Target) -> Runnable:
    """Return the target, with a plain callable wrapped in an action."""
    return target if isinstance(target, (Action, Instruction, Chain, WorkflowTarget)) else as_action(target)


def as_mapping(what: str, given: Params) -> dict[str, Any]:
    """Return params or a context as a dict, or raise `InvalidInputError`. A dict is returned without copying."""
    if type(given) is dict:
        return given
    if given is None:
        return {}
    if is_model(given):
        return fields_of(given)
    if isinstance(given, Mapping) or not isinstance(given, str | bytes):
        try:
            return dict(given)
        except (TypeError, ValueError):
            pass
    raise InvalidInputError(f"{what} must be a mapping, key-value pairs or a pydantic model, got {brief(given)}")


def as_action(function: Any) -> Action[..., Any]:
    """Return an action for a callable. It is cached if the callable is hashable, because schemas are slow to build."""
    if isinstance(function, Action):
        return function
    try:
        hash(function)
    except TypeError:
        return Action(function, {})
    return _cached_action(function)


@functools.lru_cache(maxsize=256)
def _cached_action(function: Callable[..., Any]) -> Action[..., Any]:
    return Action(function, {})
