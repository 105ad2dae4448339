"""The codec between processes that trust each other. Any thread may use it.

It accepts and refuses the same values as `Codec` with a fallback, which is its general route. But where a survey allows
it, the whole value is serialized in one pass of C code. Such a message starts with a byte that msgpack never uses:

- `_MARSHALLED` is followed by built-in data in `marshal`'s format, which is the quickest to write and read.
- `_PICKLED` is followed by one pickle.
- `_WITH_BUFFERS` is followed by a count, that many lengths, a pickle, and the pickle's out-of-band buffers. Each buffer
  is padded, so that it is aligned if the end of the message is.
- `_SEPARATE` is followed by a count, that many lengths, and a message for each item of a list, padded in front to
  keep that alignment. It serves a request whose arguments are in its context too, and must arrive as separate copies.

None of these is ever stored.
"""

from __future__ import annotations

import marshal
import pickle
import struct
from collections.abc import Iterable
from typing import Any, Protocol

from tutela.core import codec, fast_paths
from tutela.core.codec import Codec, CodecError, Refusal, TooLarge
from tutela.core.errors import TutelaError
from tutela.core.text import summary
from tutela.core.values import SCALARS
from tutela.process.buffers import ALIGNMENT, LARGE, Data, Message, gathered, joined
from tutela.process.pickling.survey import Survey

_ONE_PASS = 0xC1
_MARSHALLED, _PICKLED, _WITH_BUFFERS, _SEPARATE = (bytes([_ONE_PASS, letter]) for letter in b"mpbs")
_MARSHAL_VERSION = 4
_MARSHAL_REFERENCE = b"r"
"""The byte with which marshal refers to an object that it has already written."""
_COUNT = struct.Struct("<I")

_SIZELESS = SCALARS - {str, bytes}
_FEW_ITEMS = 32
_MAX_SEPARATE = 4
_LONG_TEXT = 256
_OUT_OF_BAND = 2**16
"""The size in bytes from which an array's memory travels beside the pickle."""
_LEAST_SHARE = 1 / 4
"""A buffer is used in place if it is this much of its message. A smaller one must not keep all the rest in memory."""


class Output:
    """The file that a pickler writes one message to. It copies no array, and raises `TooLarge` at the limit."""

    __slots__ = ("_stream", "_buffers", "_room")

    def __init__(self) -> None:
        self._stream: list[Data] = []
        self._buffers: list[memoryview] = []
        self._room = codec.MAX_BYTES

    def write(self, data: Any) -> None:
        """Keep a piece of the pickle. A `bytearray` is copied, because it cannot be resized while it has a view."""
        self._add(self._stream, data if type(data) is bytes else pickle.PickleBuffer(data).raw())
        if type(data) is not bytes and type(memoryview(data).obj) is not bytes:
            self._stream[-1] = joined([self._stream[-1]])

    def keeps_in_band(self, buffer: pickle.PickleBuffer) -> bool:
        """Take a large buffer out of the pickle, unless it is `bytes` or a `bytearray`, which must come back as one."""
        view = memoryview(buffer)
        if view.nbytes < _OUT_OF_BAND or isinstance(view.obj, bytes | bytearray):
            return True
        self._add(self._buffers, buffer.raw())
        return False

    def pieces(self) -> list[Data]:
        if not self._buffers:
            return [_PICKLED, *self._stream]
        pieces = [_WITH_BUFFERS, _table(list(map(len, self._buffers))), *self._stream]
        for buffer in self._buffers:
            pieces += (buffer, bytes(-len(buffer) % ALIGNMENT))
        return pieces

    def _add(self, pieces: list[Any], piece: Data) -> None:
        self._room -= len(piece)
        if self._room < 0:
            raise TooLarge
        pieces.append(piece)


class Pickling(Protocol):
    """How objects that are not built-in data are pickled. `shared` is a cache for one message."""

    def dump(self, value: object, output: Output, shared: dict[Any, Any]) -> None: ...

    def load(self, data: Data, buffers: Iterable[memoryview]) -> Any: ...

    def refusal(self, value: object, error: Exception) -> Refusal:
        """Explain why `dump` raised `error`."""


class WireCodec(Codec):
    """An encoder and decoder of anything that can be pickled."""

    def __init__(self, pickling: Pickling) -> None:
        self._one_pass = _OnePass(pickling)
        super().__init__(self._one_pass)

    def encode(self, value: object, name: str = "value") -> bytes:
        encoded = _flat(value) or self._encode(value, name)
        return encoded if isinstance(encoded, bytes) else b"".join(encoded)

    def encode_parts(self, value: object, name: str = "value", *, snapshot: bool) -> Message:
        """Like `encode`, but leave a large message in pieces.

        Without `snapshot` a piece may be the value's own memory, so it must be sent before the value can change.
        """
        if (encoded := _flat(value)) is not None:
            return encoded
        if isinstance(pieces := self._encode(value, name), bytes):
            return pieces
        return b"".join(pieces) if sum(map(len, pieces)) < LARGE else gathered(pieces, snapshot=snapshot)

    def _encode(self, value: object, name: str) -> bytes | list[Data]:
        if not fast_paths.enabled:
            return super().encode(value, name)
        if codec.is_small_and_native(value, _FEW_ITEMS):  # For so little, a survey costs more than it saves.
            return self._pack(value, name)
        try:
            pieces = self._one_pass.pieces(value, Survey(), 1, {})
            if pieces is None and type(value) is list and len(value) <= _MAX_SEPARATE:
                pieces = self._one_pass.separately(value)
        except TooLarge:
            raise codec.over_the_limit(name) from None
        return super().encode(value, name) if pieces is None else pieces

    def decode(self, data: bytes | bytearray | memoryview) -> Any:
        """Return the value that the bytes hold. Writable memory is given up: arrays may go on using it."""
        try:
            if (prefix := data[:2]) == _MARSHALLED and len(data) < LARGE:
                return marshal.loads(data[2:])
            return self._one_pass.loads(data) if prefix and prefix[0] == _ONE_PASS else super().decode(data)
        except TutelaError:
            raise
        except Exception as error:
            raise CodecError(f"the bytes cannot be decoded: {summary(error)}") from error


