"""The PostgreSQL driver, which uses psycopg 3.

Each statement is sent as one message of the simple query protocol, with its values quoted into it, for two reasons:

- The server's timeout for an idle transaction runs only until a whole message has arrived. The extended protocol sends
  several for a statement, and a client that freezes or loses its link between them keeps its locks for ever.
- The session holds no settings and no prepared statements, so a pooler may give each transaction another session.
  `BEGIN` and the settings go in the message of a transaction's first statement, and cost no round trip.

No timeout covers a server that waits to send a result, so a transaction that holds locks must read little.
"""

from __future__ import annotations

import binascii
import contextlib
import math
import select
import socket
import threading
import time
import zlib
from collections.abc import Sequence
from typing import Any, ClassVar

import psycopg
from psycopg import pq
from psycopg.adapt import Transformer
from psycopg.pq.abc import PGconn, PGresult

from tutela.core.errors import StorageError
from tutela.core.text import shorten
from tutela.storage.backends import postgres_schema, postgres_url
from tutela.storage.backends.base import SILENCE_LIMIT, Busy, Connection, Rejected, Unreachable

STATEMENT_TIMEOUT = 15
_CONNECT_TIMEOUT = 5
_IDLE_TIMEOUT = 6
"""Seconds after which the server ends a transaction whose client is silent. Its locks are free when its lease ends."""
_BRIEF_WAIT_MS = 50
_LARGE_MESSAGE = 2**22
_HUGE_VALUE = 2**26
_PLAIN_BYTES = bytes(range(32, 127)).translate(None, b"'\\")
_NO_TIMEOUT = "SET LOCAL statement_timeout = 0; SET LOCAL idle_in_transaction_session_timeout = '60s'"
_UPGRADE_LIMIT = 3600.0
"""Seconds that a statement may take after `_NO_TIMEOUT`, in a store that exists and so may be large."""
_KEEPALIVE: dict[str, Any] = {"keepalives_idle": 10, "keepalives_interval": 3, "keepalives_count": 3}
"""These make the system notice a lost server within 20 seconds, even during an upgrade."""

_LOCK_NOT_AVAILABLE = "55P03"
_WORTH_RETRYING = ("40P01", "40001")
"""The SQLSTATEs for a deadlock, and for a conflict with recovery on a standby."""
_SESSION_IS_USELESS = ("25006", "25P03", "08", "57P")
"""The SQLSTATEs, or their prefixes, for a session that is read-only, timed out, broken or being shut down."""
_BAD_VALUE_CLASSES = ("22", "23", "54")
"""The SQLSTATE classes for bad data, a violated constraint and an exceeded limit."""
_SYNC_COMMIT = (
    "SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off';"
)


