"""Floors, which show the best that the machine allows. Each yields a function that adds one by way of a socket or a
disk.
"""

from __future__ import annotations

import multiprocessing
import socket
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager


def _serve(ours: socket.socket, theirs: socket.socket) -> None:
    theirs.close()
    while received := ours.recv(8):
        ours.sendall((int.from_bytes(received) + 1).to_bytes(8))


@contextmanager
def bare_socket() -> Iterator[Callable[[int], int]]:
    near, far = socket.socketpair()
    server = multiprocessing.Process(target=_serve, args=(far, near))
    server.start()
    far.close()

    def add_one(number: int) -> int:
        near.sendall(number.to_bytes(8))
        return int.from_bytes(near.recv(8))

    with near:
        yield add_one
    server.join()


def durable_sqlite(path: str) -> sqlite3.Connection:
    """Open SQLite with the settings of Tutela's store: a write-ahead log, and a full sync at each commit."""
    connection = sqlite3.connect(path, check_same_thread=False)
    for setting in ("journal_mode = WAL", "synchronous = FULL", "fullfsync = ON"):
        connection.execute(f"PRAGMA {setting}")
    return connection


@contextmanager
def bare_commits() -> Iterator[Callable[[int], int]]:
    def add_one(number: int) -> int:
        with connection:
            [(stored,)] = connection.execute("INSERT INTO numbers VALUES (? + 1) RETURNING number", (number,))
        return int(stored)

    with closing(durable_sqlite("floor.db")) as connection:
        connection.execute("CREATE TABLE numbers (number INTEGER)")
        # A commit that lengthens the log costs more, and a log in steady use has stopped growing.
        connection.execute("CREATE TABLE padding AS SELECT zeroblob(5000000)")
        yield add_one
