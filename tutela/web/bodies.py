"""Reading a request's body, within limits."""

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
"""Half of the codec's limit, which leaves room for what a run or a state wraps around the data."""
_SMALL = 16_384
"""Bytes that are parsed sooner than a thread could be woken."""


async def read_body(request: Request, limit: int, parse: Callable[[bytes], T]) -> T:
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
    given = await read_body(request, limit, parse_json)
    if not isinstance(given, dict):
        raise Problem(400, "the body must be a JSON object")
    try:
        return model.model_validate(given)
    except ValidationError as error:
        # A misplaced key may be an ambient one, so no unknown key's value is repeated.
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
