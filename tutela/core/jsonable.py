"""Conversion of any value to strict JSON data, for output that must not fail."""

from __future__ import annotations

import base64
import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any

from pydantic_core import to_jsonable_python

from tutela.core.secrets import MASK, is_secret
from tutela.core.values import is_model

_MAX_DEPTH = 200
_MAX_INT_BITS = 14_000  # Python refuses to write more than 4,300 decimal digits


def jsonable(value: Any, depth: int = 0) -> Any:
    """Return the value as data that `json.dumps` accepts, losing information where it must.

    Bytes become base64, and other values that JSON has no form for become text. A cycle, or a part that is nested too
    deeply, becomes "...". A `depth` above 0 counts as levels already used, so the cut comes sooner.
    """
    return _convert(value, depth, set())


def _convert(value: Any, depth: int, enclosing: set[int]) -> Any:
    if value is None or type(value) in (str, bool):
        return value
    if type(value) is int:
        return value if value.bit_length() <= _MAX_INT_BITS else hex(value)
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else str(value)
    if depth > _MAX_DEPTH or id(value) in enclosing:
        return "..."
    enclosing.add(id(value))
    try:
        return _convert_object(value, depth + 1, enclosing)
    except Exception:  # The value's serializer or its __str__ is broken.
        return f"<{type(value).__name__}>"
    finally:
        enclosing.remove(id(value))


def _convert_object(value: Any, depth: int, enclosing: set[int]) -> Any:
    if is_model(value):
        return _convert(value.model_dump(warnings=False), depth - 1, enclosing)
    if is_secret(value):
        return MASK
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {str(_convert(key, depth, enclosing)): _convert(item, depth, enclosing) for key, item in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        return [_convert(item, depth, enclosing) for item in value]
    if isinstance(value, bytes | bytearray):
        return base64.b64encode(value).decode()
    if isinstance(value, BaseException) and hasattr(value, "to_dict"):
        return _convert(value.to_dict(), depth, enclosing)
    if type(value).__module__ == "numpy" and hasattr(value, "tolist"):
        return _convert(value.tolist(), depth, enclosing)
    if isinstance(value, Iterator):  # pydantic would consume the iterator.
        return str(value)
    try:
        return to_jsonable_python(value, inf_nan_mode="strings")
    except ValueError:
        return str(value)
