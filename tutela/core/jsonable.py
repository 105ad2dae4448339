"""Any value as strict JSON data, for output that must not fail."""

from __future__ import annotations

import base64
import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel
from pydantic_core import to_jsonable_python

_MAX_DEPTH = 200


def jsonable(value: Any, depth: int = 0) -> Any:
    """Lossy by design: bytes become base64, and what JSON has no form for becomes text."""
    if value is None or type(value) in (str, int, bool):
        return value
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else str(value)
    if depth > _MAX_DEPTH:
        return "..."
    if isinstance(value, BaseModel):
        value = value.model_dump(warnings=False)
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {str(jsonable(key, depth + 1)): jsonable(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        return [jsonable(item, depth + 1) for item in value]
    if isinstance(value, bytes | bytearray):
        return base64.b64encode(value).decode()
    if isinstance(value, BaseException) and hasattr(value, "to_dict"):
        return value.to_dict()
    try:
        return to_jsonable_python(value)
    except ValueError:
        return str(value)
