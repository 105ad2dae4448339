"""The interface of a database driver. One thread at a time uses a connection, but any thread may `interrupt` it."""

from __future__ import annotations

import abc
import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

from tutela.core.errors import StorageError

SILENCE_LIMIT = 20.0
"""Seconds that the database may take to answer before the connection is cut."""


class Unreachable(StorageError):
    """The connection broke or is read-only, or the database broke a deadlock. Trying again may work."""


class Busy(StorageError):
    """Another connection holds a lock, and this one was told not to wait for it. Nothing was written."""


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
    path = ""
    """The database's file, if it is not on a server."""
    commits_in_doubt = 0
    """How many commits have raised an error. Any of them may have taken effect."""
    _waits_briefly = False

    @abc.abstractmethod
    def execute(self, statement: str, values: Sequence[Any] = ()) -> list[Any]:
        """Run SQL with `?` for each value, connecting if need be. Raises only StorageError."""

    def execute_last(self, statement: str, values: Sequence[Any]) -> None:
        """Run the last statement of the open transaction. A driver may send it with the commit, in one round trip."""
        self.execute(statement, values)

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
    def give_up_after(self, seconds: float) -> None:
        """Wait for no server once that many seconds have passed from now. `math.inf` lifts the limit."""

    @abc.abstractmethod
    def close(self) -> None:
        """Close the connection."""

    @abc.abstractmethod
    def _begin(self, durable: bool) -> None:
        """Begin a transaction, and choose whether its commit must be synced to disk."""

    @abc.abstractmethod
    def _end(self) -> None:
        """Undo what `_begin` set up, once the transaction has ended or has failed to begin."""

    @contextlib.contextmanager
    def waiting_briefly(self) -> Iterator[None]:
        """Make the transactions in this block raise `Busy` if a row that they need stays locked.

        It is for work that can be put off, so that a frozen peer's locks do not hold up the rest. SQLite has one lock
        for all writes, so there it changes nothing.
        """
        before, self._waits_briefly = self._waits_briefly, True
        try:
            yield
        finally:
            self._waits_briefly = before

    @contextlib.contextmanager
    def transaction(self, *, durable: bool = True) -> Iterator[None]:
        """Commit when the block ends, or roll back if it raises.

        Pass `durable=False` for writes that matter only to running processes, such as a renewal. The driver may skip
        the sync if a crash that loses the write would end all of those processes too.
        """
        try:
            self._begin(durable)
            yield
            try:
                self.execute("COMMIT")
            except StorageError:
                self.commits_in_doubt += 1
                raise
        except BaseException:
            self.roll_back()
            raise
        finally:
            self._end()
