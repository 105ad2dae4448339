"""A CloudEvents 1.0 event, and that standard's JSON format."""

from __future__ import annotations

import base64
import json
import re
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime, timedelta
from time import time as now
from types import MappingProxyType
from typing import Any

from pydantic_core import to_jsonable_python

from tutela.core import strict_json
from tutela.core.checks import MAX_NAME_LENGTH, bad_option
from tutela.core.codec import MAX_DEPTH
from tutela.core.errors import InvalidInputError
from tutela.core.ids import new_id
from tutela.core.text import brief, shorten, summary

DEFAULT_SOURCE = "/tutela"
MAX_ATTRIBUTE_LENGTH = 65_536
MAX_INTEGER = 2**31 - 1

_NONCHARACTERS = "\ufdd0-\ufdef" + "".join(chr(plane << 16 | low) for plane in range(17) for low in (0xFFFE, 0xFFFF))
_FORBIDDEN = re.compile(f"[\x00-\x1f\x7f-\x9f\ud800-\udfff{_NONCHARACTERS}]")
_LEAP_SECOND = re.compile(r"(?<=\d\d:\d\d:)60(\.\d+)?")
_EXTENSION_NAME = re.compile("[a-z0-9]+")
_OPTIONAL = ("subject", "datacontenttype", "dataschema")
_NAMED = frozenset({"type", "data", "source", "id", "time", *_OPTIONAL})
_NO_EXTENSIONS: Mapping[str, Any] = MappingProxyType({})


def _text(name: str, value: object, limit: int = MAX_ATTRIBUTE_LENGTH) -> str:
    if not isinstance(value, str) or not 0 < len(value) <= limit:
        raise _bad(name, f"non-empty text of at most {limit:,} characters", value)
    if not value.isprintable() and _FORBIDDEN.search(value):
        raise _bad(name, "text without control characters, noncharacters or lone surrogates", value)
    return value


def _bad(name: str, expected: str, got: object) -> InvalidInputError:
    name, reason = shorten(name), f"must be {expected}, got {brief(got)}"
    return InvalidInputError(f"a signal's {name!r} {reason}", {"fields": {name: reason}})


def _moment(value: object) -> datetime:
    moment = value
    try:
        if isinstance(value, str):  # RFC 3339 has leap seconds, and datetime has not
            moment = datetime.fromisoformat(_LEAP_SECOND.sub("59.999999", value.upper(), count=1))
        if isinstance(moment, datetime) and (offset := moment.utcoffset()) is not None:
            in_utc = moment.astimezone(UTC)
            return in_utc if offset % timedelta(minutes=1) else moment  # RFC 3339 has no seconds in an offset
    except (ValueError, OverflowError):
        pass
    raise _bad("time", "a time with an offset, such as '2030-01-31T09:00:00Z'", value)


def _checked_extensions(given: Mapping[str, Any]) -> Mapping[str, Any]:
    for name, value in given.items():
        if not isinstance(name, str) or not _EXTENSION_NAME.fullmatch(name):
            raise InvalidInputError(
                f"a signal has no attribute {brief(name)}, and an extension's name must be lower-case letters and "
                "digits; parameters belong in 'data'"
            )
        if isinstance(value, str):
            _text(name, value or " ")  # an extension may be empty
        elif isinstance(value, int):
            if not -MAX_INTEGER - 1 <= value <= MAX_INTEGER:
                raise _bad(name, "a whole number that fits in 32 bits, or text", value)
        elif value is not None:
            raise _bad(
                name, "text, a whole number or a boolean, as it is an extension (parameters go in 'data')", value
            )
    return MappingProxyType({name: value for name, value in given.items() if value is not None})


def _json_default(value: object) -> Any:
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, Iterator):  # pydantic would use it up, or never come to its end
        raise TypeError("an iterator has no JSON form; make a list of it")
    return to_jsonable_python(value, bytes_mode="base64")


def _declares_json(content_type: str | None) -> bool:
    return content_type is None or content_type.partition(";")[0].strip().lower().endswith(("/json", "+json"))


