"""Reading and writing frames, the packets that a host exchanges with its workers and actor processes.

A frame is a fixed header followed by a body. Each protocol gives its own meaning to the header's kind and number.
"""

from __future__ import annotations

import socket
import struct
from collections.abc import Callable
from typing import NoReturn, TypeAlias

Frame: TypeAlias = tuple[int, int, bytes]
"""A kind, a number and a body."""

HEADER = struct.Struct("<IBq")
"""The length of the body, the kind and the number."""

SMALL = 16_384
"""The size in bytes up to which copying a body onto its header is cheaper than a second system call."""

NO_SIGPIPE = getattr(socket, "MSG_NOSIGNAL", 0)
"""A flag for every send. The program may have restored the default action of SIGPIPE, which would kill it."""


def frame_parts(kind: int, number: int, body: bytes) -> tuple[bytes, bytes]:
    """Return a frame's header and body, for a writer that queues them."""
    return HEADER.pack(len(body), kind, number), body


def send_frame(target: socket.socket, kind: int, number: int, body: bytes) -> None:
    """Write one whole frame to a blocking socket. The caller keeps other writers out."""
    header = HEADER.pack(len(body), kind, number)
    if len(body) > SMALL:
        target.sendall(header, NO_SIGPIPE)
        target.sendall(body, NO_SIGPIPE)
    else:
        target.sendall(header + body, NO_SIGPIPE)


class FrameReader:
    """Reads frames from a blocking source."""

    def __init__(self, read: Callable[[int], bytes], on_end: Callable[[OSError | None], NoReturn]) -> None:
        """`read(size)` returns fewer bytes only at the end. `on_end` then gets the error, if there was one."""
        self._read = read
        self._on_end = on_end

    def next_frame(self) -> Frame:
        """Wait for a whole frame and return it."""
        try:
            header = self._read(HEADER.size)
            if len(header) == HEADER.size:
                length, kind, number = HEADER.unpack(header)
                if len(body := self._read(length)) == length:
                    return kind, number, body
        except OSError as error:
            self._on_end(error)
        return self._on_end(None)


def take_frames(received: bytearray) -> list[Frame]:
    """Remove the complete frames from the front of a buffer, and return them."""
    frames, taken, size = [], 0, len(received)
    with memoryview(received) as view:
        while (start := taken + HEADER.size) <= size:
            length, kind, number = HEADER.unpack_from(view, taken)
            if start + length > size:
                break
            taken = start + length
            frames.append((kind, number, view[start:taken].tobytes()))
    del received[:taken]
    return frames


def sole_frame(received: bytes | bytearray) -> Frame | None:
    """Return the frame in a buffer that holds exactly one, and otherwise None. The buffer is left as it is."""
    if len(received) < HEADER.size:
        return None
    length, kind, number = HEADER.unpack_from(received)
    return (kind, number, bytes(received[HEADER.size :])) if len(received) == HEADER.size + length else None
