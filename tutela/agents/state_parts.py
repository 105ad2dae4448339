"""How a large state is stored, so that a turn encodes, checks and writes only what it changed.

The encoded state is cut into pieces. A large piece is a part, named by its content's hash. The state's row then holds a
list in place of a mapping: the bytes of each small piece and the name of each large one, in order. Joined, they are the
bytes that the row would have held. This is the stored format.

A committed state is never changed in place, so what was encoded for an object stays true of it. Only the agent's turn
uses a `StateWriter`.
"""

from __future__ import annotations

import hashlib
import struct
from bisect import bisect_left
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from itertools import accumulate, islice
from typing import Any, NamedTuple

import msgpack

from tutela.agents import serialization
from tutela.agents.agent import AgentSpec
from tutela.core.changes import are_unchanged, unchanged_runs
from tutela.core.codec import MAX_BYTES, PLAIN
from tutela.core.errors import InvalidOutputError
from tutela.core.schemas import schema_of_class
from tutela.core.secrets import revealed
from tutela.core.storable import UNKNOWN, plain, plain_field
from tutela.core.values import CopyPlan, fields_of, is_model, with_fields
from tutela.durable.parts import STATE, PartName
from tutela.storage.batch import Key, StateRow, WriteBatch

SPLIT_ABOVE_BYTES = 4096
"""A smaller state is encoded whole and kept in its row, which is faster."""
_PART_BYTES, _SMALLEST_PART_BYTES = 16_384, 2048
_TUPLE_MARK = PLAIN.encode(())[1:]
_MOST_FIELDS = 32
"""A dict with more keys is handled like a list of its items, and one with fewer like a model."""


class _Piece(NamedTuple):
    """Consecutive bytes of the encoded state."""

    items: list[bytes]
    size: int
    name: str | None
    """The name of its part, or None if it is small enough for the row."""


class _Encoded(NamedTuple):
    """A value with its encoded form."""

    value: Any
    pieces: list[_Piece]
    fields: Mapping[Any, _Encoded] = {}
    """For a model or a small dict, each field."""
    items: list[bytes] | None = None
    """For a list or a large dict, the bytes of each item."""
    plan: CopyPlan | None = None
    """This speeds up the copies of such a collection that go to actions and callers."""


class StateWriter:
    """Stages the states of one loaded agent, and remembers which of its parts the store has."""

    __slots__ = ("_spec", "_key", "_last", "_surely_stored", "_maybe_stored", "_staged")

    def __init__(self, spec: AgentSpec, key: Key, stored: Mapping[PartName, bytes]) -> None:
        self._spec = spec
        self._key = key
        self._last: _Encoded | None = None
        self._staged = self._surely_stored = self._maybe_stored = {name for kind, name in stored if kind == STATE}

    def stage(self, batch: WriteBatch, state: Any, status: str) -> None:
        """Add a state to a batch. Raises InvalidOutputError if it would not come back as it is."""
        pieces = self._encode(state)
        parts = {piece.name: piece for piece in pieces if piece.name is not None}
        for name in parts.keys() - self._surely_stored:
            batch.parts[*self._key, STATE, name] = b"".join(parts[name].items)
        for name in self._maybe_stored - parts.keys():
            batch.parts[*self._key, STATE, name] = None
        row = PLAIN.encode([piece.name or b"".join(piece.items) for piece in pieces]) if parts else _joined(pieces)
        batch.state_rows[self._key] = StateRow(self._spec.agent.version, row, status)
        # Until the commit is confirmed, the store may have either state.
        self._staged = set(parts)
        self._surely_stored, self._maybe_stored = self._surely_stored & self._staged, self._maybe_stored | self._staged

    def committed(self) -> None:
        """Note that the last state that was staged is in the store."""
        self._surely_stored = self._maybe_stored = self._staged

    def whole(self, state: Any) -> bytes | None:
        """Return the bytes of a state, if it is the one that was last staged."""
        return _joined(self._last.pieces) if self._last is not None and self._last.value is state else None

    def _encode(self, state: Any) -> list[_Piece]:
        spec, agent_id = self._spec, self._key[1]
        try:
            encoded, changes = _Encoder(is_typed=spec.schema.model is not None).encode(state, self._last)
        except Exception:  # Encoding the whole state gives an error with the right path.
            return [_piece([serialization.write_state(spec, agent_id, state).state])]
        try:
            if sum(piece.size for piece in encoded.pieces) > MAX_BYTES:
                serialization.write_state(spec, agent_id, state)
            elif encoded is not self._last:
                serialization.write_state(spec, agent_id, changes)
        except InvalidOutputError:  # A validator or a constraint may need the items that were left out.
            if not self._comes_back(state, encoded):
                serialization.write_state(spec, agent_id, state)
        self._last = encoded
        return encoded.pieces

    def _comes_back(self, state: Any, encoded: _Encoded) -> bool:
        try:
            restored = self._spec.schema.restored(PLAIN.decode(_joined(encoded.pieces)), InvalidOutputError)
        except Exception:
            return False
        return are_unchanged([state], [restored], only_fields=True)


