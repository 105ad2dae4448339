"""A message that an actor will send itself later. The clock's thread fires it; any thread may cancel it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from tutela.actors.cell import Cell
from tutela.actors.future import Future, finished
from tutela.core.tree import TreeNode


class Delayed:
    """A pending send, which is cancelled when the incarnation that made it ends."""

    def __init__(
        self, cell: Cell, name: str, when: float, fire: Callable[[], object], *, by_wall_clock: bool = False
    ) -> None:
        """Call `fire` after `when` seconds, or at the time `when` if `by_wall_clock` is set."""
        self._name = name
        self._fire = fire
        self._owned = cell.tasks = {} if cell.tasks is None else cell.tasks
        self._owned[self] = None
        self._runtime, clock = cell.runtime, cell.runtime.clock
        self._alarm = (clock.call_at if by_wall_clock else clock.call_later)(when, self._on_alarm)

    def cancel(self) -> None:
        """Prevent the send. This does nothing if the message has been sent."""
        self._alarm.cancel()
        self._owned.pop(self, None)

    def end_with_owner(self) -> Future[Any]:
        self.cancel()
        return finished(None)

    def node(self) -> TreeNode:
        return TreeNode(self._name, "timer", "waiting")

    def _on_alarm(self) -> None:
        if not self._runtime.closing:  # an actor that keeps scheduling itself must not delay the close
            self._fire()
        self._owned.pop(self, None)
