"""Checks of the options that users give.

Each check takes the option's name and its value. It returns the value, or raises a `ConfigurationError` that says what
was expected and what arrived.
"""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Callable, Collection, Iterable
from datetime import timedelta
from typing import Any, TypeAlias, TypeVar

from tutela.core.annotations import signature_of
from tutela.core.errors import ConfigurationError
from tutela.core.text import brief, listing, shorten, suggestion

Duration: TypeAlias = float | timedelta
T = TypeVar("T")

MAX_NAME_LENGTH = 1000
MAX_NESTING = 100
"""The most levels that a definition may have. Walking each level uses a few of Python's 1,000 stack frames."""
MAX_SECONDS = 1000 * 365 * 86_400
"""A longer duration counts as unlimited, because its end might not fit in a datetime."""
_NUMBERS = (int, float, numbers.Real)  # Real admits NumPy's numbers. It is last because it is slow to check.
_NOT_IN_NAMES = re.compile("[\x00\ud800-\udfff]")


def bad_option(option: str, expected: str, got: object, hint: str = "") -> ConfigurationError:
    """Build the error for an option that has a wrong value."""
    return ConfigurationError(f"{option} must be {expected}, got {brief(got)}{hint}", {"option": option})


def seconds(option: str, value: object) -> float:
    """Return a duration in seconds. One above `MAX_SECONDS` becomes `math.inf`."""
    amount = value.total_seconds() if isinstance(value, timedelta) else value
    if isinstance(amount, bool) or not isinstance(amount, _NUMBERS) or amount < 0 or amount != amount:
        raise bad_option(option, "seconds or a timedelta, zero or more", amount)
    return float(amount) if amount <= MAX_SECONDS else math.inf


def whole_number(option: str, value: object, minimum: int = 0) -> int:
    """Check for an int, not a bool, that is at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, int) or value < minimum:
        raise bad_option(option, f"a whole number, {minimum} or more", value)
    return value


def nesting(what: str, levels: int, limit: int = MAX_NESTING) -> int:
    """Check that a definition is at most `limit` levels deep."""
    if levels > limit:
        raise ConfigurationError(f"{shorten(what)} would be nested more than {limit} levels deep")
    return levels


def one_of(option: str, value: T, allowed: Collection[str]) -> T:
    """Check for one of the `allowed` strings. The error suggests the nearest one."""
    if not isinstance(value, str) or value not in allowed:
        raise bad_option(option, f"one of {listing(allowed)}", value, suggestion(value, allowed))
    return value


def function(option: str, value: T) -> T:
    """Check for a callable."""
    if not callable(value):
        raise bad_option(option, "a function", value)
    return value


def identifier(option: str, value: Any) -> str:
    """Check for text that can be a key in a database, and can appear in a log line or a URL."""
    if not isinstance(value, str) or not 0 < len(value) <= MAX_NAME_LENGTH:
        raise bad_option(option, f"text of 1 to {MAX_NAME_LENGTH} characters", value)
    if _NOT_IN_NAMES.search(value):
        raise bad_option(option, "text without NUL or lone surrogates", value)
    if not value.isascii() and len(value.encode()) > MAX_NAME_LENGTH:  # PostgreSQL limits keys in bytes.
        raise bad_option(option, f"text of at most {MAX_NAME_LENGTH} bytes in UTF-8", value)
    return value


def path_segment(option: str, value: Any) -> str:
    """Check for an identifier that can be one segment of an actor's path."""
    if "/" in identifier(option, value):
        raise bad_option(option, "a name without '/'", value)
    return str(value)


def flag(option: str, value: object) -> bool:
    """Check for True or False."""
    if not isinstance(value, bool):
        raise bad_option(option, "True or False", value)
    return value


def several(option: str, value: Iterable[T]) -> list[T]:
    """Return the items of an iterable as a list. A string is refused, because it would be split into characters."""
    if isinstance(value, str) or not isinstance(value, Iterable):
        raise bad_option(option, "a list", value)
    return list(value)


def known_options(given: Iterable[str], known: Collection[str]) -> None:
    """Raise `ConfigurationError` for the first of the `given` names that is not `known`."""
    for name in given:
        if name not in known:
            raise ConfigurationError(f"there is no option {name!r}{suggestion(name, known)}", {"option": name})


def one_or_two(option: str, first: str, second: str, value: Any) -> Callable[[Any, Any], Any]:
    """Adapt a user's function of one or two parameters, so that it can always be called with two arguments.

    `first` and `second` name the parameters in the error message.
    """
    function(option, value)
    for count in (1, 2):
        try:
            signature_of(value).bind(*range(count))
        except TypeError:
            continue
        except ValueError:  # Some built-in functions have no signature to inspect.
            pass
        return value if count == 2 else lambda one, _: value(one)
    raise bad_option(option, f"a function of ({first}) or ({first}, {second})", value)


def module_name(what: str, value: object) -> str:
    """Check for a dotted module name."""
    if not isinstance(value, str) or not all(part.isidentifier() for part in value.split(".")):
        raise bad_option(what, "a module's name", value)
    return value
