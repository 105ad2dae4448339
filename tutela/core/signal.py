"""A CloudEvents 1.0 event, and that standard's JSON format."""

from __future__ import annotations

import base64
import json
import re
from collections.abc import Mapping
from datetime import UTC, datetime
from time import time as now
from types import MappingProxyType
from typing import Any

from pydantic_core import to_jsonable_python

from tutela.core.checks import refuse
from tutela.core.errors import InvalidInputError
from tutela.core.ids import new_id
from tutela.core.text import brief, summary

DEFAULT_SOURCE = "/tutela"

_FORBIDDEN = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff]")
_EXTENSION_NAME = re.compile("[a-z0-9]+")
_OPTIONAL = ("subject", "datacontenttype", "dataschema")
_NO_EXTENSIONS: Mapping[str, Any] = MappingProxyType({})


def _text(name: str, value: object) -> str:
    if isinstance(value, str) and value and (value.isprintable() or not _FORBIDDEN.search(value)):
        return value
    raise _bad(name, "non-empty text without control characters or lone surrogates", value)


def _bad(name: str, expected: str, got: object) -> InvalidInputError:
    reason = f"must be {expected}, got {brief(got)}"
    return InvalidInputError(f"a signal's {name!r} {reason}", {"fields": {name: reason}})


def _moment(value: object) -> datetime:
    try:
        moment = datetime.fromisoformat(value.upper()) if isinstance(value, str) else value
    except ValueError:
        moment = None
    if not isinstance(moment, datetime) or moment.utcoffset() is None:
        raise _bad("time", "a time with an offset, such as '2030-01-31T09:00:00Z'", value)
    return moment


def _checked_extensions(given: Mapping[str, Any]) -> Mapping[str, Any]:
    for name, value in given.items():
        if not isinstance(name, str) or not _EXTENSION_NAME.fullmatch(name):
            raise InvalidInputError(
                f"a signal has no attribute {brief(name)}, and an extension's name must be lower-case letters and "
                "digits; parameters belong in 'data'"
            )
        if not isinstance(value, str | int | None):
            raise _bad(
                name, "text, a whole number or a boolean, as it is an extension (parameters go in 'data')", value
            )
    return MappingProxyType({name: value for name, value in given.items() if value is not None})


def _json_default(value: object) -> Any:
    if isinstance(value, Mapping):
        return dict(value)
    return to_jsonable_python(value, bytes_mode="base64")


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
        self.type = _text("type", type)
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
            if taken := merged.keys() & {"type", "data", "source", "id", "time", *_OPTIONAL}:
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
        try:
            event = json.loads(text)
        except (ValueError, TypeError, RecursionError) as error:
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
    named = {name: attributes.pop(name, None) for name in ("type", "data", "source", "id", "time", *_OPTIONAL)}
    signal = Signal(**named, extensions=attributes)
    if named["time"] is None:
        signal._time = None
    return signal


def as_signal(option: str, signal: Signal | str) -> Signal:
    if not isinstance(signal, Signal | str):
        raise refuse(option, "a Signal or its type", signal)
    return Signal(signal) if isinstance(signal, str) else signal
