"""One instance's definitions, by kind and name. The store holds only names, and this is where they become code.

Any thread may call. Each change is one operation on a dict, so there is no lock.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Generic, Literal, Protocol, TypeAlias, TypeVar

from tutela.core.errors import ConfigurationError

T = TypeVar("T")

OnError: TypeAlias = Literal["log", "restart", "stop"] | Callable[..., object]


class Definition(Protocol):
    """What the durable core needs to know about all the entities of one name."""

    name: str
    kind: str
    """Which behavior its entities have."""
    dedupe: int
    on_error: OnError


@dataclasses.dataclass(frozen=True)
class Kind(Generic[T]):
    """A kind of definition. The layer that defines the type `T` also declares its kind."""

    noun: str


class Definitions:
    def __init__(self) -> None:
        self._tables: dict[Kind[Any], dict[str, Any]] = {}

    def of_kind(self, kind: Kind[T]) -> Mapping[str, T]:
        """Return a live view of the definitions of one kind, by name."""
        return self._tables.setdefault(kind, {})

    def add(self, kind: Kind[T], name: str, definition: T) -> None:
        """Register a definition. Raises ConfigurationError if a different one of that kind has the name."""
        if self.add_if_new(kind, name, definition) is not definition:
            raise ConfigurationError(f"this instance already has a different {kind.noun} named {name!r}")

    def add_if_new(self, kind: Kind[T], name: str, definition: T) -> T:
        """Register a definition unless the name is taken, and return the one that has the name."""
        table: dict[str, T] = self._tables.setdefault(kind, {})
        return table.setdefault(name, definition)

    def replace(self, kind: Kind[T], name: str, definition: T) -> None:
        """Register a definition in place of any that has the name."""
        self._tables.setdefault(kind, {})[name] = definition
