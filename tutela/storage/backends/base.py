"""The little that differs between databases. One thread at a time uses a connection; any may `interrupt` it."""

from __future__ import annotations

import abc
import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

from tutela.core.errors import StorageError


class Unreachable(StorageError):
    """The connection broke, or the database broke a deadlock. Trying again may work."""


class Rejected(StorageError):
    """The database refused a value, so other writes may be fine."""


class Connection(abc.ABC):
    dialect: ClassVar[dict[str, str]]
    may_lose_answers: ClassVar[bool]
    """A commit may have succeeded although it raised."""
    label: str
    """The store, for messages. It has no password."""

    @abc.abstractmethod
    def execute(self, statement: str, values: Sequence[Any] = ()) -> list[Any]:
        """Run SQL with `?` for each value, connecting if need be. Raises only StorageError."""

    @abc.abstractmethod
    def tables(self) -> set[str]:
        """Those that Tutela would have to share the store with."""

    @abc.abstractmethod
    def prepare_for_writing(self) -> None:
        """Called once the store is known to be Tutela's."""

    @abc.abstractmethod
    def exclude_others(self, topic: str) -> None:
        """Until the end of the transaction."""

    @abc.abstractmethod
    def now(self) -> float:
        """The time by a clock that every process on this store shares."""

    @abc.abstractmethod
    def roll_back(self) -> None: ...

    @abc.abstractmethod
    def interrupt(self) -> None: ...

    @abc.abstractmethod
    def close(self) -> None: ...

    @abc.abstractmethod
    def _set_lasting(self, durable: bool) -> None: ...

    @contextlib.contextmanager
    def transaction(self, *, durable: bool = True) -> Iterator[None]:
        """One that is not `durable` matters only to processes that are running, so it need not outlive them all."""
        self._set_lasting(durable)
        self.execute(self.dialect["begin"])
        try:
            yield
            self.execute("COMMIT")
        except BaseException:
            self.roll_back()
            raise
