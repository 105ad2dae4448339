"""The codec, which turns values into msgpack bytes that decode to equal values of the same types.

Scalars that msgpack lacks are extension types. A tuple, set, frozenset or secret is an array whose first item is an
empty extension that marks its kind, so nesting needs no second pass. The extension codes are part of the stored format.

To "lower" a value is to convert it to msgpack's own types. Any thread may use a `Codec`.
"""

from __future__ import annotations

import gc
import struct
from collections.abc import Callable, Iterable
from datetime import date, datetime, time, timedelta, timezone, tzinfo
from decimal import Decimal
from operator import length_hint
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any, Protocol
from uuid import UUID
from zoneinfo import ZoneInfo

import msgpack
from msgpack import ExtType

from tutela.core.errors import InvalidInputError, TutelaError
from tutela.core.secrets import as_secret, is_plain_secret
from tutela.core.text import shorten, summary
from tutela.core.values import SCALARS, are_scalars

MAX_BYTES = 256 * 2**20
MAX_DEPTH = 200

_CACHE_ABOVE_SIZE = 1024
"""A part that is larger than this is lowered only once, however often the value refers to it."""
_CHECK_ABOVE_BYTES = 2048
"""Shorter input cannot make msgpack allocate much memory, so it skips `_check_complete`."""
_WHOLE_FROM_LENGTH, _WHOLE_AT_DEPTHS = 64, range(2, 6)
"""The containers that a fallback is offered whole. One that it declines is walked again, so deep ones are left out."""
_SMALL_SIZE, _SIZE_PER_LEVEL = 8192, 256
"""The most items and characters in a value that skips lowering, and the size that each level adds to that count.

Counting the levels bounds the depth of such a value.
"""


class CodecError(InvalidInputError):
    """A value cannot be encoded, or bytes cannot be decoded."""


class Refusal(Exception):
    """A value cannot be encoded. Each enclosing container adds its key or index as the exception passes through."""

    def __init__(self, reason: str, steps: Iterable[str] = ()) -> None:
        self.reason = reason
        self.steps_outward = list(steps)


class Fallback(Protocol):
    """A serializer for objects that are not plain data. Use one only between processes that trust each other."""

    def dumps(self, value: object, shared: dict[Any, Any]) -> bytes:
        """Serialize one object. All the objects of one message get the same `shared`, for use as a cache."""

    def dumps_container(self, value: object, depth: int, shared: dict[Any, Any]) -> tuple[bytes, int] | None:
        """Serialize a long container whole, and return that with the size it counts as. With None, it is lowered."""

    def loads(self, data: bytes) -> Any: ...


class _Mark:
    """The decoded first item of an array that stands for a tuple, a set, a frozenset or a secret."""

    def __init__(self, build: Callable[[list[Any]], object]) -> None:
        self.build = build


def _write_text(value: object) -> bytes:
    return str(value).encode("utf-8", "surrogatepass")


def _from_text(kind: Callable[[str], object]) -> Callable[[bytes], object]:
    return lambda data: kind(data.decode("utf-8", "surrogatepass"))


def _write_time(value: datetime | time) -> bytes:
    """Encode the ISO wall time, the fold and the zone, separated by '|'.

    The zone is a name, or '=' and an offset in microseconds. It is empty for a naive value.
    """
    zone = value.tzinfo
    if zone is None:
        zone_text = ""
    elif isinstance(zone, ZoneInfo) and zone.key:
        zone_text = zone.key
    elif isinstance(zone, timezone) or type(zone).__name__ == "TzInfo":  # TzInfo is pydantic's fixed offset.
        zone_text = f"={(zone.utcoffset(None) or timedelta()) // timedelta(microseconds=1)}"
    else:
        raise Refusal(f"its zone is a {type(zone).__name__}, not a ZoneInfo or a fixed offset")
    return f"{value.replace(tzinfo=None).isoformat()}|{value.fold}|{zone_text}".encode()


def _write_zone(zone: ZoneInfo) -> bytes:
    if not zone.key:
        raise Refusal("it is a ZoneInfo that has no name")
    return zone.key.encode()


