"""Memory for large messages, which cross a socket with as few copies as possible.

Most of the cost of a large copy is in the page faults of its new memory, so that memory comes in huge pages where the
system has them. It is private, and is freed like any other object. Shared memory is not used: filling a new segment
takes longer than the whole transfer through a socket.
"""

from __future__ import annotations

import contextlib
import mmap
from collections.abc import Iterable, Sequence
from typing import TypeAlias

Data: TypeAlias = bytes | memoryview

LARGE = 2**18
"""The size in bytes from which avoiding a copy is worth some bookkeeping."""
ALIGNMENT = 64

_WORTH_A_PIECE = 2**15
_HUGE_PAGE = 2**21
_HUGE_FROM = 2 * _HUGE_PAGE


class Parts:
    """A message in several pieces, which are sent one after another. Its length is that of the whole, in bytes."""

    __slots__ = ("pieces", "_size")

    def __init__(self, pieces: Sequence[Data]) -> None:
        self.pieces = pieces
        self._size = sum(map(len, pieces))

    def __len__(self) -> int:
        return self._size


Message: TypeAlias = bytes | Parts


def pieces_of(message: Message) -> Sequence[Data]:
    return message.pieces if isinstance(message, Parts) else (message,)


def allocate(size: int) -> memoryview:
    """Return writable memory whose end is aligned, so that arrays at the end of a message can be used in place."""
    padding = -size % ALIGNMENT
    if size >= _HUGE_FROM and hasattr(mmap, "MADV_HUGEPAGE"):
        with contextlib.suppress(OSError):  # The process may have no more mappings, or the kernel no huge pages.
            memory = mmap.mmap(-1, size + -size % _HUGE_PAGE, flags=mmap.MAP_PRIVATE)
            memory.madvise(mmap.MADV_HUGEPAGE)
            return memoryview(memory)[padding : padding + size]
    return memoryview(bytearray(padding + size))[padding:]


def joined(pieces: Sequence[Data]) -> memoryview:
    """Return a writable copy of the pieces, end to end."""
    whole, position = allocate(sum(map(len, pieces))), 0
    for piece in pieces:
        whole[position : position + len(piece)] = piece
        position += len(piece)
    return whole


def gathered(pieces: Iterable[Data], *, snapshot: bool) -> Parts:
    """Join each run of small pieces, so that there are few. With `snapshot`, also copy whatever could still change."""
    kept: list[Data] = []
    run: list[Data] = []
    for piece in pieces:
        if len(piece) < _WORTH_A_PIECE or (snapshot and type(piece) is not bytes):
            run.append(piece)
        else:
            kept += (_join(run), piece)
            run.clear()
    return Parts([piece for piece in (*kept, _join(run)) if len(piece)])


def _join(pieces: Sequence[Data]) -> Data:
    return b"".join(pieces) if sum(map(len, pieces)) < _HUGE_FROM else joined(pieces)
