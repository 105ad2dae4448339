"""What a run and one execution of its function tell each other.

Each message is a named tuple, and travels as a list of its fields. A step is known by its name and its occurrence.
"""

from __future__ import annotations

from typing import Any, NamedTuple, TypeAlias

StepKey: TypeAlias = tuple[str, int]
"""A step's name, and how many steps of that name the function had asked for before."""

# What a function can ask for. A REFUSED step is one that could not be sent, and that fails at once.
CALL, SLEEP, TIMER, RECEIVE, PATCH, IN_PLACE, REFUSED = "call", "sleep", "timer", "await", "patch", "record", "refused"

# How an execution can end.
RETURNED, RAISED, DIVERGED = "returned", "raised", "diverged"


class Begin(NamedTuple):
    """The input of an execution."""

    run_id: str
    key: str
    """The same on replay, and different for every other call of a function, a retry included."""
    input: dict[str, Any]
    started: float
    records: list[list[Any]]
    """The fields of a `Record` for each step that the run has."""
    events: list[list[Any]]
    """The fields of an `Event` for each step that has finished, in the order in which they did."""
    shared_actions: dict[str, str]
    """The actions among the globals of the host's copy of the function: each one's name, by that of its variable."""
    only_replays: bool
    """Whether to end once the events are used up, with no new step."""


class Record(NamedTuple):
    """A step that the run has already, and that the function must therefore ask for again."""

    name: str
    occurrence: int
    fingerprint: bytes
    is_finished: bool
    is_optional: bool
    """Whether today's code may leave it out, as it may the mark of a `patched`."""
    is_wanted: bool
    """Whether the host needs the step's `Ask` again, to go on with the step or to undo it."""


class Event(NamedTuple):
    """How a step ended."""

    name: str
    occurrence: int
    output: Any
    outcome: str | None
    error: dict[str, Any] | None
    finished: float
    was_suspended: bool


class Order(NamedTuple):
    """Tells an execution to make one attempt of an in-place step. With no request, it stops that attempt."""

    name: str
    occurrence: int
    number: int
    request: bytes | None
    timeout: float


class Update(NamedTuple):
    """From the host. None in its place unloads the execution."""

    events: list[list[Any]]
    orders: list[list[Any]]


class Ask(NamedTuple):
    """A step that the function asks for."""

    name: str
    occurrence: int
    fingerprint: bytes
    kind: str
    payload: Any


class Batch(NamedTuple):
    """From an execution, each time the function can go no further."""

    seen: int
    """How many events it has taken."""
    asks: list[list[Any]]
    cancels: list[list[Any]]
    """The keys of the steps that nobody awaits any more."""
    fired: list[list[Any]]
    """The keys of the timers that have run out by the real clock."""
    items: list[list[Any]]
    """What in-place attempts have streamed: for each item, the attempt's number and the item's fields."""
    results: list[list[Any]]
    """For each in-place attempt that has ended: its number, its value and its packed error."""
    is_waiting: bool
    """Whether the function waits for a step."""
    end: list[Any] | None
    """RETURNED with the result and the outcome, RAISED with the packed error and the keys of the steps whose errors
    led to it, or DIVERGED with the reason."""
