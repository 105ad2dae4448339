"""pykka's proxy, working through the ref so that it outlives restarts."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import pykka
from pykka.messages import ProxyCall, ProxyGetAttr, ProxySetAttr

from tutela.actors.pykka_compat import AttrInfo, follow_path

if TYPE_CHECKING:
    from tutela.actors.actor import Actor
    from tutela.actors.ref import ActorRef

A = TypeVar("A", bound="Actor")
Attributes: TypeAlias = dict[tuple[str, ...], AttrInfo]

PROXY_MESSAGES = frozenset({ProxyCall, ProxyGetAttr, ProxySetAttr})


class Proxy(pykka.ActorProxy[A]):
    actor_ref: ActorRef[A]

    def __init__(self, ref: ActorRef[A], path: tuple[str, ...] = ()) -> None:
        self.actor_ref = ref
        self._attr_path = path
        self._known_attrs = {}

    def _look_at_actor(self) -> bool:
        """True if it has no attribute beyond those now known."""
        found, complete = self.actor_ref.__proxy_attributes__(self)
        self._known_attrs = {**self._known_attrs, **found}  # type: ignore[dict-item]
        return complete

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(f"{self} has no attribute {name!r}")
        path = (*self._attr_path, name)
        complete = path not in self._known_attrs and self._look_at_actor()
        known = self._known_attrs.get(path)
        if known is None:
            if complete:
                raise AttributeError(f"{self} has no attribute {name!r}")
        elif known.callable:
            return pykka.CallableProxy(actor_ref=self.actor_ref, attr_path=path)
        elif known.traversable:
            return self.__dict__.setdefault(name, Proxy(self.actor_ref, path))
        return self.actor_ref.ask(ProxyGetAttr(path), block=False)

    def __dir__(self) -> list[str]:
        self._look_at_actor()
        return super().__dir__()

    def __reduce__(self) -> tuple[Any, ...]:
        return Proxy, (self.actor_ref, self._attr_path)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Proxy) and (self.actor_ref, self._attr_path) == (other.actor_ref, other._attr_path)

    def __hash__(self) -> int:
        return hash((self.actor_ref, self._attr_path))


def serve_proxy(actor: Actor, message: ProxyCall | ProxyGetAttr | ProxySetAttr) -> Any:
    if isinstance(message, ProxyCall):
        return follow_path(actor, message.attr_path)(*message.args, **message.kwargs)
    if isinstance(message, ProxyGetAttr):
        return follow_path(actor, message.attr_path)
    return setattr(follow_path(actor, message.attr_path[:-1]), message.attr_path[-1], message.value)
