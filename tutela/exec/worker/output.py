"""The child's side of output forwarding: prints become frames. `pool/output.py` writes them out."""

from __future__ import annotations

import codecs
import contextlib
import io
import os
import sys
from typing import TYPE_CHECKING, Any

from tutela.exec import protocol

if TYPE_CHECKING:
    from tutela.exec.worker.channel import Channel


class _Stream(io.RawIOBase):
    """A raw stream that sends what is written to the host. In an action's fork it writes to the real descriptor."""

    def __init__(self, channel: Channel, kind: int, descriptor: int) -> None:
        self._channel = channel
        self._kind = kind
        self._descriptor = descriptor
        self.name = "<stdout>" if kind == protocol.STDOUT else "<stderr>"
        self._decoder = codecs.getincrementaldecoder("utf-8")("replace")

    def writable(self) -> bool:
        return True

    def close(self) -> None:
        """Stay open, because the next attempt needs the stream too."""

    def fileno(self) -> int:
        return self._descriptor

    def write(self, data: Any) -> int:
        if not self._channel.open:
            return os.write(self._descriptor, data)
        self._channel.send(self._kind, 0, self._decoder.decode(bytes(data)).encode())
        return len(data)


class Streams:
    """A worker's `sys.stdout` and `sys.stderr`, which send each line to the host."""

    def __init__(self, channel: Channel) -> None:
        self._raw = _Stream(channel, protocol.STDOUT, 1), _Stream(channel, protocol.STDERR, 2)
        self._install()

    def end_task(self) -> None:
        """Flush the streams, and install new ones if the action closed or replaced them."""
        try:
            sys.stdout.flush()
            sys.stderr.flush()
            if sys.stdout is self._out and sys.stderr is self._err:
                return
        except Exception:
            pass
        self._install()

    def flush(self) -> None:
        with contextlib.suppress(ValueError):  # An action closed one of them.
            self._out.flush()
            self._err.flush()

    def _install(self) -> None:
        # There is no BufferedWriter, which would send a line twice if the action was interrupted just after the send.
        self._out, self._err = sys.stdout, sys.stderr = [
            io.TextIOWrapper(raw, "utf-8", "backslashreplace", line_buffering=True) for raw in self._raw
        ]
