"""Actions: functions with their schemas, their options and their compensation handlers."""

from __future__ import annotations

import contextlib
import functools
import inspect
import os
import threading
import weakref
from collections.abc import Callable, Iterator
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
"""The latest `@action` of each name. A stored task finds its action here after a restart."""

_specs: weakref.WeakSet[ActionSpec] = weakref.WeakSet()
_fakes: list[tuple[Callable[..., Any], Callable[..., Any]]] = []
_specs_lock = threading.RLock()
"""Guards the two above, since any thread may define an action."""


@contextlib.contextmanager
def faked(function: Callable[..., Any], fake: Callable[..., Any]) -> Iterator[None]:
    """Make every action of this function, whenever it was defined, run `fake` in the host."""
    entry = function, fake
    _set_fakes(lambda: [*_fakes, entry])
    try:
        yield
    finally:
        _set_fakes(lambda: [each for each in _fakes if each is not entry])


def _set_fakes(updated: Callable[[], list[tuple[Callable[..., Any], Callable[..., Any]]]]) -> None:
    with _specs_lock:
        _fakes[:] = updated()
        for spec in list(_specs):
            spec.look_up_fake()


def _renew_lock() -> None:
    """A forked child would otherwise inherit a lock that another thread held."""
    global _specs_lock
    _specs_lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


class ActionSpec:
    """What the pipeline knows about an action. `Action` is the public object that holds it."""

    _cached_settings: tuple[Settings, Settings] | None
    _first_signature: Signature | None

    def __init__(
        self, name: str, description: str, function: Callable[..., Any], options: Options, validated: bool
    ) -> None:
        self.name = name
        self.info = ActionInfo(name, description)
        self.function = function
        self.options = options
        self.validated = validated
        self.queue: str | None = None
        """The name of the queue whose action this is."""
        self.on_error: Handler | None = None
        self.undo: Handler | None = None
        self._reset_caches()

    @functools.cached_property
    def signature(self) -> Signature:
        """The action's schemas. They are not pickled, so another process builds them again at first use."""
        first, local_names = self._first_signature, None
        if first is not None:
            if first.resolver.scope.keys().isdisjoint(first.resolver.missing):
                return first
            local_names = first.resolver.local_names
        return Signature(self.name, self.function, validated=self.validated, local_names=local_names)

    def read_signature(self) -> Signature:
        """Read the signature at definition. If it lacks a name that is defined by first use, it is read again then."""
        self._first_signature = Signature(self.name, self.function, validated=self.validated)
        return self._first_signature

    def settings(self, defaults: Settings, call: Options) -> Settings:
        """Return the settings of one call: its own options, else the action's, else the instance's defaults."""
        if call:
            merged = {**self.settings(defaults, {})._asdict(), **call}
            if defaults.inline or self.body is not self.function:
                merged["timeout"] = 0
            return Settings(**merged)
        if (cached := self._cached_settings) is None or cached[0] is not defaults:
            own = defaults._replace(**self.options)
            in_host = defaults.inline or self.body is not self.function
            cached = self._cached_settings = defaults, own._replace(timeout=0) if in_host else own
        return cached[1]

    def look_up_fake(self) -> None:
        """Set `body`, which is what runs in the host: the function, or the fake that a test has put in its place."""
        self.body = next((fake for real, fake in reversed(_fakes) if real == self.function), self.function)
        self._cached_settings = None

    def _reset_caches(self) -> None:
        self.quick = False
        """Whether the last attempt was so short that it pays to send several to one worker together."""
        self.definition: bytes | None = None
        self._first_signature = None
        with _specs_lock:
            _specs.add(self)
            self.look_up_fake()

    def __getstate__(self) -> dict[str, Any]:
        caches = ("signature", "definition", "_cached_settings", "quick", "_first_signature", "body")
        return {name: value for name, value in vars(self).items() if name not in caches}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._reset_caches()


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
        self._spec = ActionSpec(self.name, self.description, function, options, self._validated)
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


@overload
def action(function: Callable[P, R], /) -> Action[P, R]: ...
@overload
def action(
    *, name: str | None = None, description: str | None = None, **options: Unpack[CallOptions]
) -> Callable[[Callable[P, R]], Action[P, R]]: ...
def action(function: Any = None, /, *, name: str | None = None, description: str | None = None, **options: Any) -> Any:
    """Make a function an action. Use this as a decorator, bare or with options.

    The signature is the input schema, and the return annotation is the output schema. pydantic validates both, and a
    value with no annotation passes unchanged. A parameter annotated `Context` is supplied by Tutela.

    Each option comes from the call, else from this definition, else from the instance. Durations are seconds or a
    `timedelta`, and `math.inf` means no limit. The options are:

    - `timeout`: the limit on one attempt, 30 seconds by default. 0 runs the action in the calling process, with no
      limit.
    - `deadline`: the limit on the whole call, including queueing and the waits between attempts. By default there is
      none.
    - `retries`: the number of attempts after the first, 1 by default.
    - `backoff`: the first wait between attempts, 0.25 seconds by default, which doubles up to 30 seconds; or a
      `Backoff`.
    - `retry_if`: a function of the error. A false result rules out a retry.
    - `grace`: how long `finally` blocks may run before the kill, 0 by default.
    - `memory_limit`: the bytes that an attempt's processes may hold. By default there is no limit.
    - `compensate`: whether to run the `on_error` handler, True by default.

    Args:
        function: A plain or `async def` function, a partial, a bound method or a callable object. Given an `Action`,
            the new action starts from its options and handlers.
        name: The action's name. The default is the function's name.
        description: What the action does. The default is the function's docstring.
        **options: Any of the options above.

    Returns:
        The `Action`, or a decorator if no function was given.

    Raises:
        ConfigurationError: An option is wrong, or the function cannot be an action, as when it is a generator, has a
            positional-only parameter or has an annotation that is not a type.
    """
    checked = settings.checked(options)

    def define(function: Callable[P, R]) -> Action[P, R]:
        if not isinstance(function, Action):
            return _record_defined(Action(function, checked, name, description))
        options = {**function._spec.options, **checked}
        redefined: Action[P, R] = Action(
            function._spec.function, options, name or function.name, description or function.description
        )
        redefined._spec.on_error, redefined._spec.undo = function._spec.on_error, function._spec.undo
        return _record_defined(redefined)

    return define if function is None else define(function)


def _record_defined(defined: Action[P, R]) -> Action[P, R]:
    DEFINED[defined.name] = defined
    return defined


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
