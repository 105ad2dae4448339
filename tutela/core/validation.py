"""Conversion of pydantic's validation errors to Tutela's errors."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import TypeVar

from pydantic_core import ValidationError

from tutela.core.errors import TutelaError
from tutela.core.text import brief, shorten, summary

E = TypeVar("E", bound=TutelaError)

_SECRET_NAME = re.compile(
    r"pass|pwd|token|secret|key|auth|credential|cookie|session|bearer|jwt|dsn|url|uri|pin\b|card", re.IGNORECASE
)
_FIELDS_IN_MESSAGE, _FIELDS_IN_DETAILS = 5, 100


def invalid(kind: type[E], what: str, error: Exception, root: str = "value", secret: Collection[str] = ()) -> E:
    """Build an error of class `kind` whose `details["fields"]` maps each bad field to its reason.

    The error repeats no long value and no URL, and no value of a field that is listed in `secret` or whose name
    suggests a secret. `root` names the field when the whole value is at fault.
    """
    if not isinstance(error, ValidationError):
        failure = kind(f"{what}: a validator raised {summary(error)}", {"fields": {}})
        failure.__cause__ = error
        return failure
    fields: dict[str, str] = {}
    for problem in error.errors(include_url=False, include_context=False)[:_FIELDS_IN_DETAILS]:
        path = shorten(".".join(map(str, problem["loc"]))) or root
        reason = shorten(problem["msg"])
        if problem["type"] != "missing":
            arrived = problem["input"]
            hidden = (
                _SECRET_NAME.search(path)
                or path.partition(".")[0] in secret
                or (isinstance(arrived, str) and "://" in arrived)
            )
            reason += f", got {f'a value of type {type(arrived).__name__}' if hidden else brief(arrived)}"
        fields.setdefault(path, reason)
    shown = "; ".join(f"{path}: {reason}" for path, reason in list(fields.items())[:_FIELDS_IN_MESSAGE])
    more = f"; and {len(fields) - _FIELDS_IN_MESSAGE} more" if len(fields) > _FIELDS_IN_MESSAGE else ""
    return kind(f"{what}: {shown}{more}", {"fields": fields})
