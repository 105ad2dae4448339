"""Carries one exception to another process, as its own class and with as many of its attributes as can travel."""

from __future__ import annotations

import contextlib
from typing import Any, NamedTuple

from tutela.core.codec import Codec, CodecError
from tutela.core.errors import TutelaError
from tutela.core.text import shorten, summary
from tutela.core.values import are_scalars
from tutela.process.pickling import exceptions
from tutela.process.pickling.reducers import allocate

_MAX_BYTES = 2**24
_MAX_NESTING = 12
_VALUE, _EXCEPTION, _LIST, _TUPLE = range(4)


class Unsent:
    """Takes the place of an exception's attribute that could not leave its process, such as a socket or a lock."""

    def __init__(self, kind: str, text: str) -> None:
        self._kind, self._text = kind, text

    def __repr__(self) -> str:
        return self._text

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(
            f"{name!r} is not available: this part of the exception was a {vars(self).get('_kind')}, which cannot be "
            "sent between processes. Catch the exception where it is raised, and raise one with the values you need"
        )


class _Description(NamedTuple):
    name: str
    summary: str
    whole: bytes | None
    pieces: list[Any] | None
    """The class, the fixed arguments and the attributes, each encoded apart, for when `whole` does not do."""


def describe(codec: Codec, raised: BaseException, depth: int = 0) -> list[Any]:
    """Return plain data from which `rebuild` makes a copy of an exception."""
    whole, pieces = _encoded(codec, raised), None
    attributes = exceptions.attributes_of(raised)
    values = [*raised.args, *(value for name, value in attributes.items() if name != "args")]
    is_plain = are_scalars(map(type, values)) and not exceptions.has_own_reducer(type(raised))
    if whole is None or not (is_plain or type(raised).__module__ == TutelaError.__module__):
        fixed = _piece(codec, exceptions.fixed_arguments(raised), depth)
        apart = {name: _piece(codec, value, depth) for name, value in attributes.items()}
        pieces = [_encoded(codec, type(raised)), fixed, apart]
    return [*_Description(type(raised).__name__, summary(raised), whole, pieces)]


def rebuild(codec: Codec, described: list[Any]) -> BaseException:
    """Return a copy of the exception. If its class cannot be loaded, return a substitute with its name and message."""
    name, text, whole, pieces = _Description._make(described)
    decoded = _decoded(codec, whole, None)
    copy = decoded if isinstance(decoded, BaseException) and type(decoded).__name__ == name else None
    if pieces is not None and (copy is None or exceptions.has_own_reducer(type(copy))):
        with contextlib.suppress(Exception):
            copy = _completed(copy, _assembled(codec, *pieces), text)
    if copy is not None:
        return copy
    substitute: type[Exception] = type(name, (Exception,), {"__module__": "worker"})
    return substitute(text.removeprefix(name).removeprefix(": "))


def _completed(copy: BaseException | None, assembled: BaseException, text: str) -> BaseException:
    """Make up for what a class's own reducer lost, which may be the message, the notes or later attributes."""
    if copy is None or summary(copy) != text == summary(assembled):
        return assembled
    for name, value in vars(assembled).items():
        if not isinstance(value, Unsent):
            vars(copy).setdefault(name, value)
    return copy


def _assembled(codec: Codec, kind: bytes | None, fixed: list[Any], attributes: dict[str, Any]) -> BaseException:
    copy: BaseException = allocate(_decoded(codec, kind, None), *_value(codec, fixed))
    exceptions.set_attributes(copy, {name: _value(codec, piece) for name, piece in attributes.items()})
    return copy


def _piece(codec: Codec, value: Any, depth: int) -> list[Any]:
    if isinstance(value, BaseException) and depth < _MAX_NESTING:
        return [_EXCEPTION, describe(codec, value, depth + 3)]
    if type(value) in (list, tuple) and depth < _MAX_NESTING and len(value) <= 100:
        return [_LIST if type(value) is list else _TUPLE, [_piece(codec, item, depth + 1) for item in value]]
    return [_VALUE, _encoded(codec, value), type(value).__name__, _text_of(value)]


def _value(codec: Codec, piece: list[Any]) -> Any:
    form, content, *description = piece
    if form == _VALUE:
        return _decoded(codec, content, Unsent(*description))
    if form == _EXCEPTION:
        return rebuild(codec, content)
    return (list if form == _LIST else tuple)(_value(codec, item) for item in content)


def _text_of(value: object) -> str:
    try:
        return shorten(value if isinstance(value, str) else repr(value), 2000)
    except Exception:
        return f"<{type(value).__name__}>"


def _encoded(codec: Codec, value: object) -> bytes | None:
    """Encode a value. Return None if that fails, or takes 16 MiB or more."""
    try:
        data = codec.encode(value)
    except CodecError:
        return None
    return data if len(data) < _MAX_BYTES else None


def _decoded(codec: Codec, data: bytes | None, otherwise: object) -> Any:
    try:
        return otherwise if data is None else codec.decode(data)
    except TutelaError:
        return otherwise
