"""Chooses the database driver for a `storage=` value."""

from __future__ import annotations

import os
import re

from tutela.core.errors import ConfigurationError, StorageError
from tutela.storage.backends.base import Connection

_FORMS = "a file's path, sqlite:///path or postgresql://user:password@host/database"
_SCHEME = re.compile(r"\s*([A-Za-z][\w+.-]*):/")
_LOOKS_LIKE_SETTINGS = re.compile(r"\b(password|dbname|host)\s*=|:[^/]*@")


def connect(storage: object, *, create: bool = True) -> Connection:
    """Return a connection for a path or a URL. With `create=False`, a missing SQLite file is an error.

    No error message repeats a URL, because it may contain a password.
    """
    text = os.fspath(storage) if isinstance(storage, os.PathLike) else storage
    if not isinstance(text, str):
        raise _bad_storage(f"got a value of type {type(storage).__name__}")
    scheme = _scheme_of(text)
    if is_postgres(text):
        return _postgres("postgresql:" + text.strip().partition(":")[2])
    if scheme == "sqlite":
        if not text.startswith("sqlite:///") or "?" in text:
            raise _bad_storage("a SQLite URL has three slashes, or four for an absolute path, and no options")
        text = text.removeprefix("sqlite:///")
    elif scheme is not None:
        raise _bad_storage(f"the scheme {scheme!r} is not one of these")
    elif _LOOKS_LIKE_SETTINGS.search(text):
        raise _bad_storage("this looks like connection settings without a scheme")
    if not text.strip() or text == ":memory:" or "\0" in text:
        raise _bad_storage("it names no file; leave it out to keep everything in memory")
    return _sqlite(os.path.abspath(os.path.expanduser(text)), create)


def is_postgres(storage: object) -> bool:
    """Return True if the value is a PostgreSQL URL."""
    return isinstance(storage, str) and _scheme_of(storage) in ("postgresql", "postgres", "postgresql+psycopg")


def _scheme_of(text: str) -> str | None:
    return found.group(1).lower() if (found := _SCHEME.match(text)) else None


def _sqlite(path: str, create: bool) -> Connection:
    from tutela.storage.backends.sqlite import SqliteConnection

    if not os.path.isdir(os.path.dirname(path)):
        raise StorageError(f"the store {path!r} cannot be opened: its folder does not exist")
    if os.path.isdir(path):
        raise StorageError(f"the store {path!r} cannot be opened: it is a folder, not a file")
    if not (create or os.path.exists(path)):
        raise StorageError(f"the store {path!r} cannot be opened: there is no such file")
    return SqliteConnection(path)


def _postgres(url: str) -> Connection:
    try:
        from tutela.storage.backends.postgres import PostgresConnection
    except ImportError as error:
        raise ConfigurationError("PostgreSQL storage needs psycopg: install Tutela's `postgres` extra") from error
    return PostgresConnection(url)


def _bad_storage(reason: str) -> ConfigurationError:
    return ConfigurationError(f"storage must be {_FORMS}; {reason}", {"option": "storage"})
