"""Values as msgpack bytes that come back equal and of the same type.

Scalars that msgpack lacks are extension types. A tuple, set or frozenset is an array whose first item is an empty
extension that marks its kind, so nesting needs no second pass. The numbers below are part of the stored format.
"""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterable
from datetime import date, datetime, time, timedelta, timezone, tzinfo
from decimal import Decimal
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any, Protocol
from uuid import UUID
from zoneinfo import ZoneInfo

import msgpack
from msgpack import ExtType

from tutela.core.errors import InvalidInputError, TutelaError
from tutela.core.text import shorten, summary

MAX_BYTES = 256 * 2**20
MAX_DEPTH = 200


class CodecError(InvalidInputError):
    """A value cannot be encoded, or bytes cannot be decoded."""


class Refusal(Exception):
    """Raised at the value that cannot be encoded; each container adds its step on the way out."""

    def __init__(self, reason: str, steps: Iterable[str] = ()) -> None:
        self.reason = reason
        self.steps_outward = list(steps)


class Fallback(Protocol):
    """How other objects travel, between processes that trust each other."""

    def dumps(self, value: object) -> bytes: ...

    def loads(self, data: bytes) -> Any: ...


class _Mark:
    def __init__(self, build: Callable[[list[Any]], object]) -> None:
        self.build = build


def _write_text(value: object) -> bytes:
    return str(value).encode("utf-8", "surrogatepass")


def _from_text(kind: Callable[[str], object]) -> Callable[[bytes], object]:
    return lambda data: kind(data.decode("utf-8", "surrogatepass"))


def _write_moment(value: datetime | time) -> bytes:
    """ISO wall time, fold and zone, with '|' between. A zone is a name, or '=' and an offset in microseconds."""
    zone = value.tzinfo
    if zone is None:
        spelled = ""
    elif isinstance(zone, ZoneInfo) and zone.key:
        spelled = zone.key
    elif isinstance(zone, timezone) or type(zone).__name__ == "TzInfo":  # the second is pydantic's fixed offset
        spelled = f"={(zone.utcoffset(None) or timedelta()) // timedelta(microseconds=1)}"
    else:
        raise Refusal(f"its zone is a {type(zone).__name__}, not a ZoneInfo or a fixed offset")
    return f"{value.replace(tzinfo=None).isoformat()}|{value.fold}|{spelled}".encode()


def _read_moment(kind: type[datetime] | type[time], data: bytes) -> datetime | time:
    wall, fold, spelled = data.decode().split("|")
    zone: tzinfo | None = None
    if spelled:
        zone = timezone(timedelta(microseconds=int(spelled[1:]))) if spelled[0] == "=" else ZoneInfo(spelled)
    return kind.fromisoformat(wall).replace(tzinfo=zone, fold=int(fold))


_SPAN, _COMPLEX = struct.Struct(">iii"), struct.Struct(">dd")
_BIG_INT, _FALLBACK = 4, 127
_MARKS: dict[type, int] = {tuple: 1, set: 2, frozenset: 3}
_LEAVES: dict[type, tuple[int, Callable[[Any], bytes], Callable[[bytes], object]]] = {
    Decimal: (5, _write_text, _from_text(Decimal)),
    UUID: (6, lambda value: value.bytes, lambda data: UUID(bytes=data)),
    type(Path()): (7, _write_text, _from_text(Path)),
    PurePosixPath: (8, _write_text, _from_text(PurePosixPath)),
    PureWindowsPath: (9, _write_text, _from_text(PureWindowsPath)),
    date: (10, _write_text, _from_text(date.fromisoformat)),
    datetime: (11, _write_moment, lambda data: _read_moment(datetime, data)),
    time: (12, _write_moment, lambda data: _read_moment(time, data)),
    timedelta: (
        13,
        lambda value: _SPAN.pack(value.days, value.seconds, value.microseconds),
        lambda data: timedelta(*_SPAN.unpack(data)),
    ),
    bytearray: (14, bytes, bytearray),
    complex: (15, lambda value: _COMPLEX.pack(value.real, value.imag), lambda data: complex(*_COMPLEX.unpack(data))),
}
_NATIVE = frozenset({type(None), bool, int, float, str, bytes})
_MARK_EXTENSIONS = {kind: ExtType(code, b"") for kind, code in _MARKS.items()}
_READERS: dict[int, Callable[[bytes], object]] = {
    _BIG_INT: lambda data: int.from_bytes(data, "big", signed=True),
    **{code: read for code, _, read in _LEAVES.values()},
}
_DECODED_MARKS = {code: _Mark(kind) for kind, code in _MARKS.items()}


