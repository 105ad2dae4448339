import io
import socket

import pytest

from tutela.process.framing import SMALL, FrameReader, frame_parts, send_frame, sole_frame, take_frames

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
