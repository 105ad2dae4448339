"""Checks the token and origin of every request.

The token is never in a cookie, so a browser does not add it to a request that another site makes.
"""

from __future__ import annotations

import hmac

from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from tutela.web import page
from tutela.web.problems import Problem

_ON_EVERY_RESPONSE = [(b"cache-control", b"no-store"), (b"x-content-type-options", b"nosniff")]


class AuthMiddleware:
    """Refuses requests without the token or from another origin, and adds security headers to every response."""

    def __init__(self, app: ASGIApp, token: str) -> None:
        self._app = app
        self._token = token.encode()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message["headers"], *_ON_EVERY_RESPONSE]
            await send(message)

        refusal = self._refusal(scope) if scope["type"] == "http" else None
        await (refusal or self._app)(scope, receive, send_with_headers)

    def _refusal(self, scope: Scope) -> Response | None:
        """Return the response that refuses a request, or None to let it through."""
        headers = dict(scope["headers"])
        scheme, _, given = headers.get(b"authorization", b"").partition(b" ")
        if scheme.lower() != b"bearer" or not hmac.compare_digest(given.strip(), self._token):
            below_mount = scope["path"].removeprefix(scope.get("root_path", ""))
            if below_mount == "/healthz":
                return None
            if below_mount == "/" and b"text/html" in headers.get(b"accept", b""):
                return page.sign_in()
            mistake = "this token is wrong" if given else "send the token as 'Authorization: Bearer TOKEN'"
            return Problem(401, mistake).response()
        # A proxy in front may add the token to whatever a signed-in browser sends.
        if _is_from_another_origin(headers):
            return Problem(403, "a page from another origin cannot use this API").response()
        return None


def _is_from_another_origin(headers: dict[bytes, bytes]) -> bool:
    origin, site = headers.get(b"origin"), headers.get(b"sec-fetch-site")
    if site is not None:  # Prefer the browser's own verdict, which is right even if a proxy rewrites Host.
        follows_a_link = origin is None and headers.get(b"sec-fetch-mode") == b"navigate"
        return site != b"same-origin" and not follows_a_link
    return origin is not None and origin.partition(b"://")[2] != headers.get(b"host")
