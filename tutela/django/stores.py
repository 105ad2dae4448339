"""Writing and reading tasks from a Django process. Any thread may call.

No instance is opened, so a web process gets no thread and no lease, and may fork at any time. With the default database
every statement goes through the calling thread's own connection, and so belongs to its transaction.
"""

from __future__ import annotations

import abc
import contextlib
import functools
import os
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias, TypeVar

from django.db import DEFAULT_DB_ALIAS, OperationalError, connections, transaction

from tutela.django import databases
from tutela.django.results import Row
from tutela.queues.records import NewTask
from tutela.queues.sql.inserting import insert_steps, run_steps
from tutela.storage.backends.base import Connection, Unreachable
from tutela.storage.backends.urls import connect
from tutela.storage.database import Database
from tutela.storage.process_identity import ProcessIdentity
from tutela.storage.wakeup import open_wakeup

T = TypeVar("T")
Execute: TypeAlias = Callable[[str, Sequence[Any]], Sequence[Any]]
Work: TypeAlias = Callable[[Execute, str], T]
"""Statements to run, given a way to run them and what goes before the name of each table."""


class Store(abc.ABC):
    """The tasks of one instance in a store."""

    def __init__(self, instance: str) -> None:
        self._instance = instance

    @abc.abstractmethod
    def url(self) -> Any:
        """Return the `storage=` value with which a worker opens the store."""

    @abc.abstractmethod
    def insert(self, task: NewTask) -> None:
        """Have a task stored if the caller's transaction commits, or now if there is none."""

    def read(self, task_id: str) -> tuple[str, bytes, Row] | None:
        """Return a task's action, payload and state, or None if this instance has no such task."""

        def select(execute: Execute, prefix: str) -> Sequence[Any]:
            columns = ", ".join(("instance", "action", "payload", *Row._fields))
            return execute(f"SELECT {columns} FROM {prefix}tutela_tasks WHERE id = ?", [task_id])

        for instance, action, payload, *state in self._run(select, writes=False):
            if instance == self._instance:
                return action, payload, Row(*state)
        return None

    @abc.abstractmethod
    def _run(self, work: Work[T], *, writes: bool) -> T:
        """Run statements, after creating the tables if need be."""

    def _write(self, task: NewTask) -> list[bytes]:
        """Insert a task. Return the holders of the instance's leases, who should be woken once it has committed."""

        def insert(execute: Execute, prefix: str) -> list[bytes]:
            run_steps(insert_steps(self._instance, [task], time.time(), f"{prefix}tutela_tasks"), execute)
            rows = execute(f"SELECT holder FROM {prefix}tutela_leases WHERE instance = ?", [self._instance])
            return [bytes(holder) for (holder,) in rows]

        return self._run(insert, writes=True)


class ProjectStore(Store):
    """A store in Django's default database."""

    _is_checked = False

    def url(self) -> str:
        return databases.default_storage()

    def insert(self, task: NewTask) -> None:
        holders = self._write(task)
        if _is_managed_by_django():  # Otherwise the workers find the task at their next poll.
            transaction.on_commit(functools.partial(_wake, holders))

    def _run(self, work: Work[T], *, writes: bool) -> T:
        connection = databases.default_connection()
        with connection.cursor() as cursor:

            def execute(statement: str, values: Sequence[Any]) -> Sequence[Any]:
                cursor.execute(statement.replace("%", "%%").replace("?", "%s"), values)
                return cursor.fetchall() if cursor.description else []

            if connection.vendor == "postgresql":
                return work(execute, databases.postgres_prefix(connection))
            # Nothing is read before a write, because SQLite would then not wait for the write lock. Nor is it
            # remembered that the tables exist, because the transaction that made them may be rolled back.
            try:
                outcome = work(execute, "main.")
            except OperationalError as error:
                if "no such table" not in str(error):
                    raise
                databases.prepare_sqlite(connection)
                return work(execute, "main.")
            if not self._is_checked:
                databases.check_sqlite(connection)
                self._is_checked = True
            return outcome


class SeparateStore(Store):
    """A store in another database. Each process has one connection to it, which `_lock` guards."""

    def __init__(self, instance: str, storage: object) -> None:
        super().__init__(instance)
        self._storage = storage
        self._lock = threading.Lock()
        self._connection: Connection | None = None
        self._inherited: list[Connection | None] = []
        """The connections of the processes that this one was forked from. Closing them here would harm those."""
        os.register_at_fork(after_in_child=self._forget_connection)

    def url(self) -> object:
        return self._storage

    def insert(self, task: NewTask) -> None:
        if connections[DEFAULT_DB_ALIAS].in_atomic_block:
            transaction.on_commit(lambda: _wake(self._write(task)))
        else:
            _wake(self._write(task))

    def _run(self, work: Work[T], *, writes: bool) -> T:
        with self._lock:
            try:
                return self._try(work, writes)
            except Unreachable:  # The server may have closed an idle connection. An insert is safe to repeat.
                return self._try(work, writes)

    def _try(self, work: Work[T], writes: bool) -> T:
        if (connection := self._connection) is None:
            connection = connect(self._storage)
            try:
                Database(connection, self._instance).open()
            except BaseException:
                connection.close()
                raise
            self._connection = connection
        if not writes:
            return work(connection.execute, "")
        with connection.transaction():
            return work(connection.execute, "")

    def _forget_connection(self) -> None:
        self._inherited.append(self._connection)
        self._lock, self._connection = threading.Lock(), None


@functools.cache
def store_of(instance: str, storage: str | os.PathLike[str] | None) -> Store:
    """Return the process's one object for a store. Django makes a backend for each thread."""
    if storage is None or databases.is_default_database(storage):
        return ProjectStore(instance)
    return SeparateStore(instance, storage)


def _is_managed_by_django() -> bool:
    """Return False if the program commits by hand, in which case Django refuses `on_commit`."""
    connection = connections[DEFAULT_DB_ALIAS]
    return bool(connection.in_atomic_block or connection.get_autocommit())


def _wake(holders: Iterable[bytes]) -> None:
    """Have the workers on this machine poll now. The task is stored, so a failure only delays it."""
    with contextlib.suppress(OSError), contextlib.closing(open_wakeup()) as wakeup:
        for holder in holders:
            wakeup.wake(ProcessIdentity.decode(holder).wakeup_name)
