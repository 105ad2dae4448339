"""Decides which schema of a PostgreSQL database holds the store, so that a new `search_path` never hides it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from tutela.core.errors import StorageError

FIND_STORES = """
    SELECT n.nspname, pg_get_userbyid(c.relowner) = current_user,
        has_schema_privilege(n.oid, 'USAGE') AND has_table_privilege(c.oid, 'SELECT')
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE c.relname = 'tutela_format' AND c.relkind = 'r' AND c.relpersistence <> 't' ORDER BY 1"""
READ_SEARCH_PATH = "SELECT current_schemas(false)::text[], source FROM pg_settings WHERE name = 'search_path'"


class FoundStore(NamedTuple):
    """A row of `FIND_STORES`: a schema with Tutela's tables, and what the connected role has to do with them."""

    schema: str
    owned: bool
    readable: bool


class SearchPath(NamedTuple):
    """The schemas that the session searches, and who chose them."""

    schemas: Sequence[str]
    from_client: bool
    """Whether the client chose it, as with `PGOPTIONS`, and not the server's defaults."""
    from_url: bool


def existing_store(stores: Sequence[FoundStore], path: SearchPath, label: str) -> str | None:
    """Return the schema of the store to use, or None if a new store is wanted. Raise `StorageError` if in doubt.

    A database may hold several stores on purpose. They are told apart by a `search_path` in the URL, or by their roles.
    """
    usable = {store.schema: store for store in stores if store.readable or store.owned}
    for schema in path.schemas:
        if schema in usable:
            return schema
    if path.from_url or not usable:
        return None
    owned = [store.schema for store in usable.values() if store.owned]
    if len(owned) == 1 and not path.from_client:
        return owned[0]
    raise StorageError(
        f"{label} has Tutela's tables outside the search_path, in {', '.join(map(repr, usable))}; name the schema to "
        "use, whether one of these or a new one, in the storage URL: ?options=-csearch_path%3DNAME"
    )
