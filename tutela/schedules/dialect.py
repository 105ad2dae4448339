"""Debian's cron dialect, spelled out as plain lists that croniter cannot misread. Nothing here does I/O."""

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
    name: str
    low: int
    high: int
    words: tuple[str, ...] = ()


_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DAY = _Field("day of month", 1, 31)
_WEEKDAY = _Field("day of week", 0, 6, ("sun", "mon", "tue", "wed", "thu", "fri", "sat"))
_FIELDS = (_Field("minute", 0, 59), _Field("hour", 0, 23), _DAY, _Field("month", 1, 12, _MONTHS), _WEEKDAY)


class Calendar(NamedTuple):
    alternatives: tuple[str, ...]
    """A wall time matches if it matches every field of any one of these."""
    follows_real_time: bool
    """The minute or the hour begins with `*`, so a change of the clocks neither adds nor saves a tick."""


class _Mistake(Exception):
    pass


@functools.lru_cache(maxsize=1024)
def parse(expression: str) -> Calendar:
    texts = _five_fields(expression)
    values = []
    for field, text in zip(_FIELDS, texts, strict=True):
        try:
            values.append(_values(field, text))
        except _Mistake as mistake:
            raise _refusal(expression, f"its {field.name} field {mistake}", field.name) from None
    minutes, hours, days, months, weekdays = (",".join(map(str, sorted(each, key=str))) for each in values)
    date_exists = any(
        day == "l" or int(day) <= _LONGEST_MONTHS[int(month) - 1] for day in values[2] for month in values[3]
    )
    if texts[2].startswith("*") or texts[4].startswith("*"):
        pairs = [(days, weekdays)] * date_exists
    else:
        pairs = [(days, "*")] * date_exists + [("*", weekdays)]
    if not pairs:
        raise _refusal(expression, "it can never fire, since none of its months has that day of month", _DAY.name)
    return Calendar(
        tuple(f"{minutes} {hours} {day} {months} {weekday}" for day, weekday in pairs),
        texts[0].startswith("*") or texts[1].startswith("*"),
    )


def _five_fields(expression: str) -> list[str]:
    if len(expression) > MAX_LENGTH:
        raise _refusal(expression, f"it is longer than {MAX_LENGTH} characters")
    text = expression.strip().lower()
    if text.startswith("@") and text not in ALIASES:
        raise _refusal(expression, f"the aliases are {listing(ALIASES)}")
    texts = ALIASES.get(text, text).split()
    if len(texts) != len(_FIELDS):
        hint = "; for seconds, use Every" if len(texts) > len(_FIELDS) else ""
        names = ", ".join(field.name for field in _FIELDS)
        raise _refusal(expression, f"it has {len(texts)} fields and needs five ({names}){hint}")
    return texts


def _values(field: _Field, text: str) -> set[int | str]:
    values: set[int | str] = set()
    for item in text.split(","):
        if item == "l" and field is _DAY:
            values.add("l")
            continue
        if (parts := _ITEM.fullmatch(item)) is None:
            raise _Mistake(f"has {shorten(item, 30)!r}, which is not a value, a range or a step")
        first, last, step = parts.groups()
        if step is not None and not int(step):
            raise _Mistake("has a step of zero")
        start = field.low if first is None else _number(field, first)
        if last is not None:
            end = _number(field, last)
        else:
            end = start if first is not None and step is None else max(start, field.high)
        size = field.high - field.low + 1
        stretch = range(start, end + 1 + (size if end < start else 0), int(step or 1))
        values.update((value - field.low) % size + field.low for value in stretch)
    return values


def _number(field: _Field, word: str) -> int:
    if word in field.words:
        return field.low + field.words.index(word)
    high = 7 if field is _WEEKDAY else field.high  # 0 and 7 are both Sunday
    if not word.isdigit() or not field.low <= int(word) <= high:
        names = f" or {field.words[0].upper()} to {field.words[-1].upper()}" if field.words else ""
        raise _Mistake(f"takes {field.low} to {high}{names}, got {shorten(word, 30)!r}")
    return int(word)


def _refusal(expression: str, reason: str, field: str = "expression") -> ConfigurationError:
    return ConfigurationError(f"cron expression {shorten(expression, 80)!r} is refused: {reason}", {"field": field})
