"""Carries an exception through a step's stored error, and decides whether a model request is worth another attempt.

Pydantic AI and its users catch exceptions by class, as when one model falls back on another. So the class and its
attributes are stored as plain data, and the exception is rebuilt from them on the first run and on replay alike.
"""

from __future__ import annotations

import math
import traceback
from collections.abc import Collection, Mapping
from typing import Any

from pydantic_ai.durable_exec import is_non_retryable, model_error_retry_after
from pydantic_ai.exceptions import ModelHTTPError, ModelQuotaExceededError, ModelRequestRejectedError

from tutela.ai.api_keys import masked
from tutela.core.errors import ActionError, TutelaError
from tutela.core.jsonable import jsonable
from tutela.core.text import shorten

_RAISED = "raised"
"""The key, in an error's details, of the exception's description."""
_TRANSIENT_STATUSES = (408, 409, 425, 429)
_KEPT_HEADERS = ("retry-after", "retry-after-ms", "x-should-retry", "x-request-id", "request-id")
"""The response headers that are stored. The others may hold cookies."""
_MAX_TEXT = 20_000


def is_transient(error: BaseException) -> bool:
    """Return True if a model request that failed with this error may succeed when it is sent again."""
    if isinstance(error, BaseExceptionGroup):
        return any(map(is_transient, error.exceptions))
    if is_non_retryable(error) or isinstance(error, ModelRequestRejectedError | ModelQuotaExceededError):
        return False
    if isinstance(error, ModelHTTPError):
        return error.status_code >= 500 or error.status_code in _TRANSIENT_STATUSES
    return True


def as_step_error(step: str, raised: Exception, keys: Collection[str], *, retry: bool) -> ActionError:
    """Return the error that a step stores for an exception. It has none of the keys, and no cause, which could."""
    name, where = type(raised).__name__, "".join(traceback.format_tb(raised.__traceback__))
    message = shorten(masked(f"step {step!r} raised {name}: {raised}", keys), _MAX_TEXT)
    details = {"exception": name, "traceback": where[-_MAX_TEXT:], _RAISED: _described(raised)}
    wait = model_error_retry_after(raised, maximum=math.inf) if retry else None
    return ActionError(message, masked(details, keys), retry=retry, retry_after=wait)


def original_of(error: TutelaError) -> Exception | None:
    """Rebuild the exception that `as_step_error` described. Return None if there is none, or its class is gone."""
    described = error.details.get(_RAISED)
    return _rebuilt(described) if isinstance(described, Mapping) else None


def _described(raised: BaseException) -> dict[str, Any]:
    attributes = {name: value for name, value in vars(raised).items() if not name.startswith("_")}
    if isinstance(raised, ModelHTTPError) and raised.headers is not None:
        attributes["headers"] = {name: value for name, value in raised.headers.items() if name in _KEPT_HEADERS}
    described = {"class": _name_of(type(raised)), "attributes": jsonable(attributes)}
    if isinstance(raised, BaseExceptionGroup):
        return {**described, "args": [raised.message], "members": [_described(each) for each in raised.exceptions]}
    return {**described, "args": jsonable(raised.args)}


def _rebuilt(described: Mapping[str, Any]) -> Exception | None:
    """The data comes from a store, so this imports nothing and calls no `__init__` that the data names."""
    if (kind := _class_named(described["class"])) is None:
        return None
    args = list(described["args"])
    if "members" in described:
        args.append([_rebuilt(each) for each in described["members"]])
    try:
        raised = kind.__new__(kind, *args)
        raised.args = tuple(args)
        vars(raised).update(described["attributes"])
        str(raised)
    except Exception:  # The class needs more than plain data.
        return None
    return raised


def _name_of(kind: type) -> str:
    """Name a class with its bases, because Pydantic AI gives an HTTP error's class the name of its category."""
    return f"{kind.__module__}.{kind.__qualname__}({', '.join(base.__name__ for base in kind.__bases__)})"


def _class_named(name: str) -> type[Exception] | None:
    unvisited = [Exception]
    while unvisited:
        if _name_of(kind := unvisited.pop()) == name:
            return kind
        unvisited += type.__subclasses__(kind)
    return None
