"""The actor behind a `Supervisor`, and the root of an instance's tree."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal, TypeVar, cast, overload

from tutela.actors.actor import Actor, ChildFactory
from tutela.actors.cell import ActorSpec, ActorTraits, Cell
from tutela.actors.future import Future
from tutela.actors.future_runner import follow
from tutela.actors.ref import ActorRef
from tutela.actors.runtime import Runtime
from tutela.actors.thread_context import thread
from tutela.core.errors import ConfigurationError
from tutela.core.text import listing
from tutela.supervision.children import ChildSet
from tutela.supervision.specs import Child, Spawnable, Supervisor, as_child

T = TypeVar("T")


class SupervisorRef(ActorRef[Any]):
    """The `ActorRef` of a supervisor, which can also add, remove and list its children."""

    @overload
    def add(self, child: Spawnable, *, block: Literal[True] = True) -> ActorRef[Any]: ...
    @overload
    def add(self, child: Spawnable, *, block: Literal[False]) -> Future[ActorRef[Any]]: ...
    def add(self, child: Spawnable, *, block: bool = True) -> ActorRef[Any] | Future[ActorRef[Any]]:
        """Start one more child, after those that the supervisor has.

        Args:
            child: An actor class, a `Child` or a `Supervisor`.
            block: False to get a future, which can also be awaited.

        Returns:
            The child's ref, once its `on_start` has returned.

        Raises:
            ConfigurationError: The child is not valid, or its name is taken.
            ActorDeadError: The supervisor has ended.
        """
        spec = as_child(child)
        return self._child_set().start(spec).ref if block else self._soon(lambda children: children.start_soon(spec))

    @overload
    def remove(self, name: str, *, block: Literal[True] = True) -> None: ...
    @overload
    def remove(self, name: str, *, block: Literal[False]) -> Future[None]: ...
    def remove(self, name: str, *, block: bool = True) -> Future[None] | None:
        """Stop a child and wait for it. No restart follows, whatever its `restart` setting.

        Args:
            name: The child's name.
            block: False to get a future, which can also be awaited.

        Returns:
            None, or a future if `block` is False.

        Raises:
            ConfigurationError: The supervisor has no child of that name.
            ActorDeadError: The supervisor has ended.
        """
        if not block:
            return self._soon(lambda children: children.remove(self._named(children, name)))
        child_set = self._child_set()
        removed = child_set.remove(cell := self._named(child_set, name))
        if thread.context.cell is not cell:  # a child that removes itself stops when its handler returns
            removed.get()
        return None

    def children(self) -> list[ActorRef[Any]]:
        """Return the children's refs, in starting order."""
        child_set = self._cell.children
        return [child.ref for child in child_set.members()] if isinstance(child_set, ChildSet) else []

    def _named(self, child_set: ChildSet, name: str) -> Cell:
        if (cell := child_set.children.get(name)) is None:
            known = listing(child.name for child in child_set.members())
            raise ConfigurationError(f"{self._cell} has no child named {name!r}; its children: {known}")
        return cell

    def _soon(self, change: Callable[[ChildSet], Future[T]]) -> Future[T]:
        """Make a change to the children when `_child_set` would return them, without blocking."""
        if self.is_alive() and self._cell.receiver is None and thread.context.cell is None:
            return follow(self.ask(None, block=False), lambda _: change(child_set_of(self._cell)))
        return change(self._child_set())

    def _child_set(self) -> ChildSet:
        """Return the supervisor's children. A caller that is not an actor first waits for any restart to finish."""
        if not self.is_alive():
            raise self._cell.dead_error()
        if self._cell.receiver is None and thread.context.cell is None:
            self.ask(None)  # answered once a restart is over
        return child_set_of(self._cell)


class _Supervisor(Actor):
    """Starts a supervisor's children, or after its own restart starts the kept ones again. `ChildSet` does the rest."""

    __tutela_traits__ = ActorTraits(kind="supervisor", ref_class=SupervisorRef)

    def __init__(self, rules: Supervisor) -> None:
        self._rules = rules

    def on_start(self) -> None:
        cell = self.actor_ref._cell
        if cell.children is None:
            child_set = cell.children = ChildSet(cell.runtime, cell, self._rules)
            for child in self._rules.children:
                child_set.start(child)
            return
        child_set = cast("ChildSet", cell.children)
        child_set.reopen()
        for kept in child_set.members():
            child_set.restart_and_wait(kept)

    def on_receive(self, message: Any) -> None:
        if message is not None:
            super().on_receive(message)


SupervisorActor = _Supervisor
"""The class keeps its private name, since an unnamed supervisor's path is made from it."""


class Group(Actor):
    """A heading in the tree, for children that are independent of each other and so may stop all at once."""

    __tutela_traits__ = ActorTraits(kind="supervisor", ref_class=SupervisorRef)

    def on_start(self) -> None:
        child_set_of(self.actor_ref._cell).ordered = False


def child_set_of(parent: Cell) -> ChildSet:
    """Return a cell's children, making the set at first use."""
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
        runtime.provide(ChildFactory, self)  # type: ignore[type-abstract]
        runtime.list_cells = self.child_set.descendants

    def spawn(self, child: Spawnable) -> Cell:
        """Start a top-level child. A bare supervisor is not restarted, since it has already spent its own budget."""
        return self.child_set.start(as_child(child, supervisor_restart="temporary"))

    def spawn_soon(self, child: Spawnable) -> Future[ActorRef[Any]]:
        """Start a top-level child as `spawn` does, but return a future of its ref at once."""
        return self.child_set.start_soon(as_child(child, supervisor_restart="temporary"))

    def group(self, name: str, *, stops_last: bool = False) -> ChildSet:
        """Start a `Group`, and return its children. With `stops_last`, it stops after everything else."""
        cell = self.child_set.start(Child(Group, name=name, restart="permanent"))
        with cell.runtime.lock:
            if stops_last and name in self.child_set.children:
                self.child_set.children = {name: cell, **self.child_set.children}
        return child_set_of(cell)

    def spawn_under(self, parent: Cell, child: Spawnable) -> Cell:
        """Start a child of an actor."""
        return child_set_of(parent).start(as_child(child))

    def spawn_soon_under(self, parent: Cell, child: Spawnable) -> Future[ActorRef[Any]]:
        """Start a child of an actor, and return a future of its ref at once."""
        return child_set_of(parent).start_soon(as_child(child))

    def add_unsupervised(self, spec: ActorSpec) -> Cell:
        """Add the cell for `Actor.start`, which the caller will boot."""
        return self.child_set.add(spec, None)
