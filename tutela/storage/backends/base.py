"""The interface of a database driver. One thread at a time uses a connection, but any thread may `interrupt` it."""

from __future__ import annotations

import abc
import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

from tutela.core.errors import StorageError


class Unreachable(StorageError):
    """The connection broke, or the database broke a deadlock. Trying again may work."""


class Rejected(StorageError):
    """The database rejected a value. Writes without that value may still succeed."""


class Connection(abc.ABC):
    """A connection to one database."""

    dialect: ClassVar[dict[str, str]]
    """The fragments of SQL that differ between databases, by name."""
    may_lose_replies: ClassVar[bool]
    """Whether a commit can succeed although it raised, because the server's reply was lost."""
    label: str
    """The name of the store in messages. It never contains a password."""

    @abc.abstractmethod
    def execute(self, statement: str, values: Sequence[Any] = ()) -> list[Any]:
        """Run SQL with `?` for each value, connecting if need be. Raises only StorageError."""

    @abc.abstractmethod
    def tables(self) -> set[str]:
        """Return the names of the existing tables that decide whether this store is empty, Tutela's or foreign."""

    @abc.abstractmethod
    def prepare_for_writing(self) -> None:
        """Apply the settings that modify the store. This is called once the store is known to be Tutela's."""

    @abc.abstractmethod
    def exclude_others(self, topic: str) -> None:
        """Hold a lock on `topic` against other connections until the transaction ends."""

    @abc.abstractmethod
    def now(self) -> float:
        """Return the time in seconds, by a clock that every process on this store shares."""

    @abc.abstractmethod
    def roll_back(self) -> None:
        """Roll back the open transaction, if there is one. This never raises."""

    @abc.abstractmethod
    def interrupt(self) -> None:
        """Make the statement that is running fail. Any thread may call this."""

    @abc.abstractmethod
    def close(self) -> None:
        """Close the connection."""

    @abc.abstractmethod
    def _set_durable(self, durable: bool) -> None:
        """Choose whether the following commits must be synced to disk."""

    @contextlib.contextmanager
    def transaction(self, *, durable: bool = True) -> Iterator[None]:
        """Commit when the block ends, or roll back if it raises.

        Pass `durable=False` for writes that matter only to running processes, such as a renewal. The driver may skip
        the sync if a crash that loses the write would end all of those processes too.
        """
        self._set_durable(durable)
        self.execute(self.dialect["begin"])
        try:
            yield
            self.execute("COMMIT")
        except BaseException:
            self.roll_back()
            raise
