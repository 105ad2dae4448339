"""A function with its schemas, its settings and its compensations."""

from __future__ import annotations

import functools
import inspect
import weakref
from collections.abc import Callable
from typing import Any, Generic, ParamSpec, TypeVar, Unpack, overload

from tutela.core.checks import bad_option, identifier
from tutela.core.errors import ConfigurationError
from tutela.exec import options as settings
from tutela.exec.context import ActionInfo
from tutela.exec.options import CallOptions, Options, Settings
from tutela.exec.signature import Signature
from tutela.process.pickling import PickledByName

P = ParamSpec("P")
R = TypeVar("R")
F = TypeVar("F", bound=Callable[..., Any])

DEFINED: weakref.WeakValueDictionary[str, Action[..., Any]] = weakref.WeakValueDictionary()
"""The latest `@action` of each name, for a stored task to find."""


class ActionSpec:
    """What the pipeline knows about an action. `Action` is the public object that holds it."""

    _cached_settings: tuple[Settings, Settings] | None

    def __init__(
        self, name: str, description: str, function: Callable[..., Any], options: Options, validated: bool
    ) -> None:
        self.name = name
        self.info = ActionInfo(name, description)
        self.function = function
        self.options = options
        self.validated = validated
        self.on_error: Handler | None = None
        self.undo: Handler | None = None
        self._reset_caches()

    @functools.cached_property
    def signature(self) -> Signature:
        return Signature(self.name, self.function, validated=self.validated)

    def settings(self, defaults: Settings, call: Options) -> Settings:
        """Return the settings of one call: its own options, else the action's, else the instance's defaults."""
        if call:
            return Settings(**{**self.settings(defaults, {})._asdict(), **call})
        if (cached := self._cached_settings) is None or cached[0] is not defaults:
            cached = self._cached_settings = defaults, defaults._replace(**self.options)
        return cached[1]

    def _reset_caches(self) -> None:
        self.quick = False
        """Whether the last attempt ended so soon that several are worth sending to one worker together."""
        self.definition: bytes | None = None
        self._cached_settings = None

    def __getstate__(self) -> dict[str, Any]:
        caches = ("signature", "definition", "_cached_settings", "quick")
        return {name: value for name, value in vars(self).items() if name not in caches}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._reset_caches()


class Action(PickledByName, Generic[P, R]):
    """Made by `@action`. Calling it is a plain call; `tutela.run` takes it through the pipeline."""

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
        self._spec = ActionSpec(self.name, self.description, function, options, self._validated)
        self._has_field_defaults = bool(
            self._spec.signature.field_defaults
        )  # also reports a mistake where it is written
        if inspect.isfunction(function) and self._spec.signature.names[:1] == ["self"]:
            raise ConfigurationError(
                f"action {self.name!r} is a method with no object; pass a bound method, as in action(obj.{self.name})"
            )

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        if self._has_field_defaults:
            kwargs.update(self._spec.signature.missing_defaults(args, kwargs))
        return self._spec.function(*args, **kwargs)  # type: ignore[no-any-return]

    def __repr__(self) -> str:
        return f"<action {self.name!r}>"

    def schema(self) -> dict[str, Any]:
        """The name, description and JSON Schema of the parameters, as language models take a tool."""
        return {"name": self.name, "description": self.description, "parameters": self._spec.signature.json_schema()}

    @overload
    def on_error(self, handler: F, /) -> F: ...
    @overload
    def on_error(self, /, **options: Unpack[CallOptions]) -> Callable[[F], F]: ...
    def on_error(self, handler: Any = None, /, **options: Any) -> Any:
        """Register `handler(params, error)` to clean up after each attempt that started and did not succeed."""
        return self._register("on_error", handler, {"timeout": 5.0, "retries": 0, **settings.checked(options)})

    @overload
    def undo(self, handler: F, /) -> F: ...
    @overload
    def undo(self, /, **options: Unpack[CallOptions]) -> Callable[[F], F]: ...
    def undo(self, handler: Any = None, /, **options: Any) -> Any:
        """Register `handler(params, result)` to reverse a call that succeeded, when a saga unwinds."""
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
    """An `on_error` or `undo` function. It takes its two values by position, unvalidated."""

    _validated = False

    def __init__(self, function: Callable[..., Any], options: Options) -> None:
        super().__init__(function, options)
        if len(self._spec.signature.names) < 2:
            raise ConfigurationError(
                f"handler {self.name!r} must take two values: the params, then the error or result"
            )

    def arguments(self, params: dict[str, Any], second: object) -> dict[str, Any]:
        return dict(zip(self._spec.signature.names, (params, second), strict=False))


@overload
def action(function: Callable[P, R], /) -> Action[P, R]: ...
@overload
def action(
    *, name: str | None = None, description: str | None = None, **options: Unpack[CallOptions]
) -> Callable[[Callable[P, R]], Action[P, R]]: ...
def action(function: Any = None, /, *, name: str | None = None, description: str | None = None, **options: Any) -> Any:
    """Make a function an action. Its signature is the input schema, and its return annotation the output schema."""
    checked = settings.checked(options)

    def define(function: Callable[P, R]) -> Action[P, R]:
        if not isinstance(function, Action):
            return remember(Action(function, checked, name, description))
        options = {**function._spec.options, **checked}
        again: Action[P, R] = Action(
            function._spec.function, options, name or function.name, description or function.description
        )
        again._spec.on_error, again._spec.undo = function._spec.on_error, function._spec.undo
        return remember(again)

    return define if function is None else define(function)


def remember(defined: Action[P, R]) -> Action[P, R]:
    DEFINED[defined.name] = defined
    return defined


def as_action(function: Any) -> Action[..., Any]:
    if isinstance(function, Action):
        return function
    try:
        hash(function)
    except TypeError:
        return Action(function, {})
    return _remembered(function)


@functools.lru_cache(maxsize=256)
def _remembered(function: Callable[..., Any]) -> Action[..., Any]:
    return Action(function, {})