def _read_time(kind: type[datetime] | type[time], data: bytes) -> datetime | time:
    wall, fold, zone_text = data.decode().split("|")
    zone: tzinfo | None = None
    if zone_text:
        zone = timezone(timedelta(microseconds=int(zone_text[1:]))) if zone_text[0] == "=" else ZoneInfo(zone_text)
    return kind.fromisoformat(wall).replace(tzinfo=zone, fold=int(fold))


_TIMEDELTA, _COMPLEX = struct.Struct(">iii"), struct.Struct(">dd")
_BIG_INT, _SECRET, _FALLBACK = 4, 17, 127
_MARKS: dict[type, int] = {tuple: 1, set: 2, frozenset: 3}
_LEAVES: dict[type, tuple[int, Callable[[Any], bytes], Callable[[bytes], object]]] = {
    Decimal: (5, _write_text, _from_text(Decimal)),
    UUID: (6, lambda value: value.bytes, lambda data: UUID(bytes=data)),
    type(Path()): (7, _write_text, _from_text(Path)),
    PurePosixPath: (8, _write_text, _from_text(PurePosixPath)),
    PureWindowsPath: (9, _write_text, _from_text(PureWindowsPath)),
    date: (10, _write_text, _from_text(date.fromisoformat)),
    datetime: (11, _write_time, lambda data: _read_time(datetime, data)),
    time: (12, _write_time, lambda data: _read_time(time, data)),
    timedelta: (
        13,
        lambda value: _TIMEDELTA.pack(value.days, value.seconds, value.microseconds),
        lambda data: timedelta(*_TIMEDELTA.unpack(data)),
    ),
    bytearray: (14, bytes, bytearray),
    complex: (15, lambda value: _COMPLEX.pack(value.real, value.imag), lambda data: complex(*_COMPLEX.unpack(data))),
    ZoneInfo: (16, _write_zone, _from_text(ZoneInfo)),
}
PLAIN_TYPES = SCALARS | {dict, list, *_MARKS, *_LEAVES}
"""The types, other than secrets, that need no fallback."""
_are_native = (SCALARS | {dict, list}).issuperset
_MARK_EXTENSIONS = {kind: ExtType(code, b"") for kind, code in _MARKS.items()}
_READERS: dict[int, Callable[[bytes], object]] = {
    _BIG_INT: lambda data: int.from_bytes(data, "big", signed=True),
    **{code: read for code, _, read in _LEAVES.values()},
}
_DECODED_MARKS = {code: _Mark(kind) for kind, code in _MARKS.items()}
_DECODED_MARKS[_SECRET] = _Mark(lambda items: as_secret(*items))


class _Key:
    """A hashable wrapper for a lowered dict key, which may be a list."""

    def __init__(self, lowered: object) -> None:
        self.lowered = lowered


