"""Refs on their way to and from actors' processes. They travel by URN. Any thread may use this, with no lock."""

from __future__ import annotations

import weakref
from typing import Any

from tutela.actors import lifecycle
from tutela.actors.actor import Actor
from tutela.actors.cell import Cell
from tutela.actors.here import current_runtime, thread
from tutela.actors.ref import ActorRef
from tutela.core.errors import TutelaError
from tutela.exec.workers.shipping import TO_WORKER
from tutela.isolated import protocol
from tutela.supervision.family import Family
from tutela.supervision.specs import Child

_exported: weakref.WeakValueDictionary[str, ActorRef[Any]] = weakref.WeakValueDictionary()


class Exports:
    """Encodes for one actor. It holds each ref that it sends until either actor ends, as the actor itself would."""

    def __init__(self, cell: Cell) -> None:
        self._cell = cell
        self._held: dict[Cell, None] = {}

    def encode(self, value: object, name: str, whose: str, failure: type[TutelaError]) -> bytes:
        here = thread.here
        outer, here.export = here.export, self._reduce
        try:
            return protocol.encode(TO_WORKER, value, name, whose, failure)
        finally:
            here.export = outer

    def _reduce(self, ref: ActorRef[Any]) -> tuple[Any, ...]:
        from tutela.isolated.remote import RemoteRef  # which needs `host_ref`, below

        cell = ref._cell
        _exported[cell.urn] = ref
        if cell is not self._cell and cell not in self._held:
            self._held[cell] = None
            lifecycle.on_burial(cell, self, lambda: self._held.pop(cell, None))
            lifecycle.on_burial(self._cell, (self, "let go"), self._let_go)
        return RemoteRef, (cell.urn, cell.path, cell.name)

    def _let_go(self) -> None:
        for cell in list(self._held):
            lifecycle.cancel_on_burial(cell, self)
        self._held.clear()


def host_ref(urn: str, path: str) -> ActorRef[Any]:
    """The ref that was sent; or, if its actor is long dead, one that is just as dead."""
    if (ref := _exported.get(urn)) is None:
        runtime = current_runtime()
        cell = Cell(runtime, Child(Actor), path, Family(runtime, None))
        cell.status, cell.limit, cell._urn = lifecycle.DEAD, -1, urn
        ref = _exported[urn] = cell.ref
    return ref
