"""What clients and nodes say to each other, through Ray."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

from tutela.storage.batch import Key

ASK, TELL, START, COMMAND, STOP, QUERY, CALL, CANCEL = range(8)
"""The kinds of errand. Those before QUERY change an agent, so they keep their order whatever happens."""
VALUE, ERROR, EVENT = range(3)
"""The kinds of news."""

COLLECT_WAIT = 1.0
"""Seconds for which a node holds a client's call for news, when it has none."""
_MAX_BATCH, _MAX_BATCH_BYTES = 2000, 2**23

WireRequest: TypeAlias = tuple[int, int, Key, int, int, float, bytes | None, bytes]
"""Its number and kind, the agent, a ticket's number and oldest open one, seconds left, a first state, the body."""
Response: TypeAlias = tuple[int, int, bytes]
"""An errand's number, the kind, the body."""
Listening: TypeAlias = tuple[int, list[str]]
"""A version, and the patterns that a client wants of a node's bus."""


class NodeConfig(NamedTuple):
    """All that a node needs to open its instance, also when Ray restarts it."""

    name: str
    storage: str
    definitions: bytes
    options: dict[str, Any]
    import_path: list[str]


class Handshake(NamedTuple):
    session: str
    fence: int
    titles: list[str]
    """Of the agents and workflows that it knows."""


class Report(NamedTuple):
    news: list[Response]
    calls: int
    """Running in a worker or waiting for one, from every client and agent."""
    turns: int
    attempts: int


def titles(definitions: Iterable[Any]) -> list[str]:
    return [f"{each.name} (version {each.version})" for each in definitions]


def batch_size(waiting: Iterable[Sequence[Any]]) -> int:
    """How many from the front make one call. Each ends with its body."""
    size, front = 0, list(itertools.islice(waiting, _MAX_BATCH))  # in one step, since other threads may append
    for count, each in enumerate(front, 1):
        if (size := size + len(each[-1])) > _MAX_BATCH_BYTES:
            return count
    return len(front)