def _pack_other(value: Any) -> object:
    """Convert the two things that msgpack cannot pack after lowering: a `_Key`, and an int of more than 64 bits."""
    if type(value) is _Key:
        return value.lowered
    return ExtType(_BIG_INT, value.to_bytes(value.bit_length() // 8 + 1, "big", signed=True))


class TooLarge(Exception):
    """Encoding found that the value will take more than `MAX_BYTES`."""


class _Lowering:
    """The conversion of one value to msgpack's own types.

    `size` is a lower bound on the encoded size so far. msgpack has no size limit, and packs a part once for each
    reference to it, so a small object could fill the memory. Counting refuses such an object before msgpack begins.
    """

    __slots__ = ("size", "_fallback", "_cache", "_shared")

    def __init__(self, fallback: Fallback | None) -> None:
        self.size = 0
        self._fallback = fallback
        self._shared: dict[Any, Any] = {}
        self._cache: dict[int, tuple[object, int, int]] = {}

    def lower(self, value: Any, depth: int) -> object:
        """Return the lowered value, and add its size to `size`.

        A container of plain scalars is checked and measured at C speed, and a list or dict of them is not copied.
        """
        kind, before = type(value), self.size
        lowered: object
        if self._cache and (known := self._cache.get(id(value))) and depth <= known[2]:
            lowered, size, depth = known
        elif kind is not dict and kind is not list and kind not in _MARKS:
            if self._fallback is None and depth <= MAX_DEPTH and is_plain_secret(value):
                return [ExtType(_SECRET, b""), *self._items([value.get_secret_value()], list, depth + 1)]
            code, data = self._write_leaf(value)
            lowered, size = ExtType(code, data), len(data)
        elif depth > MAX_DEPTH:
            raise Refusal(f"it is nested more than {MAX_DEPTH} levels deep, or contains itself")
        elif (
            self._fallback is not None
            and depth in _WHOLE_AT_DEPTHS
            and len(value) >= _WHOLE_FROM_LENGTH
            and (whole := self._fallback.dumps_container(value, depth, self._shared))
        ):
            lowered, size = ExtType(_FALLBACK, whole[0]), whole[1]
        elif kind is dict:
            if are_scalars(map(type, value.values())) and are_scalars(map(type, value)):
                lowered, size = value, sum(map(length_hint, value.values()), sum(map(length_hint, value), len(value)))
            else:
                lowered, size = self._mapping(value, depth + 1), self.size - before
        elif are_scalars(map(type, value)):
            lowered = value if kind is list else [_MARK_EXTENSIONS[kind], *value]
            size = sum(map(length_hint, value), len(value))
        else:
            lowered, size = self._items(value, kind, depth + 1), self.size - before
        self.size = before + size
        if self.size > MAX_BYTES:
            raise TooLarge
        if size > _CACHE_ABOVE_SIZE:
            self._cache[id(value)] = lowered, size, depth
        return lowered

    def _mapping(self, value: dict[Any, Any], depth: int) -> object:
        mapping = {}
        size, step = len(value), None
        try:
            for step, item in value.items():
                if type(key := step) in SCALARS:
                    size += length_hint(key)
                else:
                    key = _Key(self.lower(step, depth))
                if type(item) in SCALARS:
                    mapping[key] = item
                    size += length_hint(item)
                else:
                    mapping[key] = self.lower(item, depth)
        except Refusal as refusal:
            refusal.steps_outward.append(_format_step(step))
            raise
        self.size += size
        return mapping

    def _items(self, value: Any, kind: type, depth: int) -> list[object]:
        items: list[object] = [] if kind is list else [_MARK_EXTENSIONS[kind]]
        size = len(value)
        try:
            for item in value:
                if type(item) in SCALARS:
                    items.append(item)
                    size += length_hint(item)
                else:
                    items.append(self.lower(item, depth))
        except Refusal as refusal:
            refusal.steps_outward.append(f"[{len(items) - (kind is not list)}]")
            raise
        self.size += size
        return items

    def _write_leaf(self, value: object) -> tuple[int, bytes]:
        try:
            if (leaf := _LEAVES.get(type(value))) is not None:
                return leaf[0], leaf[1](value)
        except Refusal:
            if self._fallback is None:
                raise
        if self._fallback is None:
            raise Refusal(f"a value of type {type(value).__name__} is not plain data")
        return _FALLBACK, self._fallback.dumps(value, self._shared)


def _referents_in_python(*values: Any) -> list[Any]:
    found = gc.get_referents(*[each for each in values if type(each) is not dict])
    for each in values:
        if type(each) is dict:
            found += [*each.values(), *[key for key in each if type(key) is not str]]
    return found


referents = gc.get_referents if gc.get_referents(vars(_Key(None))) else _referents_in_python
"""Return the items of built-in containers, except perhaps for keys that are text.

In some versions of Python the collector does not see into a dict that holds an object's attributes.
"""


def is_small_and_native(value: object, widest: int = _SMALL_SIZE) -> bool:
    """Return True if msgpack can pack the value without lowering, and no level has more than `widest` items.

    Going level by level keeps the walk in C, which costs a third as much.
    """
    level, room = [value], _SMALL_SIZE
    while _are_native(map(type, level)) and (room := room - sum(map(length_hint, level), _SIZE_PER_LEVEL)) >= 0:
        if len(inner := referents(*level)) > widest:
            return False
        for each in level:
            if type(each) is dict:  # The collector leaves out the keys of a dict that has only text keys.
                inner += each
        if not (level := inner):
            return True
    return False


def _lowered(value: Any, fallback: Fallback | None) -> object:
    if type(value) not in SCALARS:
        return _Lowering(fallback).lower(value, 1)
    if length_hint(value) > MAX_BYTES:
        raise TooLarge
    return value


def _format_step(step: object) -> str:
    """Format a dict key as one step of the path in an error message."""
    try:
        return f"[{shorten(repr(step), 40)}]"
    except Exception:  # The key has a broken repr, or is a number with too many digits.
        return f"[<{type(step).__name__}>]"


class Codec:
    """An encoder and decoder. Without a `fallback`, it accepts only plain data."""

    def __init__(self, fallback: Fallback | None = None) -> None:
        self._fallback = fallback
        self._packers: list[msgpack.Packer] = []  # Making a packer costs more than packing a small message.

    def encode(self, value: object, name: str = "value") -> bytes:
        """Return the value as bytes.

        Raises:
            CodecError: The value is too large, or a part of it cannot be encoded. The message gives the path to that
                part, starting from `name`.
        """
        try:
            if not is_small_and_native(value):
                value = _lowered(value, self._fallback)
        except Refusal as refusal:
            path = shorten(name + "".join(reversed(refusal.steps_outward)))
            raise CodecError(f"{path}: {refusal.reason}", {"path": path, "reason": refusal.reason}) from None
        except TooLarge:
            raise over_the_limit(name) from None
        return self._pack(value, name)

    def _pack(self, value: object, name: str) -> bytes:
        try:
            packer = self._packers.pop()
        except IndexError:
            packer = msgpack.Packer(default=_pack_other, strict_types=True, unicode_errors="surrogatepass")
        try:
            data: bytes = packer.pack(value)
        except (ValueError, MemoryError) as error:  # ValueError comes from msgpack's own limit of 4 GiB.
            raise _too_large(name, summary(error)) from None
        if len(data) < 2**18:  # A packer keeps its largest buffer, so one that grew is not reused.
            self._packers.append(packer)
        elif len(data) > MAX_BYTES:
            raise _too_large(name, f"it takes {len(data):,} bytes")
        return data

    def decode(self, data: bytes | bytearray | memoryview) -> Any:
        """Return the value that the bytes hold.

        Raises:
            CodecError: The bytes are damaged, or hold a type that this codec does not accept.
        """
        unplaced: list[_Mark] = []

        def read_extension(code: int, payload: bytes) -> object:
            if (mark := _DECODED_MARKS.get(code)) is None:
                return self._read_leaf(code, payload)
            unplaced.append(mark)
            return mark

        def restore_container(items: list[Any]) -> object:
            return unplaced.pop().build(items[1:]) if unplaced and items and type(items[0]) is _Mark else items

        try:
            if self._fallback is None and len(data) > _CHECK_ABOVE_BYTES:
                _check_complete(data)
            value = msgpack.unpackb(
                data,
                ext_hook=read_extension,
                list_hook=restore_container,
                strict_map_key=False,
                unicode_errors="surrogatepass",
                timestamp=3,  # msgpack decodes its timestamp extension without the hook. 3 makes it a datetime.
            )
        except TutelaError:
            raise
        except Exception as error:
            raise CodecError(f"the bytes cannot be decoded: {summary(error)}") from error
        if unplaced:
            raise CodecError("the bytes cannot be decoded: the mark of a tuple or a set is out of place")
        return value

    def _read_leaf(self, code: int, data: bytes) -> object:
        if code == _FALLBACK and self._fallback is not None:
            return self._fallback.loads(data)
        if code not in _READERS:
            raise CodecError(f"the bytes cannot be decoded: extension type {code} is not accepted here")
        return _READERS[code](data)


def _check_complete(data: bytes | bytearray | memoryview) -> None:
    """Raise if the data is too large, or holds fewer items than its headers claim.

    msgpack allocates room for all the items that each open array claims. Skipping the value builds nothing, so it finds
    a false claim safely.
    """
    if len(data) > MAX_BYTES:
        raise _too_large("the bytes cannot be decoded", f"there are {len(data):,}")
    unpacker = msgpack.Unpacker(max_buffer_size=len(data))
    unpacker.feed(data)
    unpacker.skip()


def over_the_limit(name: str) -> CodecError:
    """Return the error that `TooLarge` becomes."""
    return _too_large(name, f"it takes more than {MAX_BYTES:,} bytes")


def _too_large(name: str, size: str) -> CodecError:
    reason = f"{size}, and the limit is {MAX_BYTES // 2**20} MiB"
    return CodecError(f"{name}: {reason}", {"path": name, "reason": reason})


PLAIN = Codec()
"""The codec for bytes from a store, a file or the network. It never unpickles."""
