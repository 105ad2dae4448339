"""In the host: the refs that have been sent to actors' processes, by URN. Any thread may use this, with no lock."""

from __future__ import annotations

import weakref
from typing import Any

from tutela.actors import lifecycle
from tutela.actors.actor import Actor
from tutela.actors.cell import Cell
from tutela.actors.current import current_runtime
from tutela.actors.ref import ActorRef
from tutela.supervision.children import ChildSet
from tutela.supervision.specs import Child

exported: weakref.WeakValueDictionary[str, ActorRef[Any]] = weakref.WeakValueDictionary()


def host_ref(urn: str, path: str) -> ActorRef[Any]:
    """The ref that was sent; or, if its actor is long dead, one that is just as dead."""
    if (ref := exported.get(urn)) is None:
        runtime = current_runtime()
        cell = Cell(runtime, Child(Actor), path, ChildSet(runtime, None))
        cell.status, cell.assigned_urn = lifecycle.DEAD, urn
        cell.refuse_messages()
        ref = exported[urn] = cell.ref
    return ref