class PostgresConnection(Connection):
    """A connection that opens at the first statement, and opens again at the next one after it breaks."""

    dialect: ClassVar = {
        "blob": "BYTEA",
        "clustered": "",
        "begin": "BEGIN",
        "for_update": " FOR UPDATE",
        "bytewise": ' COLLATE "C"',
        "skip_locked": " FOR UPDATE SKIP LOCKED",
        "no_sorting": "; ".join(
            f"SET LOCAL {name} = off" for name in ("enable_sort", "enable_seqscan", "enable_bitmapscan", "jit")
        ),
        "try_lock": "SELECT pg_try_advisory_xact_lock(hashtextextended(current_schema() || '/' || ?, 0))",
        "no_timeout": _NO_TIMEOUT,
        "indexed_by": "",
        "use_work_index": "",
    }
    may_lose_replies = True

    def __init__(self, url: str) -> None:
        self._settings = postgres_url.settings_of(url)
        self.label = postgres_url.label_of(self._settings)
        self.schema: str | None = None
        """The schema that holds the store, or will. It is known once connected, and then stays the same."""
        self._store_exists = False
        self._search_path: postgres_schema.SearchPath | None = None
        self._postgres: psycopg.Connection[Any] | None = None
        self._adapter = Transformer()
        self._must_begin = False
        self._last_statement: tuple[str, Sequence[Any]] | None = None
        self._give_up_at = math.inf
        self._is_upgrading = False

    def execute(self, statement: str, values: Sequence[Any] = ()) -> list[Any]:
        if self._last_statement is not None and statement == "COMMIT":
            statement, values = f"{self._last_statement[0]};COMMIT", self._last_statement[1]
        try:
            postgres = self._postgres or self._connect()
            begin, self._must_begin = self._must_begin, False
            is_first = postgres.pgconn.transaction_status == pq.TransactionStatus.IDLE
            self._is_upgrading = (self._is_upgrading and not is_first) or statement == _NO_TIMEOUT
            return self._run(postgres, self._preamble(begin) if is_first else "", statement, values)
        except psycopg.Error as error:
            self.close()
            raise Unreachable(f"{self.label} cannot be reached: {_one_line(str(error))}") from None

    def execute_last(self, statement: str, values: Sequence[Any]) -> None:
        self._last_statement = statement, values

    def tables(self) -> set[str]:
        """Return only the tables with Tutela's prefix, since other programs may share the database."""
        if self._postgres is not None and not self._store_exists:  # Another process may have made it since.
            self._find_store()
        query = "SELECT tablename FROM pg_tables WHERE schemaname = current_schema() AND tablename ~ '^tutela_'"
        return {name for (name,) in self.execute(query)}

    def prepare_for_writing(self) -> None:
        pass

    def exclude_others(self, topic: str) -> None:
        self.execute("SELECT pg_advisory_xact_lock(?::bigint)", [zlib.crc32(f"tutela {topic}".encode())])

    def now(self) -> float:
        return float(self.execute("SELECT extract(epoch FROM clock_timestamp())")[0][0])

    def roll_back(self) -> None:
        if self._postgres is not None and self._postgres.pgconn.transaction_status != pq.TransactionStatus.IDLE:
            with contextlib.suppress(StorageError):
                self.execute("ROLLBACK")

    def give_up_after(self, seconds: float) -> None:
        self._give_up_at = time.monotonic() + seconds

    def interrupt(self) -> None:
        """Shut the socket down. A server that has stopped answering would not answer a cancel request either."""
        with contextlib.suppress(OSError, psycopg.Error):
            if (postgres := self._postgres) is not None:
                with socket.socket(fileno=socket.dup(postgres.fileno())) as duplicate:
                    duplicate.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        postgres, self._postgres = self._postgres, None
        if postgres is not None:
            postgres.close()

    def _begin(self, durable: bool) -> None:
        """Have the next statement begin a transaction, which is always synced.

        Clients survive a crash of the server, so a lost claim could leave two of them owning one agent.
        """
        self._must_begin = True

    def _end(self) -> None:
        self._must_begin, self._last_statement = False, None

    def _connect(self) -> psycopg.Connection[Any]:
        """Connect, and find the store if this is the first time."""
        if (left := min(SILENCE_LIMIT, self._give_up_at - time.monotonic())) <= 0:
            raise Unreachable(f"{self.label} did not answer in time")
        for_each_host = max(1, int(min(_CONNECT_TIMEOUT, left / postgres_url.host_count(self._settings))))
        limit: dict[str, Any] = {"connect_timeout": for_each_host}
        settings = limit | self._settings if self._give_up_at == math.inf else self._settings | limit
        self._postgres = postgres = psycopg.connect(**(_KEEPALIVE | settings), autocommit=True)
        self._adapter = Transformer(postgres)
        if self.schema is None:
            must_begin, self._must_begin = self._must_begin, False
            try:
                self._find_store()
            except BaseException:
                self.close()
                raise
            self._must_begin = must_begin
        return postgres

    def _find_store(self) -> None:
        """Set `schema` to where the store is, or else to where a new one belongs."""
        if self._search_path is None or self.schema is None:
            [(schemas, source)] = self.execute(postgres_schema.READ_SEARCH_PATH)
            from_url = "search_path" in self._settings.get("options", "").lower()
            self._search_path = postgres_schema.SearchPath(schemas, source == "client", from_url)
        stores = [postgres_schema.FoundStore(*row) for row in self.execute(postgres_schema.FIND_STORES)]
        found = postgres_schema.existing_store(stores, self._search_path, self.label)
        if found is not None and self.schema not in (None, found):
            self.execute(_set_search_path(found))  # A transaction may be open.
        self._store_exists = found is not None
        self.schema = found or next(iter(self._search_path.schemas), None)

    def _preamble(self, begin: bool) -> str:
        """Return what goes before a transaction's first statement. A lone statement is a transaction too.

        It overrides the server's defaults until the transaction ends, so that a statement sees what was committed while
        it waited for a lock, a float is read exactly, and a commit is on disk when it returns.
        """
        return (
            f"{'BEGIN' if begin else 'SET TRANSACTION'} ISOLATION LEVEL READ COMMITTED;"
            f"SET LOCAL statement_timeout = '{STATEMENT_TIMEOUT}s';"
            f"SET LOCAL idle_in_transaction_session_timeout = '{_IDLE_TIMEOUT}s';"
            f"SET LOCAL lock_timeout = {_BRIEF_WAIT_MS if self._waits_briefly else 0};"
            f"SET LOCAL extra_float_digits = 3;{_set_search_path(self.schema)}{_SYNC_COMMIT}"
        )

    def _run(
        self, postgres: psycopg.Connection[Any], preamble: str, statement: str, values: Sequence[Any]
    ) -> list[Any]:
        """Send a statement, and return its rows or raise its error."""
        try:
            first, *rest = statement.encode().split(b"?")
            pieces = [preamble.encode(), first]
            for value, text in zip(values, rest, strict=True):
                pieces += (self._quote(value), text)
        except (UnicodeEncodeError, psycopg.DataError, psycopg.ProgrammingError) as error:
            raise Rejected(f"{self.label} failed: {error}") from None
        limit = _UPGRADE_LIMIT if self._is_upgrading and self._store_exists else SILENCE_LIMIT
        try:
            deadline = min(self._give_up_at, time.monotonic() + limit)
            self._send(postgres.pgconn, b"".join(pieces), deadline)
            result = _receive(postgres.pgconn, deadline)
        except BaseException as error:  # The rest of the reply may still come, so the connection cannot be used again.
            self.close()
            if isinstance(error, TimeoutError):
                raise Unreachable(f"{self.label} did not answer in time") from None
            raise
        if result.status == pq.ExecStatus.FATAL_ERROR:
            raise self._error_of(result, postgres)
        if result.status != pq.ExecStatus.TUPLES_OK or not result.ntuples:
            return []
        self._adapter.set_pgresult(result)
        rows: list[Any] = self._adapter.load_rows(0, result.ntuples, tuple)
        self._adapter.set_pgresult(None)
        return rows

    def _send(self, session: PGconn, message: bytes, deadline: float) -> None:
        """Hand a message to libpq. A large one is sent in blocking mode, with a timer that cuts the connection.

        In the other mode libpq moves the rest of its buffer after each partial write, which takes quadratic time.
        """
        if len(message) < _LARGE_MESSAGE:
            session.send_query(message)
            return
        timer = threading.Timer(deadline - time.monotonic(), self.interrupt)
        timer.start()
        try:
            session.nonblocking = 0
            session.send_query(message)
            session.nonblocking = 1
        finally:
            timer.cancel()

    def _quote(self, value: object) -> bytes:
        """Return a value as SQL. Most are plain keys and numbers, for which psycopg's general way is slower."""
        if type(value) is str and not (text := value.encode()).translate(None, _PLAIN_BYTES):
            return b"'%b'" % text
        if type(value) is int and value >= 0:
            return b"%d" % value
        if isinstance(value, bytes):
            if len(value) > _HUGE_VALUE:  # The server counts the time for quoting and sending it as idle time.
                self.execute(f"SET LOCAL idle_in_transaction_session_timeout = '{STATEMENT_TIMEOUT}s'")
            return _quote_bytes(value)
        if isinstance(value, float):  # A bare number would be a NUMERIC.
            return b"'%a'::float8" % float(value)
        return self._adapter.as_literal(value)

    def _error_of(self, result: PGresult, postgres: psycopg.Connection[Any]) -> StorageError:
        """Return the error for a failed statement. It leaves out the server's details, which may quote stored data."""
        code = (result.error_field(pq.DiagnosticField.SQLSTATE) or b"").decode()
        text = result.error_field(pq.DiagnosticField.MESSAGE_PRIMARY) or result.error_message
        reason = _one_line(text.decode(errors="replace"))
        if postgres.closed or not code or code.startswith(_SESSION_IS_USELESS):
            self.close()  # The next connection may reach a server that takes writes.
            return Unreachable(f"{self.label} {'is read-only' if code == '25006' else 'cannot be reached'}: {reason}")
        kind = StorageError
        if code in _WORTH_RETRYING:
            kind = Unreachable
        elif code == _LOCK_NOT_AVAILABLE:
            kind = Busy
        elif code.startswith(_BAD_VALUE_CLASSES):
            kind = Rejected
        return kind(f"{self.label} failed: {reason}")


