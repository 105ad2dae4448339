"""Parses Debian's cron dialect into plain lists of values, which croniter cannot misread. Nothing here does I/O."""

from __future__ import annotations

import functools
import re
from typing import NamedTuple

from tutela.core.errors import ConfigurationError
from tutela.core.text import listing, shorten

ALIASES = {
    "@yearly": "0 0 1 1 *",
    "@annually": "0 0 1 1 *",
    "@monthly": "0 0 1 * *",
    "@weekly": "0 0 * * 0",
    "@daily": "0 0 * * *",
    "@midnight": "0 0 * * *",
    "@hourly": "0 * * * *",
}
MAX_LENGTH = 1000

_LONGEST_MONTHS = (31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)
_ITEM = re.compile(r"(?:\*|(\w+)(?:-(\w+))?)(?:/(\d+))?", re.ASCII)


class _Field(NamedTuple):
    """One cron field: its range, and the names that may stand for its values."""

    name: str
    low: int
    high: int
    words: tuple[str, ...] = ()


_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DAY = _Field("day of month", 1, 31)
_WEEKDAY = _Field("day of week", 0, 6, ("sun", "mon", "tue", "wed", "thu", "fri", "sat"))
_FIELDS = (_Field("minute", 0, 59), _Field("hour", 0, 23), _DAY, _Field("month", 1, 12, _MONTHS), _WEEKDAY)


class Calendar(NamedTuple):
    """A parsed cron expression."""

    alternatives: tuple[str, ...]
    """Expressions for croniter. A wall time matches if it matches every field of any one of them."""
    follows_real_time: bool
    """Whether the minute or hour begins with `*`. Such a job skips a skipped hour, and ticks in a repeated one."""


class _FieldError(Exception):
    """A field is not valid. `parse` adds the field's name and the expression to the message."""


@functools.lru_cache(maxsize=1024)
def parse(expression: str) -> Calendar:
    """Parse an expression, or raise a `ConfigurationError` that names the bad field.

    If both day fields are restricted, either may match. If one begins with `*`, both must.
    """
    texts = _five_fields(expression)
    values = []
    for field, text in zip(_FIELDS, texts, strict=True):
        try:
            values.append(_values(field, text))
        except _FieldError as error:
            raise _bad_expression(expression, f"its {field.name} field {error}", field.name) from None
    minutes, hours, days, months, weekdays = (",".join(map(str, sorted(each, key=str))) for each in values)
    date_exists = any(
        day == "l" or int(day) <= _LONGEST_MONTHS[int(month) - 1] for day in values[2] for month in values[3]
    )
    if texts[2].startswith("*") or texts[4].startswith("*"):
        pairs = [(days, weekdays)] if date_exists else []
    else:
        pairs = [(days, "*"), ("*", weekdays)] if date_exists else [("*", weekdays)]
    if not pairs:
        raise _bad_expression(
            expression, "it can never fire, since none of its months has that day of month", _DAY.name
        )
    return Calendar(
        tuple(f"{minutes} {hours} {day} {months} {weekday}" for day, weekday in pairs),
        texts[0].startswith("*") or texts[1].startswith("*"),
    )


def _five_fields(expression: str) -> list[str]:
    if len(expression) > MAX_LENGTH:
        raise _bad_expression(expression, f"it is longer than {MAX_LENGTH} characters")
    text = expression.strip().lower()
    if text.startswith("@") and text not in ALIASES:
        raise _bad_expression(expression, f"the aliases are {listing(ALIASES)}")
    texts = ALIASES.get(text, text).split()
    if len(texts) != len(_FIELDS):
        hint = "; for seconds, use Every" if len(texts) > len(_FIELDS) else ""
        names = ", ".join(field.name for field in _FIELDS)
        raise _bad_expression(expression, f"it has {len(texts)} fields and needs five ({names}){hint}")
    return texts


def _values(field: _Field, text: str) -> set[int | str]:
    """Return the values that a field's text allows. "l" stands for the last day of the month."""
    values: set[int | str] = set()
    for item in text.split(","):
        if item == "l" and field is _DAY:
            values.add("l")
            continue
        if (parts := _ITEM.fullmatch(item)) is None:
            raise _FieldError(f"has {shorten(item, 30)!r}, which is not a value, a range or a step")
        first, last, step = parts.groups()
        if step is not None and not int(step):
            raise _FieldError("has a step of zero")
        start = field.low if first is None else _number(field, first)
        if last is not None:
            end = _number(field, last)
        else:
            end = start if first is not None and step is None else max(start, field.high)
        size = field.high - field.low + 1
        span = range(start, end + 1 + (size if end < start else 0), int(step or 1))
        values.update((value - field.low) % size + field.low for value in span)
    return values


def _number(field: _Field, word: str) -> int:
    if word in field.words:
        return field.low + field.words.index(word)
    high = 7 if field is _WEEKDAY else field.high  # 0 and 7 are both Sunday
    if not word.isdigit() or not field.low <= int(word) <= high:
        names = f" or {field.words[0].upper()} to {field.words[-1].upper()}" if field.words else ""
        raise _FieldError(f"takes {field.low} to {high}{names}, got {shorten(word, 30)!r}")
    return int(word)


def _bad_expression(expression: str, reason: str, field: str = "expression") -> ConfigurationError:
    return ConfigurationError(f"cron expression {shorten(expression, 80)!r} is refused: {reason}", {"field": field})
