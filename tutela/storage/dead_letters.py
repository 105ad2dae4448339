"""The queries for signals that have been set aside. They are parts of their entity, of the kind `dead`.

Only the store's writer calls these. Each change is one statement, so that of two processes only one takes effect.
"""

from __future__ import annotations

from tutela.storage.batch import Key
from tutela.storage.database import Database

_ONE = "instance = ? AND agent = ? AND id = ? AND kind = 'dead' AND name = ?"


def list_all(database: Database, instance: str) -> list[tuple[str, str, str, bytes]]:
    """Return the agent, id, name and data of each, oldest first. The literal kind lets a partial index serve this."""
    listed = "SELECT agent, id, name, data FROM tutela_parts WHERE instance = ? AND kind = 'dead' ORDER BY name"
    return database.connection.execute(listed, [instance])


def move_to_inbox(database: Database, instance: str, key: Key, name: str, new_name: str, row: bytes) -> bool:
    """Turn one into a row of its entity's inbox. Return False if it was no longer there."""
    moving = f"UPDATE tutela_parts SET kind = 'inbox', name = ?, data = ? WHERE {_ONE}"
    with database.leases.writing():
        database.connection.execute(moving, [new_name, row, instance, *key, name])
        return bool(database.parts(key, "inbox", [new_name]))


def delete(database: Database, instance: str, key: Key, name: str) -> bool:
    """Remove one. Return False if it was no longer there."""
    with database.leases.writing():
        was_there = bool(database.parts(key, "dead", [name]))
        database.connection.execute(f"DELETE FROM tutela_parts WHERE {_ONE}", [instance, *key, name])
        return was_there
