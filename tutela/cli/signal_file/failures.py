"""The failures of `tutela run`, in order of line. Any thread may add one; the lock guards the writes.

They are kept in a temporary SQLite database, which spills to disk, so a million take no more memory than ten.
"""

from __future__ import annotations

import json
import sqlite3
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple


class Failure(NamedTuple):
    """A record that could not be sent, or a turn that failed. Only a turn has an agent, id and signal."""

    line: int | None
    """None if the signal came from another turn and not from the file."""
    agent: str | None
    id: str | None
    signal: str | None
    error: dict[str, Any]


class Failures:
    """A collection of failures that iterates in order of line."""

    def __init__(self) -> None:
        self.count = 0
        self._lock = threading.Lock()
        self._database = sqlite3.connect("", check_same_thread=False)
        self._database.execute("create table failures (line, rest)")
        self._database.execute("create index lineless on failures (rest) where line is null")

    def add(self, failure: Failure) -> None:
        with self._lock:
            self._database.execute("insert into failures values (?, ?)", (failure.line, json.dumps(failure[1:])))
            self.count += 1

    def withdraw(self, failure: Failure) -> None:
        """Remove one failure that is like this one but has no line, if there is any."""
        one = "select rowid from failures where line is null and rest = ? limit 1"
        with self._lock:
            gone = self._database.execute(f"delete from failures where rowid = ({one})", (json.dumps(failure[1:]),))
            self.count -= gone.rowcount

    def __iter__(self) -> Iterator[Failure]:
        for line, rest in self._database.execute("select line, rest from failures order by line is null, line, rest"):
            yield Failure(line, *json.loads(rest))

    def close(self) -> None:
        self._database.close()
