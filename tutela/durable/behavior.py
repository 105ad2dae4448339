"""What a kind of entity gives to the durable actor. Agents have one behavior, and runs another.

A behavior lives as long as its entity, through restarts of the actor. The actor calls it only in the entity's turn,
unless a method says otherwise.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Protocol

from tutela.actors.cell import Cell
from tutela.actors.ref import ActorRef
from tutela.core.signal import Signal
from tutela.durable.messages import BehaviorRequest, Query
from tutela.durable.parts import PartName
from tutela.durable.transaction import Transaction
from tutela.durable.turn import Turn
from tutela.exec.call import Effects
from tutela.storage.batch import StateRow, StoredEntity


class Background(Protocol):
    """The jobs, timers, tasks and children under an entity."""

    def restart(self) -> None:
        """Start the jobs and durable timers, which ended with the actor's last incarnation."""

    def recover(self, parts: Mapping[PartName, bytes], transaction: Transaction) -> None:
        """Stage the resumption of the stored work. Raises UnreadableRecordError if any of it cannot be understood."""

    def forget(self) -> None:
        """Drop what is known of the work, which has been stopped because another process may own it now."""

    def is_empty(self) -> bool:
        """Return True if no job, timer or child needs the entity to stay in the tree."""


class Behavior(Protocol):
    @property
    def background(self) -> Background: ...

    # The actor's life.

    def make_ref(self, cell: Cell) -> ActorRef[Any]:
        """Return the handle that users get for the entity."""

    def on_start(self) -> None:
        """Prepare for a new incarnation of the actor."""

    def as_dead_letter(self, signal: Signal) -> Signal:
        """Return what subscribers may see of a signal that was not delivered. Any thread may call this."""

    # State.

    def initial_state(self) -> object:
        """Return the state of an entity that has had no turn."""

    def read_state(self, row: StateRow, stored: StoredEntity) -> object:
        """Return the state that a row and the stored parts hold. Raises UnreadableRecordError if it cannot."""

    def stage_initial_state(self, transaction: Transaction) -> None:
        """Stage what must be stored before the first turn of an entity that has no state row."""

    def on_load(self, turn: Turn) -> Effects[None]:
        """React to the state having been read from the store, or to a request to load one that is kept in memory."""

    # Messages.

    def handle_signal(self, turn: Turn, signal: Signal) -> Effects[object]:
        """Take a signal's turn, and return the answer for its sender."""

    def handle_request(self, turn: Turn, request: Query | BehaviorRequest) -> Effects[object]:
        """Answer a query, or carry out a request of this behavior's own."""

    def handle_at_once(self, request: BehaviorRequest) -> bool:
        """Handle a request of an in-memory entity without a turn, if that is possible. Return whether it was."""

    def handle_as_non_owner(self, turn: Turn) -> Effects[None]:
        """Handle a message of this behavior's own, which cannot be forwarded to the process that owns the entity."""

    def write_answer(self, answer: Any) -> object:
        """Return the answer to a signal as plain data, for a sender in another process."""

    def read_answer(self, data: Any) -> object:
        """Return the answer that `write_answer` wrote. The store's writer calls this."""

    # Ownership.

    def is_busy(self, turn: Turn | None) -> bool:
        """Return True if there is work besides `turn` that the store does not hold, or that a move would cut off."""

    def can_hibernate(self) -> bool:
        """Return False while something in memory depends on the state staying loaded."""

    def placement(self) -> Effects[bool | None]:
        """Say whether this process should own the entity: True, False, or None for no preference.

        An idle entity moves only when its owner says False and another process says True.
        """

    def on_release(self) -> None:
        """React to this process having given the entity up. Nothing runs under it any more."""
