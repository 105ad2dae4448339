"""What `ctx.stream` and `ctx.progress` write, and the stream that keeps it in memory.

An item is encoded where the action writes it, and decoded where it is read. In between it is only bytes, so the pool's
thread can pass it on without running users' code. Any thread may use a `MemoryStream`, under its lock.
"""

from __future__ import annotations

import dataclasses
import itertools
import numbers
import sys
import threading
from collections import deque
from collections.abc import Callable
from typing import NamedTuple, Protocol

from tutela.core.checks import bad_option
from tutela.core.codec import PLAIN, CodecError
from tutela.core.errors import InvalidOutputError
from tutela.core.log import log
from tutela.core.values import SCALARS

MAX_ITEM_BYTES = 2**20
MAX_STREAM_BYTES = 64 * 2**20
"""A stream that grows past this size loses its oldest entries."""
ENTRY_OVERHEAD = 128
"""The bytes that each entry counts for, beyond its data."""
MAX_MESSAGE = 1000
"""The characters of a progress message that are kept."""
PAGE_ENTRIES = 1000

opening = threading.Lock()
"""Held while a sink makes its stream, since two threads of an action may write their first items at once."""

AS_LABELLED = 0
"""In place of an attempt's number, this tells a `Writer` that the item has its step and attempt already."""


@dataclasses.dataclass(frozen=True, slots=True)
class Progress:
    """What an action last gave to `Context.progress`.

    Attributes:
        done: How much is done.
        total: How much there is to do in all, or None if the action did not say.
        message: What the action is doing.
    """

    done: float
    total: float | None = None
    message: str = ""


class Item(NamedTuple):
    """One entry of a stream, or one report of progress, on its way from an action."""

    is_progress: bool
    data: bytes
    step: str | None = None
    attempt: int = 0

    @property
    def size(self) -> int:
        """The bytes that it counts for in a stream."""
        return len(self.data) + ENTRY_OVERHEAD

    def pack(self) -> bytes:
        """Encode the item for another process."""
        return PLAIN.encode([*self])

    @classmethod
    def unpack(cls, body: bytes) -> Item:
        return cls(*PLAIN.decode(body))


class Page(NamedTuple):
    """Consecutive entries of a stream."""

    first: int
    """The number of the first. Entries are numbered from 1."""
    items: list[Item]


class Writer(Protocol):
    """Takes what an action writes: in the host it is the action's call, and in a worker the socket to the host."""

    def write(self, attempt: int, item: Item) -> None:
        """Pass on an item of an attempt, without waiting for any reader. Any thread may call this."""


class Sink(Protocol):
    """Where one call's items end up."""

    def take(self, item: Item) -> Item:
        """Keep or send an item, without blocking. Return it with the step under which it was kept."""


class Relay(NamedTuple):
    """The sink of a call that another process made. It sends each item back to that process."""

    send: Callable[[bytes], object]

    def take(self, item: Item) -> Item:
        self.send(item.pack())
        return item


def entry_item(value: object) -> Item:
    """Encode what an action gave to `ctx.stream`."""
    if type(value) not in SCALARS:
        from tutela.core.storable import plain  # This imports pydantic's core, which text does not need.

        value = plain(value)
    try:
        data = PLAIN.encode(value, "item")
    except CodecError as error:
        raise InvalidOutputError(f"only plain data can be streamed: {error.message}", error.details) from None
    if len(data) > MAX_ITEM_BYTES:
        raise InvalidOutputError(
            f"an item of a stream may take {MAX_ITEM_BYTES:,} bytes, and this one takes {len(data):,}; split it"
        )
    return Item(False, data)


def progress_item(done: object, total: object, message: object) -> Item:
    """Encode what an action gave to `ctx.progress`."""
    if not isinstance(message, str):
        raise bad_option("the message of progress", "text", message)
    text = message[:MAX_MESSAGE].encode(errors="replace").decode()
    return Item(True, PLAIN.encode([_amount("done", done), None if total is None else _amount("total", total), text]))


def read_progress(data: bytes) -> Progress:
    return Progress(*PLAIN.decode(data))


def _amount(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= value <= sys.float_info.max:  # type: ignore[operator]
        raise bad_option(name, "a finite number that is not negative", value)
    return int(value) if isinstance(value, numbers.Integral) else float(value)


def warn_of_overflow(owner: str) -> None:
    log.warning("the stream of %s has passed %d MiB, so its oldest entries are dropped", owner, MAX_STREAM_BYTES >> 20)


class MemoryStream:
    """The latest entries of a stream, and the latest progress."""

    __slots__ = ("progress", "_owner", "_items", "_dropped", "_size", "_has_warned", "_lock")

    def __init__(self, owner: str) -> None:
        self.progress: bytes | None = None
        self._owner = owner
        self._items: deque[Item] = deque()
        self._dropped = self._size = 0
        self._has_warned = False
        self._lock = threading.Lock()

    def take(self, item: Item) -> Item:
        if item.is_progress:
            self.progress = item.data
            return item
        with self._lock:
            dropped = self._dropped
            self._items.append(item)
            self._size += item.size
            while self._size > MAX_STREAM_BYTES:
                self._size -= self._items.popleft().size
                self._dropped += 1
            must_warn = self._dropped > dropped and not self._has_warned
            self._has_warned |= must_warn
        if must_warn:
            warn_of_overflow(self._owner)
        return item

    def read(self, after: int, limit: int | None = PAGE_ENTRIES) -> Page:
        """Return the entries that follow the one with that number, or the oldest that are left."""
        with self._lock:
            items, start = self._items, max(after - self._dropped, 0)
            left = max(len(items) - start, 0)
            if limit is None or left > limit:
                found = list(itertools.islice(items, start, None if limit is None else start + limit))
            else:  # A reader that keeps up does not walk the whole stream.
                found = list(itertools.islice(reversed(items), left))[::-1]
            return Page(self._dropped + start + 1, found)

    def forget(self, through: int) -> None:
        """Drop the entries up to that number, because they are now kept elsewhere."""
        with self._lock:
            while self._dropped < through:
                self._size -= self._items.popleft().size
                self._dropped += 1
