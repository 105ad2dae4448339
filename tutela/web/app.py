"""Builds the ASGI app."""

from __future__ import annotations

import os
import re
from typing import Any

from fastapi import FastAPI

import tutela
from tutela.core import checks
from tutela.core.errors import ConfigurationError
from tutela.inspection.view import View
from tutela.instance import Instance
from tutela.web import problems, routes
from tutela.web.auth import AuthMiddleware
from tutela.web.stream import Streams


class _App(FastAPI):
    """A FastAPI app whose OpenAPI document describes the bearer token."""

    def openapi(self) -> dict[str, Any]:
        document = super().openapi()
        document["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        document["security"] = [{"token": []}]
        document["paths"]["/healthz"]["get"]["security"] = []
        return document


def create_app(instance: Instance, token: str | None = None, *, max_body: int = 2**20) -> FastAPI:
    """Build an ASGI app with an instance's HTTP API and dashboard, to serve or to mount in another app.

    Args:
        instance: An open `Instance` or `Cluster`. The app does not close it.
        token: The bearer token that every route except `/healthz` requires: ASCII characters, without spaces. It
            defaults to the environment variable `TUTELA_TOKEN`.
        max_body: The largest request body, in bytes. A larger one gets status 413.

    Returns:
        A FastAPI app.

    Raises:
        ConfigurationError: There is no token, or an argument is not valid.
    """
    if not isinstance(instance, Instance):
        raise checks.bad_option("what is served", "an Instance", instance)
    token = os.environ.get("TUTELA_TOKEN") if token is None else token
    if token is None:
        raise ConfigurationError("create_app needs a token: pass token=, or set TUTELA_TOKEN")
    if not isinstance(token, str) or not re.fullmatch("[!-~]+", token):
        raise ConfigurationError("the token must be one or more ASCII characters, without spaces")
    checks.whole_number("max_body", max_body, minimum=1)
    app = _App(
        title="Tutela",
        version=tutela.__version__,
        docs_url=None,  # FastAPI's documentation pages load scripts from other sites.
        redoc_url=None,
        exception_handlers=problems.HANDLERS,
        responses=problems.DOCUMENTED,
        generate_unique_id_function=lambda route: route.name,
    )
    view = View(instance)
    app.state.streams = Streams(view)
    # Routes are tried in order, so the most frequent one, which takes signals, comes first.
    routes.add_agents(app, instance, view, max_body)
    routes.add_streams(app, view, app.state.streams)
    routes.add_runs(app, instance, view, max_body)
    routes.add_instance(app, view, app.state.streams)
    app.add_middleware(AuthMiddleware, token=token)
    return app
