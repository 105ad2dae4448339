"""The HTTP API and dashboard of an instance. This package needs the extra `web`."""

from tutela.web.app import create_app

__all__ = ["create_app"]