class _Encoder:
    """Encodes a state, and takes over the bytes of whatever an earlier state had too."""

    def __init__(self, *, is_typed: bool) -> None:
        self._is_typed = is_typed

    def encode(self, value: Any, last: _Encoded | None) -> tuple[_Encoded, Any]:
        """Return the encoded value, and the value without the unchanged items of its lists and large dicts."""
        if last is not None and type(last.value) is not type(value):
            last = None
        if type(value) is list or (type(value) in (dict, tuple, deque) and len(value) > _MOST_FIELDS):
            return self._collection(value, last)
        if type(value) is dict:
            return self._record(value, value, last)
        if is_model(value) and _is_stored_by_field(value):
            encoded, changes = self._record(value, fields_of(value), last)
            return encoded, with_fields(value, {name: changes[name] for name in value.__pydantic_fields__})
        if last is not None and are_unchanged([last.value], [value]):
            return _Encoded(value, last.pieces), value
        return _Encoded(value, [_piece([self._bytes(value)])]), value

    def _bytes(self, value: Any) -> bytes:
        if self._is_typed:
            return PLAIN.encode(revealed(plain_field(value, with_unknown=True)))
        return PLAIN.encode(plain(value))

    def _record(self, value: Any, contents: dict[Any, Any], last: _Encoded | None) -> tuple[_Encoded, dict[Any, Any]]:
        fields, changes, pieces = {}, {}, []
        small = [_header(dict, len(contents))]
        for key, item in contents.items():
            fields[key], changes[key] = self.encode(item, last.fields.get(key) if last else None)
            small.append(PLAIN.encode(key) if type(key) is str else self._key_bytes(key))
            for piece in fields[key].pieces:
                if piece.name is None:
                    small += piece.items
                else:
                    pieces += [_piece(small), piece] if small else [piece]
                    small = []
        return _Encoded(value, [*pieces, _piece(small)] if small else pieces, fields), changes

    def _key_bytes(self, key: Any) -> bytes:
        return self._bytes({key: None})[1:-1]

    def _collection(self, value: Any, last: _Encoded | None) -> tuple[_Encoded, Any]:
        kind = type(value)
        if last is None or last.items is None:
            last = _Encoded(kind(), [], items=[])
        elif last.value is value:
            return last, kind()
        assert last.items is not None
        old, new = ([*each.items()] if kind is dict else [*each] for each in (last.value, value))
        runs = [*unchanged_runs(old, new), (0, len(new), 0)]
        starts = [0, *(at_new + length for _, at_new, length in runs)]
        changed = [item for start, (_, end, _) in zip(starts, runs, strict=False) for item in new[start:end]]
        fresh, items = (
            iter(_split(self._bytes(dict(changed) if kind is dict else changed), len(changed))),
            list[bytes](),
        )
        for at_old, at_new, length in runs:
            items += [*islice(fresh, at_new - len(items)), *last.items[at_old : at_old + length]]
        pieces = [_piece([_header(kind, len(new))]), *_grouped(items, _surviving(last.pieces[1:], runs))]
        return _Encoded(value, pieces, items=items, plan=CopyPlan(value)), kind(changed)


def _is_stored_by_field(model: Any) -> bool:
    """Return True if a model's plain form is just the plain form of each declared field."""
    schema = schema_of_class(type(model))
    is_special = model.__pydantic_root_model__ or schema.is_serialized_whole or schema.serialized_fields
    return not is_special and UNKNOWN not in model.__dict__


def _header(kind: type, count: int) -> bytes:
    """Return the bytes with which the codec begins a collection of `count` items."""
    if kind is tuple:
        return _header(list, count + 1) + _TUPLE_MARK
    tiny, short, long = (0x80, 0xDE, 0xDF) if kind is dict else (0x90, 0xDC, 0xDD)
    if count < 16:
        return bytes([tiny + count])
    return struct.pack(">BH", short, count) if count < 2**16 else struct.pack(">BI", long, count)


def _split(encoded: bytes, count: int) -> list[bytes]:
    """Return the bytes of each item of an encoded list or dict."""
    reader = msgpack.Unpacker(max_buffer_size=len(encoded))
    reader.feed(encoded)
    is_list = encoded.startswith(_header(list, count))
    if (reader.read_array_header() if is_list else reader.read_map_header()) != count:
        raise ValueError("two keys have the same plain form")
    items, start = [], reader.tell()
    for _ in range(count):
        reader.skip()
        if not is_list:
            reader.skip()
        items.append(encoded[start : (start := reader.tell())])
    return items


def _surviving(pieces: list[_Piece], runs: list[tuple[int, int, int]]) -> Iterator[tuple[int, _Piece]]:
    """Yield each large piece that lies within a run of unchanged items, with its new position."""
    end = 0
    for piece in pieces:
        start, end = end, end + len(piece.items)
        for at_old, at_new, length in runs if piece.size >= _PART_BYTES // 2 else ():
            if at_old <= start and end <= at_old + length:
                yield start - at_old + at_new, piece


def _grouped(items: list[bytes], surviving: Iterable[tuple[int, _Piece]]) -> Iterator[_Piece]:
    """Cut a collection's items into pieces. A few changed items take in the next piece, so that none stays small."""
    done = 0
    for at, piece in surviving:
        if at == done or sum(map(len, items[done:at])) >= _PART_BYTES // 2:
            yield from _cut(items[done:at])
            yield piece
            done = at + len(piece.items)
    yield from _cut(items[done:])


def _cut(items: list[bytes]) -> Iterator[_Piece]:
    """Cut items into pieces of between one half and one and a half of the usual size, as far as their sizes allow."""
    offsets, start = [0, *accumulate(map(len, items))], 0
    while start < len(items):
        end = bisect_left(offsets, offsets[start] + _PART_BYTES)
        if end >= len(items) or offsets[-1] - offsets[end] < _PART_BYTES // 2:
            end = len(items)
        yield _piece(items[start:end])
        start = end


def _piece(items: list[bytes]) -> _Piece:
    if (size := sum(map(len, items))) < _SMALLEST_PART_BYTES:
        return _Piece(items, size, None)
    return _Piece(items, size, hashlib.sha256(b"".join(items)).hexdigest()[:32])


def _joined(pieces: list[_Piece]) -> bytes:
    return b"".join([b"".join(piece.items) for piece in pieces])
