"""How refs travel from the host to an actor's process and back.

A ref goes out as its URN, and the host finds it again by that URN when it returns. This code runs in the host. Any
thread may use it, with no lock.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable
from typing import Any

from tutela.actors import lifecycle
from tutela.actors.actor import Actor
from tutela.actors.cell import Cell
from tutela.actors.current import current_runtime
from tutela.actors.ref import ActorRef
from tutela.actors.thread_context import thread
from tutela.core.errors import TutelaError
from tutela.isolated import protocol
from tutela.process.pickling import TO_WORKER
from tutela.supervision.children import ChildSet
from tutela.supervision.specs import Child

_exported: weakref.WeakValueDictionary[str, ActorRef[Any]] = weakref.WeakValueDictionary()
"""The refs that have been sent to actors' processes, by URN."""


def host_ref(urn: str, path: str) -> ActorRef[Any]:
    """Return the host's ref for a URN. Unpickling a `RemoteRef` in the host calls this.

    If the actor has ended and its ref has been collected, the result is a new dead ref with the same URN.
    """
    if (ref := _exported.get(urn)) is None:
        runtime = current_runtime()
        cell = Cell(runtime, Child(Actor), path, ChildSet(runtime, None))
        cell.status, cell.assigned_urn = lifecycle.DEAD, urn
        cell.refuse_messages()
        ref = _exported[urn] = cell.ref
    return ref


class RefEncoder:
    """The encoder of values for one actor's process. A ref in a value arrives as `remote_ref(urn, path, name)`.

    The encoder keeps each ref that it sends alive until either actor ends, as an actor in the host would by holding it.
    """

    def __init__(self, cell: Cell, remote_ref: Callable[[str, str, str], ActorRef[Any]]) -> None:
        self._cell = cell
        self._remote_ref = remote_ref
        self._held: dict[Cell, None] = {}

    def encode(self, value: object, name: str, description: str, failure: type[TutelaError]) -> bytes:
        """Encode a value and export the refs in it. The arguments are those of `protocol.encode`."""
        this_thread = thread.context
        outer, this_thread.export = this_thread.export, self._reduce
        try:
            return protocol.encode(TO_WORKER, value, name, description, failure)
        finally:
            this_thread.export = outer

    def _reduce(self, ref: ActorRef[Any]) -> tuple[Any, ...]:
        cell = ref._cell
        _exported[cell.urn] = ref
        if cell is not self._cell and cell not in self._held:
            self._held[cell] = None
            lifecycle.on_terminated(cell, self, lambda: self._held.pop(cell, None))
            lifecycle.on_terminated(self._cell, (self, "release"), self._release_all)
        return self._remote_ref, (cell.urn, cell.path, cell.name)

    def _release_all(self) -> None:
        for cell in list(self._held):
            lifecycle.cancel_on_terminated(cell, self)
        self._held.clear()
