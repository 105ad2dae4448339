"""Chooses the database driver for a `storage=` value."""

from __future__ import annotations

import os
import re
from urllib.parse import parse_qsl

from tutela.core.errors import ConfigurationError, StorageError
from tutela.core.text import shorten
from tutela.storage.backends.base import Connection

_FORMS = "a file's path, sqlite:///path or postgresql://user:password@host/database"
_SCHEME = re.compile(r"\s*([A-Za-z][\w+.-]+):/")  # A single letter is a drive on Windows.
_LOOKS_LIKE_SETTINGS = re.compile(r"\b(password|dbname|host)\s*=|:[^/\\]*@|\w\w://")


def connect(storage: object, *, create: bool = True) -> Connection:
    """Return a connection for a path or a URL. With `create=False`, a missing SQLite file is an error.

    No error message repeats a URL, because it may contain a password.
    """
    text = os.fspath(storage) if isinstance(storage, os.PathLike) else storage
    if not isinstance(text, str):
        raise _bad_storage(f"got a value of type {type(storage).__name__}")
    scheme, shared = _scheme_of(text), False
    if is_postgres(text):
        return _postgres("postgresql:" + text.strip().partition(":")[2])
    if scheme == "sqlite":
        if not text.startswith("sqlite:///"):
            raise _bad_storage("a SQLite URL has three slashes, or four for an absolute path")
        text, _, options = text.removeprefix("sqlite:///").partition("?")
        shared = _is_shared(options)
    elif scheme is not None:
        raise _bad_storage(f"the scheme {scheme!r} is not one of these")
    elif _LOOKS_LIKE_SETTINGS.search(text):
        raise _bad_storage("this looks like connection settings without a scheme")
    elif "?shared=" in text and not os.path.exists(text):
        raise _bad_storage("a path takes no options, so write sqlite:///path?shared=true")
    if not text.strip() or text == ":memory:" or "\0" in text:
        raise _bad_storage("it names no file; leave it out to keep everything in memory")
    return _sqlite(os.path.abspath(os.path.expanduser(text)), create, shared)


def is_postgres(storage: object) -> bool:
    """Return True if the value is a PostgreSQL URL."""
    return isinstance(storage, str) and _scheme_of(storage) in ("postgresql", "postgres", "postgresql+psycopg")


def _scheme_of(text: str) -> str | None:
    return found.group(1).lower() if (found := _SCHEME.match(text)) else None


def _is_shared(options: str) -> bool:
    """Read the options of a SQLite URL, of which `shared` is the only one."""
    shared = False
    for name, value in parse_qsl(options, keep_blank_values=True):
        if name != "shared":
            raise _bad_storage(f"a SQLite URL has the unknown option {shorten(name)!r}, and takes only 'shared'")
        if value.lower() not in ("true", "false", "1", "0"):
            raise _bad_storage("the option 'shared' is true or false")
        shared = value.lower() in ("true", "1")
    return shared


def _sqlite(path: str, create: bool, shared: bool) -> Connection:
    from tutela.storage.backends.sqlite import SqliteConnection

    if not os.path.isdir(os.path.dirname(path)):
        raise StorageError(f"the store {path!r} cannot be opened: its folder does not exist")
    if os.path.isdir(path):
        raise StorageError(f"the store {path!r} cannot be opened: it is a folder, not a file")
    if not (create or os.path.exists(path)):
        raise StorageError(f"the store {path!r} cannot be opened: there is no such file")
    return SqliteConnection(path, shared=shared)


def _postgres(url: str) -> Connection:
    try:
        from tutela.storage.backends.postgres import PostgresConnection
    except ImportError as error:
        raise ConfigurationError("PostgreSQL storage needs psycopg: install Tutela's `postgres` extra") from error
    return PostgresConnection(url)


def _bad_storage(reason: str) -> ConfigurationError:
    return ConfigurationError(f"storage must be {_FORMS}; {reason}", {"option": "storage"})
