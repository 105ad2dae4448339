"""Turns every refusal and failure into an `application/problem+json` response (RFC 9457)."""

from __future__ import annotations

import json
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

from fastapi import Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException

from tutela.core import errors
from tutela.core.errors import TutelaError
from tutela.inspection.errors import NotFoundError

PROBLEM_JSON = "application/problem+json"

_STATUSES: dict[type, int] = {
    errors.InvalidInputError: 422,
    errors.NoRouteError: 422,
    errors.RequestClosedError: 409,
    errors.RunEndedError: 409,
    errors.RunBlockedError: 409,
    errors.MailboxFullError: 429,
    errors.ActorDeadError: 503,
    errors.StorageError: 503,
    TimeoutError: 504,
}
_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": "1"}}


class Problem(Exception):
    """An error response that a route raises. `members` are added to its JSON body."""

    def __init__(self, status: int, detail: str, **members: Any) -> None:
        super().__init__(detail)
        self.status = status
        self.members = {"detail": detail, **members}

    @classmethod
    def of(cls, error: TutelaError, status: int | None = None, **members: Any) -> Problem:
        """Build the problem for one of Tutela's errors. The status defaults to the usual one for its class."""
        usual = next((_STATUSES[kind] for kind in type(error).__mro__ if kind in _STATUSES), 500)
        return cls(status or usual, error.message, error=error.to_dict(), **members)

    def response(self, headers: Mapping[str, str] | None = None) -> Response:
        status = self.status
        body = {"type": "about:blank", "title": HTTPStatus(status).phrase, "status": status, **self.members}
        return Response(json.dumps(body), status, {**_HEADERS.get(status, {}), **(headers or {})}, PROBLEM_JSON)


def json_response(data: object, status: int = 200) -> Response:
    """Return data as JSON. The text is escaped to ASCII, so that a lone surrogate in a user's text survives."""
    return Response(json.dumps(data), status, media_type="application/json")


async def _answer(request: Request, error: Exception) -> Response:
    """Turn any exception that a route raised into a response."""
    match error:
        case Problem():
            return error.response()
        case NotFoundError():
            return Problem(404, str(error)).response()
        case TutelaError():
            return Problem.of(error).response()
        case HTTPException():
            detail = f"this API has no route for {request.method} at this path; see openapi.json"
            return Problem(error.status_code, detail).response(error.headers)
        case RequestValidationError():
            return Problem(400, "; ".join(f"{each['loc'][-1]}: {each['msg']}" for each in error.errors())).response()
        case _:
            return Problem(500, f"the server met an unexpected {type(error).__name__}; see its log").response()


HANDLERS: dict[int | type[Exception], Any] = dict.fromkeys(
    (Problem, NotFoundError, TutelaError, HTTPException, RequestValidationError, Exception), _answer
)

DOCUMENTED: dict[int | str, dict[str, Any]] = {
    "default": {
        "description": "A refusal or a failure. `error` is there when Tutela or an action raised one.",
        "content": {
            PROBLEM_JSON: {
                "schema": {
                    "type": "object",
                    "required": ["type", "title", "status", "detail"],
                    "properties": {
                        **{name: {"type": "string"} for name in ("type", "title", "detail")},
                        "status": {"type": "integer"},
                        "error": {"$ref": "#/components/schemas/Error"},
                    },
                }
            }
        },
    }
}
