"""What goes into a store and what comes out. Every value is bytes from the plain codec."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeAlias

Key: TypeAlias = tuple[str, str]
"""An agent's name and id."""
PartKey: TypeAlias = tuple[str, str, str, str]
"""An agent's name and id, then a kind of part and its name."""


class Body(NamedTuple):
    version: int
    state: bytes
    status: str = ""
    """What listings filter on."""


class Stored(NamedTuple):
    body: Body | None
    parts: dict[tuple[str, str], bytes]


class Change:
    """Writes that are committed together or not at all. Wipes come first; a part of None is removed."""

    __slots__ = ("wipes", "bodies", "parts", "on_commit", "unless")

    def __init__(self) -> None:
        self.wipes: list[Key] = []
        self.bodies: dict[Key, Body] = {}
        self.parts: dict[PartKey, bytes | None] = {}
        self.unless: Callable[[], str | bool] | None = None
        """Asked by the writer when its time comes. A reason refuses the change."""
        self.on_commit: list[Callable[[], object]] = []
        """Called by the writer before it reads or writes anything else."""


def combine(changes: Iterable[Change]) -> Change:
    """One change that does what these do in order."""
    whole = Change()
    for change in changes:
        if change.wipes:
            wiped = set(change.wipes)
            whole.wipes += change.wipes
            whole.bodies = {key: body for key, body in whole.bodies.items() if key not in wiped}
            whole.parts = {key: data for key, data in whole.parts.items() if key[:2] not in wiped}
        whole.bodies.update(change.bodies)
        whole.parts.update(change.parts)
    return whole
