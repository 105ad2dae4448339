"""The options of a call. Each comes from the call, else from the definition, else from the instance."""

from __future__ import annotations

import dataclasses
import math
import numbers
import sys
import types
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias, TypedDict, cast

from tutela.core import checks
from tutela.core.checks import Duration
from tutela.core.errors import ConfigurationError, TutelaError
from tutela.core.text import suggestion
from tutela.supervision.backoff import Backoff

Options: TypeAlias = Mapping[str, Any]
"""Options that have been checked. One that was not given is absent."""


class CallOptions(TypedDict, total=False):
    """The keyword options that users give, for type checkers. `action` explains each. None means "not given"."""

    timeout: Duration | None
    deadline: Duration | None
    retries: int | None
    backoff: Duration | Backoff | None
    retry_if: Callable[[TutelaError], object] | None
    grace: Duration | None
    memory_limit: float | None
    compensate: bool | None


class Settings(NamedTuple):
    """The value of every option for one call, with the defaults filled in. Durations are in seconds."""

    timeout: float
    retries: float
    backoff: Backoff
    deadline: float = math.inf
    retry_if: Callable[[TutelaError], object] | None = None
    grace: float = 0
    compensate: bool = True
    memory_limit: float = math.inf
    inline: bool = False
    """Whether the instance runs every action in the host, which makes `timeout` 0 whatever the options say."""


def retry_count(option: str, value: object) -> float:
    """Check for a whole number of retries, or `math.inf`."""
    return math.inf if value == math.inf else checks.whole_number(option, value)


def retry_backoff(option: str, value: object) -> Backoff:
    """Return a `Backoff`. A duration is taken as its first wait."""
    return value if isinstance(value, Backoff) else Backoff(checks.seconds(option, value))


def byte_limit(option: str, value: object) -> float:
    """Return a limit in whole bytes, or `math.inf` for no limit."""
    if value is None:
        return math.inf
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not value >= 1:  # type: ignore[operator]
        raise checks.bad_option(option, "a number of bytes, such as 500 * 2**20", value)
    return math.inf if value >= 2**63 else int(value)  # type: ignore[operator,call-overload]


_CHECKS: dict[str, Callable[[str, Any], object]] = {
    "timeout": checks.seconds,
    "deadline": checks.seconds,
    "retries": retry_count,
    "backoff": retry_backoff,
    "retry_if": checks.function,
    "grace": checks.seconds,
    "memory_limit": byte_limit,
    "compensate": checks.flag,
}


def checked(given: Mapping[str, Any]) -> Options:
    """Check users' options, and drop those that are None. A wrong name or value raises `ConfigurationError`."""
    for name in given:
        if name not in _CHECKS:
            hint = (
                suggestion(name, ["retries"] if name == "retry" else _CHECKS)
                or "; an action's parameters go in the params mapping"
            )
            raise ConfigurationError(f"there is no option {name!r}{hint}", {"option": name})
    return {name: _CHECKS[name](name, value) for name, value in given.items() if value is not None}


class NamedFunction(NamedTuple):
    """A stored `retry_if`. It is looked up at each use, so a record can be read whether or not the function exists."""

    module: str
    name: str

    def find(self) -> types.FunctionType | None:
        """Return the function. The names come from a store, so this imports nothing and finds only plain functions."""
        found: object = sys.modules.get(self.module)
        for part in self.name.split("."):
            found = getattr(found, part, None)
        is_named_so = isinstance(found, types.FunctionType) and _name_of(found) == self
        return cast("types.FunctionType", found) if is_named_so else None

    def __call__(self, error: TutelaError) -> object:
        if (function := self.find()) is None:
            raise ConfigurationError(f"the stored retry_if, {self.module}.{self.name}, is not in this program")
        return function(error)


def _name_of(function: types.FunctionType) -> NamedFunction:
    return NamedFunction(function.__module__, function.__qualname__)


def _by_name(function: object) -> NamedFunction | None:
    """Return the name under which a `retry_if` can be found again, or None if there is none."""
    if not isinstance(function, types.FunctionType):
        return function if isinstance(function, NamedFunction) else None
    found = (named := _name_of(function)).find()
    is_copy = found is not None and found.__code__ == function.__code__ and not function.__closure__  # from a worker
    return named if found is function or is_copy else None


def check_storable(options: Options, what: str) -> None:
    """Raise ConfigurationError if `write_options` would leave code in the options of `what`."""
    if "retry_if" in options and _by_name(options["retry_if"]) is None:
        raise ConfigurationError(
            f"{what} cannot be stored: its retry_if has no name to be found by. Define it with `def` at the top of a "
            "module, or put it on the action's definition",
            {"option": "retry_if"},
        )


def write_options(options: Options) -> dict[str, Any]:
    """Convert options to the form in which they are stored."""
    data = {name: dataclasses.asdict(each) if name == "backoff" else each for name, each in options.items()}
    if "retry_if" in data and (named := _by_name(data["retry_if"])) is not None:
        data["retry_if"] = list(named)
    return data


def read_options(data: Mapping[str, Any]) -> dict[str, Any]:
    """Convert stored options back, reversing `write_options`."""
    options = {name: Backoff(**each) if name == "backoff" else each for name, each in data.items()}
    if isinstance(named := data.get("retry_if"), list):
        options["retry_if"] = NamedFunction(*named)
    return options
