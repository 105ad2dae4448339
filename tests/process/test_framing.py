import contextlib
import io
import os
import socket

import pytest

from tutela.process.buffers import LARGE
from tutela.process.framing import SMALL, FrameCollector, FrameReader, frame_parts, send_frame, sole_frame, take_frames

FRAMES = [(1, 7, b"first"), (2, -1, b""), (3, 2**40, b"x" * 100)]
STREAM = b"".join(part for frame in FRAMES for part in frame_parts(*frame))


def end(error):
    raise EOFError(error)


@pytest.mark.parametrize("size", [0, SMALL, SMALL + 1])
def test_a_sent_frame_is_read_back(size):
    ours, theirs = socket.socketpair()
    with ours, theirs, theirs.makefile("rb") as incoming:
        theirs.settimeout(20)
        ours.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4 * SMALL)
        send_frame(ours, 5, 9, b"x" * size)
        assert FrameReader(incoming.read, end).next_frame() == (5, 9, b"x" * size)


def test_a_stream_may_arrive_split_anywhere():
    for cut in range(len(STREAM) + 1):
        received = bytearray(STREAM[:cut])
        frames = take_frames(received)
        received += STREAM[cut:]
        assert frames + take_frames(received) == FRAMES
        assert not received


def test_part_of_a_frame_is_never_taken_for_a_whole_one():
    whole = b"".join(frame_parts(*FRAMES[0]))
    for cut in range(len(whole)):
        assert sole_frame(whole[:cut]) is None
        with pytest.raises(EOFError):
            FrameReader(io.BytesIO(whole[:cut]).read, end).next_frame()
    assert sole_frame(whole) == FRAMES[0]
    assert sole_frame(STREAM) is None


@pytest.mark.parametrize("chunk", [5, 2**16, 10**5])
def test_large_frames_are_collected_in_order_with_small_ones(chunk):
    frames = [FRAMES[0], (4, 1, os.urandom(LARGE)), (4, 2, os.urandom(LARGE + 3)), FRAMES[2]]
    stream = io.BytesIO(b"".join(part for frame in frames for part in frame_parts(*frame)))
    ours, theirs = socket.socketpair()
    with ours, theirs:
        theirs.setblocking(False)
        ours.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 2**17)
        collector, taken = FrameCollector(theirs), []
        while data := stream.read(chunk if stream.tell() < 100 else max(chunk, 999)):
            ours.sendall(data)
            with contextlib.suppress(BlockingIOError):
                while collector.receive():
                    taken += collector.take()
    assert taken == frames and collector.is_empty()


def test_a_large_frame_that_is_cut_off_is_not_returned():
    source = io.BytesIO(b"".join(frame_parts(1, 1, bytes(LARGE)))[:-1])
    with pytest.raises(EOFError):
        FrameReader(source.read, end, source.readinto).next_frame()
