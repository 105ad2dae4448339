"""How an agent's state is written in the store: as plain data under names, never with import paths.

This is the stored format. A field may be added, with a default for records that lack it. None may change its meaning.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from tutela.agents import unknown_fields
from tutela.agents.agent import AgentSpec
from tutela.core.codec import PLAIN
from tutela.core.errors import InvalidOutputError, StorageError
from tutela.core.secrets import revealed
from tutela.core.storable import check_restored, encode_for_store, plain
from tutela.durable.entity import describe, unreadable
from tutela.durable.parts import STATE, PartName
from tutela.storage.batch import StateRow

ACTIVE, STOPPED = "", "stopped"
"""The stored statuses of an agent. A stopped agent's declared jobs do not start with the instance."""


def write_state(spec: AgentSpec, agent_id: str, state: object, status: str = ACTIVE) -> StateRow:
    """Return the row for a state. Raises InvalidOutputError if the state would not come back as it is."""
    data, what = plain(state, with_unknown=True), f"the state of {describe((spec.name, agent_id))}"
    if spec.schema.model is not None:  # The model says which values are secrets.
        data = revealed(data)
    encoded = encode_for_store(what, data, "state")
    check_restored(what, "state", state, spec.schema.restored(data, InvalidOutputError), "in the state's model")
    return StateRow(spec.agent.version, encoded, status)


def is_split(row: StateRow) -> bool:
    """Return True if a row lists the pieces of a state, as `state_parts.py` writes it. A whole state is a mapping."""
    return row.state[:1] >= b"\x90" and (row.state[0] <= 0x9F or row.state[0] in (0xDC, 0xDD))  # msgpack's arrays


def read_state(spec: AgentSpec, agent_id: str, row: StateRow, parts: Mapping[PartName, bytes]) -> Any:
    """Return the state in a row, migrated if it is older. Raises UnreadableRecordError if that is not possible."""
    return read_and_complete(spec, agent_id, row, parts)[0]


def read_and_complete(
    spec: AgentSpec, agent_id: str, row: StateRow, parts: Mapping[PartName, bytes]
) -> tuple[Any, bool]:
    """Return what `read_state` does, and whether a `default_factory` made a value that the row does not hold yet."""
    key, version = (spec.name, agent_id), spec.agent.version
    if row.version > version:
        raise unreadable(key, f"it has version {row.version}, and the code has only {version}")
    if row.version < version and spec.migrate is None:
        raise unreadable(key, f"it has version {row.version}, and version {version} has no `migrate`")
    try:
        data = PLAIN.decode(row.state)
        if is_split(row):
            data = PLAIN.decode(b"".join(piece if type(piece) is bytes else parts[STATE, piece] for piece in data))
        if row.version < version and spec.migrate is not None:
            state = spec.schema.migrated(data := spec.migrate(row.version, data), StorageError)
        else:
            state = spec.schema.restored(data, StorageError)
        return state, spec.schema.model is not None and unknown_fields.keep(state, data)
    except Exception as error:
        raise unreadable(key, error) from error
