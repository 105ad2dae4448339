"""Reads a PostgreSQL URL into libpq's settings.

No message may show a part of a password, or depend on what the password is. A password with an unescaped `@`, `/`, `?`
or `&` spills into the fields after it, so such a URL is refused before any of those fields is shown.
"""

from __future__ import annotations

import difflib
import os
import re
from typing import Any
from urllib.parse import unquote

import psycopg
from psycopg.conninfo import conninfo_to_dict

from tutela.core.errors import ConfigurationError
from tutela.core.text import shorten

_SECRETS = ("password", "sslpassword", "oauth_client_secret")
_QUERY = re.compile(r"postgresql://(?:[^@/]*@)?[^?]*\??(.*)", re.DOTALL)


def settings_of(url: str) -> dict[str, Any]:
    """Return the settings for a connection, or raise `ConfigurationError`."""
    try:
        settings: dict[str, Any] = conninfo_to_dict(url)
    except (psycopg.Error, ValueError):  # The driver's message would repeat the password.
        raise _unknown_option(url) or _malformed() from None
    host, port, database = (str(settings.get(name, "")) for name in ("host", "port", "dbname"))
    misplaced = any("password=" in str(value).lower() for name, value in settings.items() if name not in _SECRETS)
    if misplaced or "@" in host + database or not all(each.isdigit() for each in port.split(",") if each):
        raise _malformed()
    if host_count(settings) > 1 and "PGTARGETSESSIONATTRS" not in os.environ:
        settings.setdefault("target_session_attrs", "read-write")  # libpq would settle for a standby.
    return settings | {"client_encoding": "UTF8"}


def host_count(settings: dict[str, Any]) -> int:
    """Return the number of servers that a connection tries in turn."""
    return str(settings.get("hostaddr") or settings.get("host") or os.environ.get("PGHOST", "")).count(",") + 1


def label_of(settings: dict[str, Any]) -> str:
    """Return the name of the store for messages."""
    host, port, database = (str(settings.get(name, "")) for name in ("host", "port", "dbname"))
    return f"the PostgreSQL database {database!r} at {host or 'localhost'}{':' + port if port.strip(',') else ''}"


def _unknown_option(url: str) -> ConfigurationError | None:
    """Return the error for the first option that libpq does not know, if there is one."""
    query = found[1] if (found := _QUERY.match(url)) else ""
    known = [option.keyword.decode() for option in psycopg.pq.Conninfo.get_defaults()]
    may_be_secret = "@" in query
    for name in (unquote(pair.partition("=")[0]) for pair in query.split("&") if pair):
        if name not in (*known, "ssl", "requiressl"):
            similar = difflib.get_close_matches(name, known, n=1, cutoff=0.8)
            if may_be_secret and not similar:
                problem = ", which is not shown as it may be part of the password; percent-encode special characters"
            else:
                problem = f" {shorten(name)!r}" + (f"; did you mean {similar[0]!r}?" if similar else "")
            return ConfigurationError(f"the storage URL has an unknown option{problem}", {"option": "storage"})
        may_be_secret = may_be_secret or name in _SECRETS
    return None


def _malformed() -> ConfigurationError:
    return ConfigurationError(
        "the storage URL is not of the form postgresql://user:password@host:port/database?option=value; "
        "percent-encode special characters in the password",
        {"option": "storage"},
    )