class Signal:
    """An event for an agent or the bus. Other keyword arguments are CloudEvents extensions, such as `traceparent`."""

    __slots__ = ("type", "data", "source", "id", "subject", "datacontenttype", "dataschema", "extensions", "_time")

    specversion = "1.0"

    def __init__(
        self,
        type: str,
        data: Any = None,
        *,
        source: str | None = None,
        id: str | None = None,
        subject: str | None = None,
        time: datetime | str | None = None,
        datacontenttype: str | None = None,
        dataschema: str | None = None,
        extensions: Mapping[str, Any] | None = None,
        **more_extensions: Any,
    ) -> None:
        self.type = _text("type", type, MAX_NAME_LENGTH)
        self.data = data
        self.source = DEFAULT_SOURCE if source is None else _text("source", source)
        self.id = new_id() if id is None else _text("id", id)
        self.subject = None if subject is None else _text("subject", subject)
        self.datacontenttype = None if datacontenttype is None else _text("datacontenttype", datacontenttype)
        self.dataschema = None if dataschema is None else _text("dataschema", dataschema)
        # A float until someone asks: most signals are never asked for their time.
        self._time: datetime | float | None = now() if time is None else _moment(time)
        self.extensions = _NO_EXTENSIONS
        if extensions or more_extensions:
            if extensions and not isinstance(extensions, Mapping):
                raise _bad("extensions", "a mapping", extensions)
            merged = {**(extensions or {}), **more_extensions}
            if (version := merged.pop("specversion", "1.0")) != "1.0":
                raise _bad("specversion", "'1.0'", version)
            if taken := merged.keys() & _NAMED:
                raise InvalidInputError(f"{min(taken)!r} is an attribute of a signal and cannot be an extension")
            self.extensions = _checked_extensions(merged)

    @property
    def time(self) -> datetime | None:
        """When it happened. None only for an event that was read without one."""
        if isinstance(self._time, float):
            self._time = datetime.fromtimestamp(self._time, UTC)
        return self._time

    def replace(self, **changes: Any) -> Signal:
        """A copy with some attributes or extensions changed."""
        extensions = changes.pop("extensions", None) or {}
        return _restore({**attributes_of(self), **extensions, **changes})

    def to_dict(self) -> dict[str, Any]:
        """The event in the shape of the JSON format."""
        event = {"specversion": "1.0", **attributes_of(self)}
        if self.time is not None:
            event["time"] = self.time.isoformat().replace("+00:00", "Z")
        if isinstance(self.data, bytes | bytearray):
            event["data_base64"] = base64.b64encode(event.pop("data")).decode()
        return event

    def to_json(self) -> str:
        if not (_declares_json(self.datacontenttype) or isinstance(self.data, str | bytes | bytearray | None)):
            raise _bad("data", f"text or bytes, as its 'datacontenttype' is {brief(self.datacontenttype)}", self.data)
        try:
            return json.dumps(self.to_dict(), default=_json_default, allow_nan=False)
        except (ValueError, TypeError, RecursionError) as error:
            raise InvalidInputError(f"the data of signal {self.type!r} is not JSON: {summary(error)}") from None

    @classmethod
    def from_dict(cls, event: Mapping[str, Any]) -> Signal:
        """Read an event in the shape of the JSON format. Only `type` is required."""
        if not isinstance(event, Mapping):
            raise InvalidInputError(f"a signal must be a JSON object, got {brief(event)}")
        given = {name: value for name, value in event.items() if value is not None}
        if "type" not in given:
            raise InvalidInputError("a signal needs a 'type'", {"fields": {"type": "is required"}})
        if "data_base64" in given:
            if "data" in given:
                raise InvalidInputError("a signal may have 'data' or 'data_base64', not both")
            encoded = given.pop("data_base64")
            try:
                given["data"] = base64.b64decode(encoded, validate=True)
            except (ValueError, TypeError):
                raise _bad("data_base64", "base64 text", encoded) from None
        return _restore(given)

    @classmethod
    def from_json(cls, text: str | bytes) -> Signal:
        if not isinstance(text, str | bytes | bytearray):
            raise InvalidInputError(f"a signal's JSON must be text or bytes, got {brief(text)}")
        try:
            event = strict_json.parse(text, MAX_DEPTH)
        except ValueError as error:
            raise InvalidInputError(f"a signal is not valid JSON: {summary(error)}") from None
        return cls.from_dict(event)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Signal) and attributes_of(self) == attributes_of(other)

    def __hash__(self) -> int:
        return hash((self.source, self.id))

    def __repr__(self) -> str:
        subject = "" if self.subject is None else f", subject={self.subject!r}"
        return f"Signal({self.type!r}, id={self.id!r}{subject})"

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (attributes_of(self),)


def attributes_of(signal: Signal) -> dict[str, Any]:
    """Every attribute that is set, extensions too, as Python values."""
    named = {name: getattr(signal, name) for name in ("id", "source", "type", "time", *_OPTIONAL, "data")}
    return {**{name: value for name, value in named.items() if value is not None}, **signal.extensions}


def _restore(attributes: dict[str, Any]) -> Signal:
    if _NAMED.issuperset(attributes):
        signal = Signal(**attributes)
    else:  # an extension may have any name, even that of another parameter
        named = {name: attributes.pop(name, None) for name in _NAMED}
        signal, attributes = Signal(**named, extensions=attributes), named
    if attributes.get("time") is None:
        signal._time = None
    return signal


def as_signal(option: str, signal: Signal | str) -> Signal:
    if not isinstance(signal, Signal | str):
        raise bad_option(option, "a Signal or its type", signal)
    return Signal(signal) if isinstance(signal, str) else signal
