"""The `action` decorator, and the table of the actions that it has defined."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, Unpack, overload

from tutela.exec import options as settings
from tutela.exec.options import CallOptions
from tutela.exec.targets import Action, Handler, as_action

__all__ = ["DEFINED", "Action", "Handler", "action", "as_action"]

P = ParamSpec("P")
R = TypeVar("R")

DEFINED: weakref.WeakValueDictionary[str, Action[..., Any]] = weakref.WeakValueDictionary()
"""The latest `@action` of each name. A stored task finds its action here after a restart."""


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
