"""Functions that word error messages, and that make users' text safe to print."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable

_CONTROLS = "\x00-\x08\x0b-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff"
_UNSAFE_IN_TEXT = re.compile(f"[{_CONTROLS}]")
_UNSAFE_IN_LINE = re.compile(f"[\t\n{_CONTROLS}]")


def printable(text: str, *, multiline: bool = False) -> str:
    """Escape the characters that a terminal would act on, or that an encoder would refuse."""
    unsafe = _UNSAFE_IN_TEXT if multiline else _UNSAFE_IN_LINE
    return unsafe.sub(lambda found: ascii(found.group())[1:-1], text)


def shorten(text: str, limit: int = 200) -> str:
    """Cut text to at most `limit` characters, ending it with "..." if it was cut."""
    return text if len(text) <= limit else text[: limit - 3] + "..."


def brief(value: object) -> str:
    """Describe a value for an error message. Only a short scalar is quoted, so that no payload is repeated."""
    if value is None or isinstance(value, bool | float) or (isinstance(value, int) and abs(value) < 10**30):
        return repr(value)
    if isinstance(value, str):
        return repr(value) if len(value) <= 60 else f"a str of {len(value)} characters"
    if isinstance(value, type):
        return f"the class {value.__name__}"
    return f"a value of type {type(value).__name__}"


def summary(error: BaseException) -> str:
    """Return an exception's type and message, even if its `__str__` is broken."""
    try:
        message = str(error)
    except Exception:
        message = "(its message cannot be printed)"
    return f"{type(error).__name__}: {shorten(message, 2000)}" if message else type(error).__name__


def suggestion(name: object, known: Iterable[str]) -> str:
    """Return "; did you mean ...?" with the known name nearest to `name`, or "" if none is close."""
    nearest = difflib.get_close_matches(str(name)[:200], list(known), n=1)
    return f"; did you mean {nearest[0]!r}?" if nearest else ""


def listing(names: Iterable[str], limit: int = 20) -> str:
    """Quote up to `limit` names for a message, and say how many more there are."""
    quoted = [repr(name) for name in names]
    more = f" and {len(quoted) - limit} more" if len(quoted) > limit else ""
    return ", ".join(quoted[:limit]) + more if quoted else "none"
