"""Which process owns an entity, as a state machine. Ownership changes only through `Ownership.apply`.

Several processes may share a store, and one at a time owns each entity. The first process that needs an entity claims
it, by writing the fence of its lease into the entity's row. It keeps the entity until that lease ends, or until it
transfers the entity to a process that suits it better. Every other process forwards the entity's messages to the owner.

The entity's turn applies every event except `CLAIMED`, which the store's writer applies while that turn waits for the
claim. Any thread may read.
"""

from __future__ import annotations

import enum


class State(enum.Enum):
    IN_MEMORY = enum.auto()
    """The entity is not stored, so no other process can have it."""
    UNCLAIMED = enum.auto()
    """This process must ask the store who the owner is."""
    OWNED = enum.auto()
    """This process owns the entity, for as long as the lease `fence` lasts."""
    REMOTE = enum.auto()
    """The process with the lease `owner` had the entity when this process last asked."""


class Event(enum.Enum):
    CREATED = enum.auto()
    """This process made up the entity's id, so no other can have claimed it."""
    CLAIMED = enum.auto()
    """The store granted this process's claim."""
    CLAIM_REFUSED = enum.auto()
    """The store named another owner, or the entity belongs on another node."""
    OWNER_IN_DOUBT = enum.auto()
    """A message has to wait, and the owner may change before its next try."""
    LEASE_LOST = enum.auto()
    """The lease under which this process claimed the entity has ended."""
    TRANSFERRED = enum.auto()
    """This process gives the entity to another, or gives it up because it cannot read its record."""


TRANSITIONS: dict[tuple[State, Event], State] = {
    (State.UNCLAIMED, Event.CREATED): State.OWNED,
    (State.UNCLAIMED, Event.CLAIMED): State.OWNED,
    (State.UNCLAIMED, Event.CLAIM_REFUSED): State.REMOTE,
    (State.REMOTE, Event.CLAIMED): State.OWNED,
    (State.REMOTE, Event.CLAIM_REFUSED): State.REMOTE,
    (State.REMOTE, Event.OWNER_IN_DOUBT): State.UNCLAIMED,
    (State.OWNED, Event.LEASE_LOST): State.UNCLAIMED,
    (State.OWNED, Event.TRANSFERRED): State.UNCLAIMED,
    # A turn that its supervisor gave up on may have a claim in flight, beside the claim of the restarted actor.
    (State.OWNED, Event.CLAIMED): State.OWNED,
}


class Ownership:
    """One entity's place in the table above."""

    __slots__ = ("state", "fence", "owner")

    def __init__(self, state: State) -> None:
        self.state = state
        self.fence = 0
        """In `OWNED`, the lease under which this process claimed the entity. Otherwise 0, which no lease has."""
        self.owner = 0
        """In `REMOTE`, the lease of the process that owns the entity. Otherwise 0."""

    @property
    def is_owned(self) -> bool:
        """Whether this process has claimed the entity and not yet released it. Its lease may have run out since."""
        return self.state is State.OWNED

    @property
    def is_served_here(self) -> bool:
        """Whether the entity's turns run in this process."""
        return self.state is State.OWNED or self.state is State.IN_MEMORY

    def apply(self, event: Event, lease: int = 0) -> None:
        """Move to the next state. `lease` is the fence of the owner, for an event that names one."""
        if (state := TRANSITIONS.get((self.state, event))) is None:
            raise RuntimeError(f"ownership cannot go from {self.state.name} through {event.name}")
        self.fence = lease if state is State.OWNED else 0
        self.owner = lease if state is State.REMOTE else 0
        self.state = state
