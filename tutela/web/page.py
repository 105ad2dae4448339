"""The dashboard as one document, put together from the files in `dashboard/`.

A browser cannot add a header when it opens an address, so it first gets the sign-in page, with status 401. That page's
script fetches the dashboard with the token, and replaces the page with it. The sign-in page's content security policy
stays in force, so it names the scripts of both pages.
"""

from __future__ import annotations

import base64
import hashlib
from importlib import resources

from starlette.responses import HTMLResponse

_SCRIPTS = ("dom", "api", "chart", "tree", "failures", "agents", "graph", "form", "approvals", "stream", "runs", "main")


def _read(name: str) -> str:
    return (resources.files("tutela.web") / "dashboard" / name).read_text(encoding="utf-8")


def _source(inline: str) -> str:
    """Return the hash by which a content security policy allows an inline script or style."""
    return f"'sha256-{base64.b64encode(hashlib.sha256(inline.encode()).digest()).decode()}'"


def _document(name: str, style: str, script: str) -> str:
    with_style = _read(name).replace("<style></style>", f"<style>{style}</style>")
    return with_style.replace("<script></script>", f"<script>{script}</script>")


_BASE_STYLE = _read("base.css")
_STYLE = _BASE_STYLE + _read("dashboard.css")
_SIGN_IN_SCRIPT = _read("sign-in.js")
_SCRIPT = '"use strict";\n' + "\n".join(_read(f"{name}.js") for name in _SCRIPTS)
_SIGN_IN = _document("sign-in.html", _BASE_STYLE, _SIGN_IN_SCRIPT)
_DASHBOARD = _document("dashboard.html", _STYLE, _SCRIPT)
_HEADERS = {
    "Content-Security-Policy": (
        f"default-src 'none'; script-src {_source(_SIGN_IN_SCRIPT)} {_source(_SCRIPT)}; "
        f"style-src {_source(_BASE_STYLE)} {_source(_STYLE)}; img-src data:; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Opener-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
}


def sign_in() -> HTMLResponse:
    return HTMLResponse(_SIGN_IN, 401, {**_HEADERS, "WWW-Authenticate": "Bearer"})


def dashboard() -> HTMLResponse:
    return HTMLResponse(_DASHBOARD, headers=_HEADERS)
