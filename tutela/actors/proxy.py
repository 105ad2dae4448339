"""pykka's proxy, changed to work through the ref so that it outlives restarts."""

from __future__ import annotations

from typing import Any, TypeAlias, TypeVar

import pykka
from pykka.messages import ProxyCall, ProxyGetAttr, ProxySetAttr

from tutela.actors.pykka_compat import AttrInfo, AttrPath, RefBase, follow_path, path_of_proxy

A = TypeVar("A", bound=pykka.Actor)
Attributes: TypeAlias = dict[AttrPath, AttrInfo]

PROXY_MESSAGES = frozenset({ProxyCall, ProxyGetAttr, ProxySetAttr})


class ProxiableRef(RefBase[A]):
    """A ref that can tell a proxy which attributes its actor has, wherever that actor runs."""

    def __proxy_attributes__(self, proxy: Proxy[A]) -> tuple[Attributes, bool]:
        """Return the attributes that a proxy can reach, and whether the actor is sure to have no others."""
        raise NotImplementedError


class Proxy(pykka.ActorProxy[A]):
    """Turns calls and attribute access into messages. A public name here would hide the actor's own, so it has none."""

    actor_ref: ProxiableRef[A]

    def __init__(self, ref: ProxiableRef[A], path: AttrPath = (), *, introspect: bool = False) -> None:
        self.actor_ref = ref
        self._path = path
        self._attributes: Attributes = {}
        if introspect:
            self._refresh_attributes()

    def _refresh_attributes(self) -> bool:
        """Add the actor's present attributes to those known. Return True if it is sure to have no others."""
        found, complete = self.actor_ref.__proxy_attributes__(self)
        self._attributes = {**self._attributes, **found}
        return complete

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(f"{self} has no attribute {name!r}")
        path = (*self._path, name)
        complete = path not in self._attributes and self._refresh_attributes()
        known = self._attributes.get(path)
        if known is None:
            if complete:
                raise AttributeError(f"{self} has no attribute {name!r}")
        elif known.callable:
            return pykka.CallableProxy(actor_ref=self.actor_ref, attr_path=path)
        elif known.traversable:
            return self.__dict__.setdefault(name, Proxy(self.actor_ref, path))
        return self.actor_ref.ask(ProxyGetAttr(path), block=False)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "actor_ref" or name.startswith("_"):
            object.__setattr__(self, name, value)
        else:
            self.actor_ref.ask(ProxySetAttr((*self._path, name), value))

    def __repr__(self) -> str:
        return f"<ActorProxy for {self.actor_ref}, attr_path={self._path!r}>"

    def __dir__(self) -> list[str]:
        self._refresh_attributes()
        return sorted({"__class__", *vars(type(self)), *vars(self), *(path[0] for path in self._attributes)})

    def __reduce__(self) -> tuple[Any, ...]:
        return Proxy, (self.actor_ref, self._path)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, pykka.ActorProxy):
            return False
        path = other._path if isinstance(other, Proxy) else path_of_proxy(other)
        return (self.actor_ref, self._path) == (other.actor_ref, path)

    def __hash__(self) -> int:
        return hash((self.actor_ref, self._path))


def serve_proxy(actor: pykka.Actor, message: ProxyCall | ProxyGetAttr | ProxySetAttr) -> Any:
    """Carry out a proxy's call, read or write on the actor, and return the result."""
    if isinstance(message, ProxyCall):
        return follow_path(actor, message.attr_path)(*message.args, **message.kwargs)
    if isinstance(message, ProxyGetAttr):
        return follow_path(actor, message.attr_path)
    return setattr(follow_path(actor, message.attr_path[:-1]), message.attr_path[-1], message.value)