class _Key:
    """A lowered key, which may be a list, in a form that a dict accepts."""

    def __init__(self, lowered: object) -> None:
        self.lowered = lowered


def _pack_other(value: Any) -> object:
    if type(value) is _Key:
        return value.lowered
    return ExtType(_BIG_INT, value.to_bytes(value.bit_length() // 8 + 1, "big", signed=True))


def _restore_container(items: list[Any]) -> object:
    if items and type(items[0]) is _Mark:
        return items[0].build(items[1:])
    return items


class Codec:
    def __init__(self, fallback: Fallback | None = None) -> None:
        self._fallback = fallback
        self._packers: list[msgpack.Packer] = []  # a packer costs more to make than a small message does to pack

    def encode(self, value: object, name: str = "value") -> bytes:
        """Raises CodecError with the path, from `name`, to whatever cannot be encoded."""
        try:
            lowered = value if type(value) in _NATIVE else self._lower(value, 1)
        except Refusal as refusal:
            path = shorten(name + "".join(reversed(refusal.steps_outward)))
            raise CodecError(f"{path}: {refusal.reason}", {"path": path, "reason": refusal.reason}) from None
        try:
            packer = self._packers.pop()
        except IndexError:
            packer = msgpack.Packer(default=_pack_other, strict_types=True, unicode_errors="surrogatepass")
        try:
            data: bytes = packer.pack(lowered)
        except ValueError as error:  # msgpack's own limit of 4 GiB
            raise _too_large(name, str(error)) from None
        if len(data) < 2**18:  # a packer keeps its largest buffer
            self._packers.append(packer)
        elif len(data) > MAX_BYTES:
            raise _too_large(name, f"it takes {len(data):,} bytes")
        return data

    def decode(self, data: bytes | bytearray | memoryview) -> Any:
        try:
            return msgpack.unpackb(
                data,
                ext_hook=self._read_extension,
                list_hook=_restore_container,
                strict_map_key=False,
                unicode_errors="surrogatepass",
            )
        except TutelaError:
            raise
        except Exception as error:
            raise CodecError(f"the bytes cannot be decoded: {summary(error)}") from error

    def _read_extension(self, code: int, data: bytes) -> object:
        if code in _DECODED_MARKS:
            return _DECODED_MARKS[code]
        if code == _FALLBACK and self._fallback is not None:
            return self._fallback.loads(data)
        if code not in _READERS:
            raise CodecError(f"the bytes cannot be decoded: extension type {code} is not accepted here")
        return _READERS[code](data)

    def _lower(self, value: Any, depth: int) -> object:
        """The value in msgpack's own types. Containers of plain scalars are checked at C speed and not copied."""
        kind = type(value)
        if kind is not dict and kind is not list and kind not in _MARKS:
            return self._lower_leaf(value)
        if depth > MAX_DEPTH:
            raise Refusal(f"it is nested more than {MAX_DEPTH} levels deep, or contains itself")
        step: Any = None
        try:
            if kind is dict:
                if _NATIVE.issuperset(map(type, value.values())) and _NATIVE.issuperset(map(type, value)):
                    return value
                mapping = {}
                for step, item in value.items():
                    key = step if type(step) in _NATIVE else _Key(self._lower(step, depth + 1))
                    mapping[key] = item if type(item) in _NATIVE else self._lower(item, depth + 1)
                return mapping
            if _NATIVE.issuperset(map(type, value)):
                return value if kind is list else [_MARK_EXTENSIONS[kind], *value]
            items: list[object] = [] if kind is list else [_MARK_EXTENSIONS[kind]]
            for step, item in enumerate(value):  # noqa: B007 - the handler below reads it
                items.append(item if type(item) in _NATIVE else self._lower(item, depth + 1))
            return items
        except Refusal as refusal:
            refusal.steps_outward.append(f"[{shorten(repr(step), 40)}]")
            raise

    def _lower_leaf(self, value: object) -> ExtType:
        try:
            if (leaf := _LEAVES.get(type(value))) is not None:
                return ExtType(leaf[0], leaf[1](value))
        except Refusal:
            if self._fallback is None:
                raise
        if self._fallback is None:
            raise Refusal(f"a value of type {type(value).__name__} is not plain data")
        return ExtType(_FALLBACK, self._fallback.dumps(value))


def _too_large(name: str, size: str) -> CodecError:
    reason = f"{size}, and the limit is {MAX_BYTES // 2**20} MiB"
    return CodecError(f"{name}: {reason}", {"path": name, "reason": reason})


PLAIN = Codec()
"""For bytes from a store, a file or the network: it never unpickles."""
