"""Reading and writing frames, the packets that a host exchanges with its workers and actor processes.

A frame is a fixed header followed by a body. Each protocol gives its own meaning to the header's kind and number.
"""

from __future__ import annotations

import contextlib
import socket
import struct
from collections import deque
from collections.abc import Callable
from itertools import islice
from typing import NoReturn, TypeAlias

from tutela.process.buffers import LARGE, Data, Message, allocate, pieces_of

Frame: TypeAlias = tuple[int, int, Data]
"""A kind, a number and a body. A large body may be a writable memoryview, which belongs to whoever gets the frame."""

HEADER = struct.Struct("<IBq")
"""The length of the body, the kind and the number."""

SMALL = 16_384
"""The size in bytes up to which a frame may go in a batch, or be read in one piece."""

ONE_WRITE = 2**17
"""A socket that is empty takes this many bytes without blocking, with Linux's default buffer."""

_READ_SIZE = 2**16
_WIDE_BUFFER = 2**20
_MAX_PIECES = 512

NO_SIGPIPE = getattr(socket, "MSG_NOSIGNAL", 0)
"""A flag for every send. The program may have restored the default action of SIGPIPE, which would kill it."""


def frame_parts(kind: int, number: int, body: Message) -> tuple[Data, ...]:
    """Return a frame's header and body, for a writer that queues them."""
    return HEADER.pack(len(body), kind, number), *pieces_of(body)


def send_frame(target: socket.socket, kind: int, number: int, body: Message) -> None:
    """Write one whole frame to a blocking socket. The caller keeps other writers out."""
    header = HEADER.pack(len(body), kind, number)
    if isinstance(body, bytes) and len(body) < LARGE:
        target.sendall(header + body, NO_SIGPIPE)
    else:
        widen(target)
        unsent = deque([header, *pieces_of(body)])
        while unsent:
            send_some(target, unsent)


def send_some(target: socket.socket, unsent: deque[Data]) -> bool:
    """Write from the front of a queue in one system call, and remove what went. Return False if the socket is full.

    One call takes many pieces, because after each the thread may wait 5 ms to get the GIL back.
    """
    if len(unsent) == 1:
        offered, sent = 1, target.send(unsent[0], NO_SIGPIPE)
    else:
        pieces = list(islice(unsent, _MAX_PIECES))
        offered, sent = len(pieces), target.sendmsg(pieces, (), NO_SIGPIPE)
    while offered and sent >= len(unsent[0]):
        offered, sent = offered - 1, sent - len(unsent.popleft())
    if sent:
        unsent[0] = memoryview(unsent[0])[sent:]
    return not offered


def widen(target: socket.socket) -> None:
    """Ask for a larger send buffer, so that a large frame takes fewer turns. The system may grant less."""
    with contextlib.suppress(OSError):
        target.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _WIDE_BUFFER)


class FrameReader:
    """Reads frames from a blocking source."""

    def __init__(
        self,
        read: Callable[[int], bytes],
        on_end: Callable[[OSError | None], NoReturn],
        read_into: Callable[[memoryview], int] | None = None,
    ) -> None:
        """`read(size)` returns fewer bytes only at the end. `on_end` then gets the error, if there was one.

        With `read_into`, which fills a buffer in the same way, a large body is read straight into its own memory.
        """
        self._read_into = read_into
        self._read = read
        self._on_end = on_end

    def next_frame(self) -> Frame:
        """Wait for a whole frame and return it."""
        try:
            header = self._read(HEADER.size)
            if len(header) == HEADER.size:
                length, kind, number = HEADER.unpack(header)
                if length >= LARGE and self._read_into is not None:
                    if self._read_into(memory := allocate(length)) == length:
                        return kind, number, memory
                elif len(body := self._read(length)) == length:
                    return kind, number, body
        except OSError as error:
            self._on_end(error)
        return self._on_end(None)


class FrameCollector:
    """Reads frames from a socket that does not block. A large body is read straight into its own memory."""

    def __init__(self, source: socket.socket) -> None:
        self._source = source
        self.received = bytearray()
        """What has arrived and not been taken, apart from large frames."""
        self._whole: list[Frame] = []
        self._large: tuple[int, int, memoryview] | None = None
        self._filled = 0

    def receive(self) -> bool:
        """Read what has arrived. Return False at the end of the stream, and raise BlockingIOError if nothing had."""
        if self._large is None:
            data = self._source.recv(_READ_SIZE)
            self.received += data
            return bool(data)
        body = self._large[2]
        count = self._source.recv_into(body[self._filled :])
        self._filled += count
        if self._filled == len(body):
            self._whole.append(self._large)
            self._large = None
        return bool(count)

    def is_empty(self) -> bool:
        return not (self.received or self._large or self._whole)

    def take(self) -> list[Frame]:
        """Return the frames that have arrived whole."""
        frames = take_frames(self.received)
        if self._whole:
            frames, self._whole = self._whole + frames, []
        if len(self.received) >= HEADER.size:
            length, kind, number = HEADER.unpack_from(self.received)
            if length >= LARGE:
                body, self._filled = allocate(length), len(self.received) - HEADER.size
                body[: self._filled] = self.received[HEADER.size :]
                self._large = kind, number, body
                self.received.clear()
        return frames


def take_frames(received: bytearray) -> list[Frame]:
    """Remove the complete frames from the front of a buffer, and return them."""
    frames: list[Frame] = []
    taken, size = 0, len(received)
    with memoryview(received) as view:
        while (start := taken + HEADER.size) <= size:
            length, kind, number = HEADER.unpack_from(view, taken)
            if start + length > size:
                break
            taken = start + length
            frames.append((kind, number, view[start:taken].tobytes()))
    del received[:taken]
    return frames


def sole_frame(received: bytes | bytearray) -> tuple[int, int, bytes] | None:
    """Return the frame in a buffer that holds exactly one, and otherwise None. The buffer is left as it is."""
    if len(received) < HEADER.size:
        return None
    length, kind, number = HEADER.unpack_from(received)
    return (kind, number, bytes(received[HEADER.size :])) if len(received) == HEADER.size + length else None
