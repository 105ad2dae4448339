"""Keeps API keys out of what a step stores. A provider that refuses a key may quote it in its answer."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable, Iterator
from typing import Any

from tutela.ai.models import serving_models
from tutela.core.secrets import MASK

_SHORTEST = 8
"""A shorter key is a placeholder for a local server, and masking it would damage ordinary text."""
_HEADERS = ("authorization", "api-key", "x-api-key", "x-goog-api-key")
_MAX_CAUSES = 8


def known_keys(models: Iterable[object], error: BaseException | None = None) -> list[str]:
    """Return the keys of the environment, of the models' clients and of the request that failed, longest first."""
    found: list[object] = [os.environ.get(name) for name in os.environ if name.endswith("_API_KEY")]
    for each in [each for model in models for each in serving_models(model)]:
        client = getattr(each, "client", None)
        found += [getattr(client, name, None) for name in ("api_key", "auth_token")]
    if error is not None:
        found += _sent_with(error, _MAX_CAUSES)
    return sorted({key for key in found if isinstance(key, str) and len(key) >= _SHORTEST}, key=len, reverse=True)


def masked(data: Any, keys: Collection[str]) -> Any:
    """Return JSON data with a mask in place of each of the keys."""
    if not keys:
        return data
    if isinstance(data, dict):
        return {masked(name, keys): masked(value, keys) for name, value in data.items()}
    if isinstance(data, list):
        return [masked(item, keys) for item in data]
    if isinstance(data, str):
        for key in keys:
            data = data.replace(key, MASK)
    return data


def _sent_with(error: BaseException, depth: int) -> Iterator[str]:
    """Yield the credentials in the HTTP requests that an error and its causes refer to."""
    try:
        request = getattr(error, "request", None) or getattr(getattr(error, "response", None), "request", None)
    except RuntimeError:  # httpx raises this for an error that has no request.
        request = None
    headers = getattr(request, "headers", None) or {}
    yield from (str(headers[name]).rpartition(" ")[2] for name in _HEADERS if name in headers)
    members = error.exceptions if isinstance(error, BaseExceptionGroup) else ()
    for cause in (error.__cause__ or error.__context__, *members):
        if cause is not None and depth:
            yield from _sent_with(cause, depth - 1)