def _receive(session: PGconn, deadline: float) -> PGresult:
    """Finish sending a message, and return its first error or else its last result. Raise `TimeoutError` if none comes.

    psycopg's cursors cannot do this, since they wait without a limit.
    """
    outcome: PGresult | None = None
    failed = False
    try:
        while session.flush():
            _wait(session.socket, deadline, to_write=True)
            session.consume_input()
        while True:
            while session.is_busy():
                _wait(session.socket, deadline, to_write=False)
                session.consume_input()
            if (result := session.get_result()) is None:
                break
            if not failed:
                outcome, failed = result, result.status == pq.ExecStatus.FATAL_ERROR
    except psycopg.OperationalError:
        if not failed:  # Otherwise the server said why it was closing the connection.
            raise
    assert outcome is not None
    return outcome


def _wait(descriptor: int, deadline: float, *, to_write: bool) -> None:
    """Block until the socket can be read, or optionally written. Raise `TimeoutError` at the deadline."""
    left = max(0.0, deadline - time.monotonic())
    if hasattr(select, "poll"):  # Windows has only `select`, which elsewhere fails for a descriptor over 1,023.
        poller = select.poll()
        poller.register(descriptor, select.POLLIN | (select.POLLOUT if to_write else 0))
        ready = bool(poller.poll(left * 1000))
    else:
        ready = any(select.select([descriptor], [descriptor] if to_write else [], [descriptor], left))
    if not ready:
        raise TimeoutError


def _quote_bytes(value: bytes) -> bytes:
    """Return bytes as SQL: as text if they are few or mostly text, else as base64. psycopg would double their size."""
    special = value.translate(None, _PLAIN_BYTES)
    if len(special) > 64 + len(value) // 16:
        return b"decode('%b','base64')" % binascii.b2a_base64(value, newline=False)
    value = value.replace(b"\\", rb"\\134")  # This comes first, since the other escapes add backslashes.
    for byte in set(special) - {ord("\\")}:
        value = value.replace(b"%c" % byte, rb"\\%03o" % byte)
    return b"E'%b'::bytea" % value


def _set_search_path(schema: str | None) -> str:
    return "" if schema is None else 'SET LOCAL search_path = "{}";'.format(schema.replace('"', '""'))


def _one_line(text: str) -> str:
    return shorten(" ".join(text.split()), 300)
