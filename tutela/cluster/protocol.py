"""The messages that clients and nodes exchange through Ray."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from tutela.storage.batch import Key

ASK, TELL, START, COMMAND, STOP, QUERY, CALL, CANCEL = range(8)
"""The kinds of request."""
SIGNAL_KINDS = frozenset({ASK, TELL})
"""Requests that carry a signal. They have sequence numbers, so that a node applies a resent one only once."""
ORDERED_KINDS = frozenset({ASK, TELL, START, COMMAND, STOP})
"""Requests that change an agent. They keep their order even when the agent moves to another node."""
VALUE, ERROR, EVENT, ITEM = range(4)
"""The kinds of response. An ITEM has something that a call streamed, and comes before that call's answer."""

COLLECT_WAIT = 1.0
"""Seconds for which a node holds a client's `collect` call open while it has no response to give."""
_MAX_BATCH, _MAX_BATCH_BYTES = 2000, 2**23


class RemoteCall(NamedTuple):
    """The body of a CALL request. It travels as a list of its fields."""

    target: Any
    params: dict[str, Any]
    inputs: list[Any]
    """The fields of a `CallInputs`."""
    options: Any
    direct: bool
    traceparent: str | None
    tracestate: str | None


class WireRequest(NamedTuple):
    """One request, as a client sends it to a node."""

    number: int
    """Unique among the client's requests. The response repeats it, and a CANCEL names its target with it."""
    kind: int
    key: Key
    """The agent or run that the request is for. A CALL does not use it."""
    sequence: int
    """The position of a signal among those that this client has sent to the agent."""
    oldest_open: int
    """The lowest sequence number that the client may still send again."""
    seconds_left: float
    """The time until the deadline. It is relative, because the machines' clocks may differ."""
    first_state: bytes | None
    """The encoded state to start the agent with, if it is new."""
    body: bytes


class Response(NamedTuple):
    """The answer to a request, or a bus event."""

    number: int
    """The number of the request. An EVENT has 0."""
    kind: int
    body: bytes


class Subscriptions(NamedTuple):
    """The patterns that a client wants from a node's bus. The version lets a node ignore a list that arrives late."""

    version: int
    patterns: list[str]


class NodeConfig(NamedTuple):
    """Everything that a node needs to open its instance. Ray passes it again when it restarts the node."""

    name: str
    storage: str
    definitions: bytes
    options: dict[str, Any]
    import_path: list[str]
    argv: Sequence[str] = ()
    """The client's command line, which the node's workers see in place of Ray's own."""


class Handshake(NamedTuple):
    """A node's answer to a client that opens a session: the session's id, and the fence of the node's lease."""

    session: str
    fence: int
    definitions: list[str]
    """The name and version of each agent and workflow that the node knows."""


class Report(NamedTuple):
    """A node's answer to `collect`: a batch of responses, and figures about its load."""

    responses: list[Response]
    calls: int
    """The node's calls that are in a worker or waiting for one, from every client and agent."""
    turns: int
    attempts: int
    """`turns` and `attempts` count those since the previous report."""


def versioned_names(definitions: Iterable[Any], queues: Iterable[Any]) -> list[str]:
    """Name each definition with its version, so that a client can check that a node has the same ones."""
    return [f"{each.name} (version {each.version})" for each in definitions] + [f"queue {each.name}" for each in queues]


def batch_size(waiting: Iterable[WireRequest | Response]) -> int:
    """Return how many of the first waiting messages go into one Ray call."""
    size, head = 0, list(itertools.islice(waiting, _MAX_BATCH))  # Copied in one step, as other threads may append.
    for count, each in enumerate(head, 1):
        if (size := size + len(each.body)) > _MAX_BATCH_BYTES:
            return count
    return len(head)
