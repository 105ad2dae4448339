"""A message that an actor will send itself later. The clock's thread fires it; any thread may cancel it."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from tutela.actors.future import Future, finished
from tutela.core.tree import TreeNode

if TYPE_CHECKING:
    from tutela.actors.cell import Cell


class Delayed:
    """It ends with the incarnation that made it."""

    def __init__(
        self, cell: Cell, name: str, when: float, fire: Callable[[], object], *, by_wall_clock: bool = False
    ) -> None:
        """`when` is a delay, or a time by the wall clock."""
        self._name = name
        self._fire = fire
        self._owned = cell.tasks = {} if cell.tasks is None else cell.tasks
        self._owned[self] = None
        self._runtime, clock = cell.runtime, cell.runtime.clock
        self._alarm = (clock.call_at if by_wall_clock else clock.call_later)(when, self._ring)

    def cancel(self) -> None:
        self._alarm.cancel()
        self._owned.pop(self, None)

    def end_with_owner(self) -> Future[Any]:
        self.cancel()
        return finished(None)

    def node(self) -> TreeNode:
        return TreeNode(self._name, "timer", "waiting")

    def _ring(self) -> None:
        if not self._runtime.closing:  # or an actor that schedules itself would hold up the close
            self._fire()
        self._owned.pop(self, None)
