"""The actor behind a `Supervisor`, and the root of an instance's tree."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, cast

from tutela.actors.actor import Actor
from tutela.actors.cell import ActorSpec, ActorTraits, Cell
from tutela.actors.ref import ActorRef
from tutela.actors.runtime import Runtime
from tutela.actors.thread_context import thread
from tutela.core.errors import ConfigurationError
from tutela.core.text import listing
from tutela.supervision.children import ChildSet
from tutela.supervision.specs import Child, Spawnable, Supervisor, as_child


class SupervisorRef(ActorRef[Any]):
    def add(self, child: Spawnable) -> ActorRef[Any]:
        """Start one more child, after those it has."""
        return self._family().start(as_child(child)).ref

    def remove(self, name: str) -> None:
        """Stop a child. No restart follows, whatever its kind."""
        family = self._family()
        if (cell := family.children.get(name)) is None:
            known = listing(child.name for child in family.members())
            raise ConfigurationError(f"{self._cell} has no child named {name!r}; its children: {known}")
        removed = family.remove(cell)
        if thread.context.cell is not cell:  # a child that removes itself stops when its handler returns
            removed.get()

    def children(self) -> list[ActorRef[Any]]:
        """Their refs, in the order they start."""
        family = self._cell.children
        return [child.ref for child in family.members()] if isinstance(family, ChildSet) else []

    def _family(self) -> ChildSet:
        if not self.is_alive():
            raise self._cell.dead_error()
        if self._cell.receiver is None and thread.context.cell is None:
            self.ask(None)  # answered once a restart is over
        return child_set_of(self._cell)


class _Supervisor(Actor):
    __tutela_traits__ = ActorTraits(kind="supervisor", ref_class=SupervisorRef)

    def __init__(self, rules: Supervisor) -> None:
        self._rules = rules

    def on_start(self) -> None:
        cell = self.actor_ref._cell
        if cell.children is None:
            family = cell.children = ChildSet(cell.runtime, cell, self._rules)
            for child in self._rules.children:
                family.start(child)
            return
        family = cast("ChildSet", cell.children)
        family.reopen()
        for kept in family.members():
            family.restart_and_wait(kept)

    def on_receive(self, message: Any) -> None:
        if message is not None:
            super().on_receive(message)


Supervisor._actor_class = _Supervisor


class Group(Actor):
    """A heading in the tree, for children that have nothing to do with each other."""

    __tutela_traits__ = ActorTraits(kind="supervisor", ref_class=SupervisorRef)

    def on_start(self) -> None:
        child_set_of(self.actor_ref._cell).ordered = False


def child_set_of(parent: Cell) -> ChildSet:
    with parent.runtime.lock:
        if parent.children is None:
            if parent.actor is None:
                raise parent.dead_error()
            parent.children = ChildSet(parent.runtime, parent)
        return cast("ChildSet", parent.children)


class Root:
    """The top of a tree. A child that spends its budget ends alone, and the instance lives on."""

    def __init__(self, runtime: Runtime) -> None:
        self.child_set = ChildSet(runtime, None)
        runtime.child_factory = self

    def spawn(self, child: Spawnable) -> Cell:
        return self.child_set.start(as_child(child, supervisor_restart="temporary"))

    def group(self, name: str, *, stops_last: bool = False) -> ChildSet:
        cell = self.child_set.start(Child(Group, name=name, restart="permanent"))
        with cell.runtime.lock:
            if stops_last and name in self.child_set.children:
                self.child_set.children = {name: cell, **self.child_set.children}
        return child_set_of(cell)

    def spawn_under(self, parent: Cell, child: Spawnable) -> Cell:
        return child_set_of(parent).start(as_child(child))

    def enlist(self, spec: ActorSpec) -> Cell:
        return self.child_set.enlist(spec, None)

    def cells(self) -> Iterator[Cell]:
        return self.child_set.descendants()
