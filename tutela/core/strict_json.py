"""A JSON parser that follows RFC 8259 and bounds the depth. Python's own parser also accepts NaN and Infinity."""

from __future__ import annotations

import json
import math
from typing import Any

from tutela.core.text import shorten


class TooDeep(ValueError):
    """The document is nested more deeply than allowed."""

    def __init__(self, max_depth: int) -> None:
        super().__init__(f"nested more than {max_depth} levels deep")


class NotFinite(ValueError):
    """A number is NaN or infinite, or too large for a float."""


def parse(source: str | bytes | bytearray, max_depth: int) -> Any:
    """Return the value of a JSON document. Any fault in the document raises `ValueError` or a subclass of it."""
    text = source if isinstance(source, str) else source.decode(json.detect_encoding(source), "surrogatepass")
    try:
        value = DECODER.decode(text)
    except RecursionError:
        raise TooDeep(max_depth) from None
    if text.count("[") + text.count("{") > max_depth and _is_deeper(value, max_depth):
        raise TooDeep(max_depth)
    return value


def _finite(text: str) -> float:
    if not math.isfinite(number := float(text)):
        raise NotFinite(f"{shorten(text, 40)} is not a finite number")
    return number


DECODER = json.JSONDecoder(parse_float=_finite, parse_constant=_finite)


def _is_deeper(value: Any, depth: int) -> bool:
    level = [value]
    for _ in range(depth):
        members = (each.values() if type(each) is dict else each for each in level if type(each) in (dict, list))
        level = [item for each in members for item in each if type(item) in (dict, list)]
    return bool(level)
