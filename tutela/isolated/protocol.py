"""What passes between the host and an actor's process, in the frames that workers use. There are two sockets:

- turns. The host sends a hook or a message, and the process's main thread answers before it reads the next;
- errands. Any thread of the process asks the host to do something, such as to send to a ref. Its prints, log records
  and calls of actions go this way too, in a worker's kinds of frame.
"""

from __future__ import annotations

from tutela.core.codec import Codec, CodecError
from tutela.core.errors import ActionError, TutelaError
from tutela.exec import failures
from tutela.process.pickling import unsendable

# Turns. A TELL's result is not sent back.
START, TELL, ASK, STOP, FAIL = range(100, 105)
# An errand; and one that holds up the turn, since the main thread waits for it.
ERRAND, ERRAND_IN_TURN = range(110, 112)
# Answers to both. An errand that gives a future is answered PENDING, and again when the future is done.
VALUE, ERROR, PENDING = range(120, 123)


def encode(codec: Codec, value: object, name: str, whose: str, failure: type[TutelaError]) -> bytes:
    try:
        return codec.encode(value, name)
    except CodecError as error:
        raise unsendable(failure, whose, error) from None


def pack_error(codec: Codec, raised: BaseException) -> bytes:
    """As a cause, since that comes back as it was, whatever its type."""
    carrier = ActionError()
    carrier.__cause__ = raised
    return failures.pack(codec, carrier)


def unpack_error(codec: Codec, body: bytes) -> BaseException:
    """The original, or a stand-in with its name. Its own cause is its traceback in the other process."""
    raised = failures.unpack(codec, body).__cause__
    assert raised is not None
    return raised
