"""Reads a file or a pipe as text, piece by piece, whatever its Unicode encoding and line ends."""

from __future__ import annotations

import codecs
import os
import stat
from collections.abc import Callable
from typing import Self

from tutela.cli.signal_file.reader import Reader
from tutela.core.errors import ConfigurationError

CHUNK = 65536
UNDECODABLE = "\udcff"
"""The character that replaces bytes which are not valid in the encoding. No valid bytes decode to it."""

_POLL_INTERVAL = 0.05
_MARKS = {
    codecs.BOM_UTF32_LE: "UTF-32-LE",  # This must come first, because it starts with UTF-16-LE's mark.
    codecs.BOM_UTF32_BE: "UTF-32-BE",
    codecs.BOM_UTF16_LE: "UTF-16-LE",
    codecs.BOM_UTF16_BE: "UTF-16-BE",
}
_ZEROS = {"x000": "UTF-32-LE", "000x": "UTF-32-BE", "x0x0": "UTF-16-LE", "0x0x": "UTF-16-BE"}

codecs.register_error("tutela.mark", lambda error: (UNDECODABLE, error.end))


class Source:
    """A signals file, decoded as it is read."""

    def __init__(self, name: str, check: Callable[[], object] = lambda: None) -> None:
        """Open a file, or standard input for `-`. `check` is called while waiting, and may raise to end the wait."""
        try:
            file = open(0 if name == "-" else name, "rb", buffering=0, closefd=name != "-")  # noqa: SIM115
        except OSError as error:
            raise ConfigurationError(f"cannot read signals from {name!r}: {error.strerror}") from None
        status = os.fstat(file.fileno())
        self._reader = Reader(file, CHUNK)
        self.encoding = "UTF-8"
        self._size = status.st_size if stat.S_ISREG(status.st_mode) else 0
        self._taken = 0
        self._check = check
        self._decoder: codecs.IncrementalDecoder | None = None
        self._after_return = False
        self._ended = False

    def fraction_read(self) -> float | None:
        """Return how much of the file has been read, or None if its size is unknown."""
        return min(1, self._taken / self._size) if self._size else None

    def read(self, wanted: int = 0) -> str:
        """Return the text that has arrived, with every line end as a newline, or an empty string at the end.

        It keeps reading until it has `wanted` bytes, unless the input pauses.
        """
        text = ""
        while not text and not self._ended:
            data = self._bytes(wanted)
            if self._decoder is None:
                while len(data) < 4 and not self._ended:
                    data += self._bytes(0)
                self.encoding = _encoding_of(data[:4])
                self._decoder = codecs.getincrementaldecoder(self.encoding)("tutela.mark")
            if decoded := self._decoder.decode(data, self._ended):
                text = decoded.removeprefix("\n") if self._after_return else decoded
                self._after_return = decoded.endswith("\r")
        return text.replace("\r\n", "\n").replace("\r", "\n")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._reader.close()

    def _bytes(self, wanted: int) -> bytes:
        data = bytearray()
        while not self._ended and (not data or len(data) < wanted):
            self._check()
            if (piece := self._reader.read(_POLL_INTERVAL)) is not None:
                self._ended = not piece
                data += piece
            elif data:
                break
        self._taken += len(data)
        return bytes(data)


def _encoding_of(start: bytes) -> str:
    """Detect the encoding from a byte-order mark, or else from the zero bytes, since JSON begins with ASCII."""
    marked = next((encoding for mark, encoding in _MARKS.items() if start.startswith(mark)), None)
    return marked or _ZEROS.get("".join("x" if byte else "0" for byte in start), "UTF-8")
