"""Reads and parses a request's body, within limits on its size and depth."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from typing import Any, TypeVar

from fastapi import Request
from pydantic import BaseModel, ValidationError

from tutela.core import strict_json
from tutela.core.errors import InvalidInputError
from tutela.core.text import shorten
from tutela.core.validation import invalid
from tutela.web.problems import Problem

T = TypeVar("T")
M = TypeVar("M", bound=BaseModel)

MAX_DEPTH = 100
"""The deepest nesting of a body. It is half the codec's limit, because a run or a state wraps the data further."""
_SMALL = 16_384
"""A body of up to this many bytes is parsed on the event loop, which is quicker than waking a thread."""


async def read_body(request: Request, limit: int, parse: Callable[[bytes], T]) -> T:
    """Read a body of at most `limit` bytes, and return what `parse` makes of it."""
    headers = request.headers
    if (encoding := headers.get("content-encoding", "identity")).lower() != "identity":
        raise Problem(415, f"the body must not be compressed, got Content-Encoding {shorten(encoding, 40)!r}")
    declared = headers.get("content-length", "")
    if declared.isdecimal() and float(declared) > limit:
        raise _too_large(limit)
    body, more = bytearray(), True
    while more:
        message = await request.receive()
        if message["type"] == "http.disconnect":
            raise Problem(400, "the connection closed before the end of the body")
        body += message.get("body", b"")
        if len(body) > limit:
            raise _too_large(limit)
        more = message.get("more_body", False)
    return parse(bytes(body)) if len(body) <= _SMALL else await asyncio.to_thread(parse, bytes(body))


async def read_model(request: Request, limit: int, model: type[M]) -> M:
    """Read a JSON object and validate it as `model`."""
    given = await read_body(request, limit, parse_json)
    if not isinstance(given, dict):
        raise Problem(400, "the body must be a JSON object")
    try:
        return model.model_validate(given)
    except ValidationError as error:
        # The message never repeats the value of an unknown key, which may be a misplaced secret.
        secret = {*given} - {*model.model_fields} | {"params"}
        raise Problem.of(invalid(InvalidInputError, "the body is not valid", error, secret=secret)) from None


def parse_json(body: bytes) -> Any:
    try:
        return strict_json.parse(body, MAX_DEPTH)
    except strict_json.TooDeep as error:
        raise Problem(400, f"the body is {error}") from None
    except ValueError as error:
        raise Problem(400, f"the body is not valid JSON: {shorten(str(error))}") from None


def _too_large(limit: int) -> Problem:
    return Problem(413, f"the body is larger than the limit of {limit:,} bytes")