class _OnePass:
    """Serializes a whole value at once. It is also the general route's fallback, for the parts of a value."""

    def __init__(self, pickling: Pickling) -> None:
        self._pickling = pickling

    def pieces(self, value: object, survey: Survey, depth: int, shared: dict[Any, Any]) -> list[Data] | None:
        """Return the value's message, or None if the general route must encode or refuse it."""
        try:
            if not survey.walk(value, depth):
                return None
            if (has_long_text := survey.estimate >= LARGE) and survey.size(value) > codec.MAX_BYTES:
                return None
            pieces: list[Data]
            # A pickler hands long text on in pieces, whereas marshal copies it into one buffer that keeps growing.
            if survey.is_built_in and not (has_long_text and survey.estimate >= _LONG_TEXT * survey.items):
                data = marshal.dumps(value, _MARSHAL_VERSION)  # type: ignore[arg-type]
                pieces, size, repeats = [_MARSHALLED, data], len(data), data.count(_MARSHAL_REFERENCE)
            else:
                pieces = self._pickled(value, shared)
                size, repeats = sum(map(len, pieces)), 2 * survey.items
            if size > codec.MAX_BYTES:
                raise TooLarge
            # A string that is repeated is written once, but counts each time. None is longer than the message.
            if not has_long_text and (repeats + 1) * size > codec.MAX_BYTES and survey.size(value) > codec.MAX_BYTES:
                return None
        except TooLarge:
            raise
        except Exception:
            return None
        return pieces

    def separately(self, items: list[Any]) -> list[Data] | None:
        """Like `pieces`, but serialize each item of a list by itself."""
        whole: list[Data] = []
        sizes, counted = [], 0
        for item in items:
            if (pieces := self.pieces(item, survey := Survey(), 2, {})) is None:
                return None
            sizes.append(size := sum(map(len, pieces)))
            if (counted := counted + max(size, survey.size(item))) > codec.MAX_BYTES:
                raise TooLarge
            whole += (bytes(-size % ALIGNMENT), *pieces)
        return [_SEPARATE, _table(sizes), *whole]

    def dumps(self, value: object, shared: dict[Any, Any]) -> bytes:
        try:
            return b"".join(self._pickled(value, shared))
        except TooLarge:
            raise
        except Exception as error:
            raise self._pickling.refusal(value, error) from None

    def dumps_container(self, value: object, depth: int, shared: dict[Any, Any]) -> tuple[bytes, int] | None:
        survey = Survey()
        if not fast_paths.enabled or (pieces := self.pieces(value, survey, depth, shared)) is None:
            return None
        data = b"".join(pieces)
        return data, max(len(data), survey.size(value))

    def loads(self, data: bytes | bytearray | memoryview) -> Any:
        view = memoryview(data)
        if view[1] == _MARSHALLED[1]:
            return marshal.loads(view[2:])
        if view[1] == _PICKLED[1]:
            return self._pickling.load(view[2:], ())
        [count] = _COUNT.unpack_from(view, 2)
        sizes = struct.unpack_from(f"<{count}Q", view, 2 + _COUNT.size)
        start = 2 + _COUNT.size + 8 * count
        if view[1] == _SEPARATE[1]:
            items = []
            for size in sizes:
                start += size + -size % ALIGNMENT
                items.append(self.loads(view[start - size : start]))
            return items
        buffers, end, whole = [], len(view), len(memoryview(view.obj))
        for size in reversed(sizes):
            end -= size + -size % ALIGNMENT
            buffer = view[end : end + size]
            if view.readonly or size < whole * _LEAST_SHARE:
                buffer = joined([view[end : end + size + -size % ALIGNMENT]])[:size]
            buffers.append(buffer)
        return self._pickling.load(view[start:end], reversed(buffers))

    def _pickled(self, value: object, shared: dict[Any, Any]) -> list[Data]:
        output = Output()
        self._pickling.dump(value, output, shared)
        return output.pieces()


def _table(sizes: list[int]) -> bytes:
    return _COUNT.pack(len(sizes)) + struct.pack(f"<{len(sizes)}Q", *sizes)


def _flat(value: Any) -> bytes | None:
    """Encode the usual params and results, a few short scalars, with the least work. Return None for anything else."""
    kind = type(value)
    if kind is dict and len(value) <= _FEW_ITEMS:
        for key, item in value.items():
            kind = type(item)
            if type(key) is not str or not (kind in _SIZELESS or (kind in SCALARS and len(item) < _OUT_OF_BAND)):
                return None
    elif not (kind in _SIZELESS or (kind in SCALARS and len(value) < _OUT_OF_BAND)):
        return None
    data = _MARSHALLED + marshal.dumps(value, _MARSHAL_VERSION)
    return data if len(data) < LARGE and fast_paths.enabled else None
