"""An instance over HTTP: its API and its dashboard. It needs the extra `web`."""

from tutela.web.app import create_app

__all__ = ["create_app"]
