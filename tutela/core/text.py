"""Wording for messages, and users' text made safe to print."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable

_CONTROLS = "\x00-\x08\x0b-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff"
_UNSAFE_IN_TEXT = re.compile(f"[{_CONTROLS}]")
_UNSAFE_IN_LINE = re.compile(f"[\t\n{_CONTROLS}]")


def printable(text: str, *, multiline: bool = False) -> str:
    """Spell out what a terminal would obey or an encoder would refuse."""
    unsafe = _UNSAFE_IN_TEXT if multiline else _UNSAFE_IN_LINE
    return unsafe.sub(lambda found: ascii(found.group())[1:-1], text)


def shorten(text: str, limit: int = 200) -> str:
    return text if len(text) <= limit else text[: limit - 3] + "..."


def brief(value: object) -> str:
    """What arrived, without repeating a payload."""
    if value is None or isinstance(value, bool | float) or (isinstance(value, int) and abs(value) < 10**30):
        return repr(value)
    if isinstance(value, str):
        return repr(value) if len(value) <= 60 else f"a str of {len(value)} characters"
    if isinstance(value, type):
        return f"the class {value.__name__}"
    return f"a value of type {type(value).__name__}"


def summary(error: BaseException) -> str:
    """An exception's type and message, even when its __str__ is broken."""
    try:
        message = str(error)
    except Exception:
        message = "(its message cannot be printed)"
    return f"{type(error).__name__}: {shorten(message, 2000)}" if message else type(error).__name__


def suggestion(name: object, known: Iterable[str]) -> str:
    """The tail of a message about an unknown name."""
    nearest = difflib.get_close_matches(str(name)[:200], list(known), n=1)
    return f"; did you mean {nearest[0]!r}?" if nearest else ""


def listing(names: Iterable[str], limit: int = 20) -> str:
    quoted = [repr(name) for name in names]
    more = f" and {len(quoted) - limit} more" if len(quoted) > limit else ""
    return ", ".join(quoted[:limit]) + more if quoted else "none"
