"""Every private name of pykka that Tutela depends on. No other module may use one.

pykka's introspection is used where it exists, so that a proxy shows exactly what pykka's would. If a release moves it,
the fallback here takes over. The two base classes fill in private hooks, and do no harm if pykka drops those.
"""

from __future__ import annotations

import functools
import inspect
from collections import deque
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

import pykka

from tutela.actors.future import Future

A = TypeVar("A", bound=pykka.Actor)
AttrPath: TypeAlias = tuple[str, ...]


class AttrInfo(NamedTuple):
    """How a proxy treats one attribute of an actor."""

    callable: bool
    traversable: bool


class _Introspect(Protocol):
    def __call__(self, *, root: Any, proxy: Any) -> dict[AttrPath, AttrInfo]: ...


def follow_path(root: object, path: AttrPath) -> Any:
    """Return the attribute at the end of a path of names."""
    for name in path:
        root = getattr(root, name)
    return root


def path_of_proxy(proxy: pykka.ActorProxy[Any]) -> AttrPath | None:
    """Return the path of the attribute that one of pykka's own proxies stands for, or None if it has moved."""
    return vars(proxy).get("_attr_path")


def fallback_introspect_attrs(*, root: Any, proxy: Any) -> dict[AttrPath, AttrInfo]:
    """Return the public attributes of an actor and of its traversable attributes, without evaluating properties."""
    found: dict[AttrPath, AttrInfo] = {}
    owners: deque[AttrPath] = deque([()])
    while owners:
        prefix = owners.popleft()
        owner = follow_path(root, prefix)
        for name in dir(owner):
            if name.startswith("_") or proxy == (value := inspect.getattr_static(owner, name, None)):
                continue
            traversable = any(getattr(value, mark, False) is True for mark in _traversable_marks())
            found[(*prefix, name)] = AttrInfo(callable(value), traversable)
            if traversable:
                owners.append((*prefix, name))
    return found


@functools.cache
def _traversable_marks() -> tuple[str, ...]:
    """Return the documented attribute that marks an object as traversable, and whichever the decorator sets."""
    return ("pykka_traversable", *vars(pykka.traversable(type("Sample", (), {})())))


introspect_attrs: _Introspect
try:
    from pykka._introspection import introspect_attrs  # type: ignore[assignment]
except ImportError:
    introspect_attrs = fallback_introspect_attrs


class ActorBase(pykka.Actor):
    """Implements the abstract hooks through which pykka would give an actor its own inbox and thread."""

    @staticmethod
    def _create_future() -> Future[Any]:
        return Future()

    @staticmethod
    def _create_actor_inbox() -> Any:
        raise TypeError("a tutela.Actor gets its mailbox from start() or spawn()")

    def _start_actor_loop(self) -> None:
        raise TypeError("a tutela.Actor is begun with start() or spawn()")


class RefBase(pykka.ActorRef[A]):
    """Lets `pykka.ActorProxy(actor_ref=ref)` find the actor, which it expects behind a weak reference."""

    def _current_actor(self) -> pykka.Actor | None:
        raise NotImplementedError

    def _actor_weakref(self) -> pykka.Actor | None:  # type: ignore[override]
        return self._current_actor()


__all__ = ["ActorBase", "AttrInfo", "AttrPath", "RefBase", "follow_path", "introspect_attrs", "path_of_proxy"]
