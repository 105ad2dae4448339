"""The protocol between the host and an actor's process. It uses the workers' frame format, on two sockets.

- On the turn socket, the host sends a hook or a message. The process's main thread answers it before it reads the next.
- On the RPC socket, any thread of the process asks the host to do something, such as to send a message to a ref. The
  process's output, log records and calls of actions also go this way, as the kinds of frame that workers use.
"""

from __future__ import annotations

from tutela.core.codec import Codec, CodecError
from tutela.core.errors import ActionError, TutelaError
from tutela.exec import failures
from tutela.process.pickling import unsendable

# Requests on the turn socket. The answer to a TELL does not carry the handler's result.
START, TELL, ASK, STOP, FAIL = range(100, 105)
# Requests on the RPC socket. RPC_IN_TURN comes from the main thread, so the turn waits for its answer.
RPC, RPC_IN_TURN = range(110, 112)
# Answers on both sockets. An RPC that returns a future is answered with PENDING, and again when the future is done.
VALUE, ERROR, PENDING = range(120, 123)


def encode(codec: Codec, value: object, name: str, description: str, failure: type[TutelaError]) -> bytes:
    """Encode a value, or raise `failure`. The message starts with `description`, and its path starts at `name`."""
    try:
        return codec.encode(value, name)
    except CodecError as error:
        raise unsendable(failure, description, error) from None


def pack_error(codec: Codec, raised: BaseException) -> bytes:
    """Encode any exception. It travels as the cause of an `ActionError`, because a cause may have any type."""
    carrier = ActionError()
    carrier.__cause__ = raised
    return failures.pack(codec, carrier)


def unpack_error(codec: Codec, body: bytes) -> BaseException:
    """Return the original exception, or a substitute with its name. Its cause is its traceback in the other process."""
    raised = failures.unpack(codec, body).__cause__
    assert raised is not None
    return raised
