"""Encoding values, with the refs in them, for an actor's process. Any thread may use this, with no lock."""

from __future__ import annotations

from typing import Any

from tutela.actors import lifecycle
from tutela.actors.cell import Cell
from tutela.actors.ref import ActorRef
from tutela.actors.thread_context import thread
from tutela.core.errors import TutelaError
from tutela.isolated import protocol, urns
from tutela.isolated.rpc_client import RemoteRef
from tutela.process.pickling import TO_WORKER


class Exports:
    """Encodes for one actor. It holds each ref that it sends until either actor ends, as the actor itself would."""

    def __init__(self, cell: Cell) -> None:
        self._cell = cell
        self._held: dict[Cell, None] = {}

    def encode(self, value: object, name: str, whose: str, failure: type[TutelaError]) -> bytes:
        this_thread = thread.context
        outer, this_thread.export = this_thread.export, self._reduce
        try:
            return protocol.encode(TO_WORKER, value, name, whose, failure)
        finally:
            this_thread.export = outer

    def _reduce(self, ref: ActorRef[Any]) -> tuple[Any, ...]:
        cell = ref._cell
        urns.exported[cell.urn] = ref
        if cell is not self._cell and cell not in self._held:
            self._held[cell] = None
            lifecycle.on_terminated(cell, self, lambda: self._held.pop(cell, None))
            lifecycle.on_terminated(self._cell, (self, "let go"), self._let_go)
        return RemoteRef, (cell.urn, cell.path, cell.name)

    def _let_go(self) -> None:
        for cell in list(self._held):
            lifecycle.cancel_on_terminated(cell, self)
        self._held.clear()
