"""`Signal`, which is a CloudEvents 1.0 event, and its conversion to and from that standard's JSON format."""

from __future__ import annotations

import base64
import json
import re
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime, timedelta
from time import time as now
from types import MappingProxyType
from typing import Any
from zoneinfo import ZoneInfo

from pydantic_core import to_jsonable_python

from tutela.core import strict_json
from tutela.core.checks import MAX_NAME_LENGTH, bad_option
from tutela.core.codec import MAX_DEPTH
from tutela.core.errors import InvalidInputError
from tutela.core.ids import new_id
from tutela.core.secrets import MASK, is_secret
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
_NO_TIME: Any = object()
"""The `time` argument for an event that was read without a time. None would give it the current time."""


def _checked_text(name: str, value: object, limit: int = MAX_ATTRIBUTE_LENGTH) -> str:
    if not isinstance(value, str) or not 0 < len(value) <= limit:
        raise _bad_attribute(name, f"non-empty text of at most {limit:,} characters", value)
    if not value.isprintable() and _FORBIDDEN.search(value):
        raise _bad_attribute(name, "text without control characters, noncharacters or lone surrogates", value)
    return value


def _bad_attribute(name: str, expected: str, got: object) -> InvalidInputError:
    name, reason = shorten(name), f"must be {expected}, got {brief(got)}"
    return InvalidInputError(f"a signal's {name!r} {reason}", {"fields": {name: reason}})


def _checked_time(value: object) -> datetime | None:
    if value is _NO_TIME:
        return None
    moment = value
    try:
        if isinstance(value, str):  # RFC 3339 allows leap seconds, but datetime does not.
            moment = datetime.fromisoformat(_LEAP_SECOND.sub("59.999999", value.upper(), count=1))
        if isinstance(moment, datetime) and (offset := moment.utcoffset()) is not None:
            in_utc = moment.astimezone(UTC)
            return in_utc if offset % timedelta(minutes=1) else moment  # RFC 3339 has no seconds in an offset
    except (ValueError, OverflowError):
        pass
    raise _bad_attribute("time", "a time with an offset, such as '2030-01-31T09:00:00Z'", value)


def _checked_extensions(given: Mapping[str, Any]) -> Mapping[str, Any]:
    for name, value in given.items():
        if not isinstance(name, str) or not _EXTENSION_NAME.fullmatch(name):
            raise InvalidInputError(
                f"a signal has no attribute {brief(name)}, and an extension's name must be lower-case letters and "
                "digits; parameters belong in 'data'"
            )
        if isinstance(value, str):
            _checked_text(name, value or " ")  # an extension may be empty
        elif isinstance(value, int):
            if not -MAX_INTEGER - 1 <= value <= MAX_INTEGER:
                raise _bad_attribute(name, "a whole number that fits in 32 bits, or text", value)
        elif value is not None:
            raise _bad_attribute(
                name, "text, a whole number or a boolean, as it is an extension (parameters go in 'data')", value
            )
    return MappingProxyType({name: value for name, value in given.items() if value is not None})


def _json_default(value: object) -> Any:
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, ZoneInfo):
        return str(value)
    if is_secret(value):
        return MASK
    if isinstance(value, Iterator):  # pydantic would consume the iterator, which may be endless.
        raise TypeError("an iterator has no JSON form; make a list of it")
    return to_jsonable_python(value, bytes_mode="base64")


def _declares_json(content_type: str | None) -> bool:
    return content_type is None or content_type.partition(";")[0].strip().lower().endswith(("/json", "+json"))


class Signal:
    """An event for an agent, a run or the bus. It follows CloudEvents 1.0, so its `specversion` is "1.0".

    Each argument becomes an attribute of the same name. All extensions are in the read-only mapping `extensions`.

    Args:
        type: The dotted name that routes and subscriptions match, such as "order.placed". It may have up to 1,000
            characters, and any other text attribute up to 65,536.
        data: The payload. A mapping or a model becomes the params of the action that handles the signal.
        source: Where the event came from. The default is "/tutela".
        id: What identifies the event within its source. The default is a new unique id.
        subject: What the event is about.
        time: When it happened, as a datetime with an offset or as RFC 3339 text. The default is now.
        datacontenttype: The media type of `data`. None means JSON.
        dataschema: The URI of the schema of `data`.
        extensions: Further attributes, such as `traceparent`. A name has only lower-case letters and digits. A value is
            text, a boolean or a 32-bit integer.
        **more_extensions: Extensions given as keywords.

    Raises:
        InvalidInputError: An attribute or an extension is not valid.
    """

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
        self.type = _checked_text("type", type, MAX_NAME_LENGTH)
        self.data = data
        self.source = DEFAULT_SOURCE if source is None else _checked_text("source", source)
        self.id = new_id() if id is None else _checked_text("id", id)
        self.subject = None if subject is None else _checked_text("subject", subject)
        self.datacontenttype = None if datacontenttype is None else _checked_text("datacontenttype", datacontenttype)
        self.dataschema = None if dataschema is None else _checked_text("dataschema", dataschema)
        # The time stays a float until it is read, because the time of most signals never is.
        self._time: datetime | float | None = now() if time is None else _checked_time(time)
        self.extensions = _NO_EXTENSIONS
        if extensions or more_extensions:
            if extensions and not isinstance(extensions, Mapping):
                raise _bad_attribute("extensions", "a mapping", extensions)
            merged = {**(extensions or {}), **more_extensions}
            if (version := merged.pop("specversion", "1.0")) != "1.0":
                raise _bad_attribute("specversion", "'1.0'", version)
            if taken := merged.keys() & _NAMED:
                raise InvalidInputError(f"{min(taken)!r} is an attribute of a signal and cannot be an extension")
            self.extensions = _checked_extensions(merged)

    @property
    def time(self) -> datetime | None:
        """When the event happened. It is None only for an event that was read without a time."""
        if isinstance(self._time, float):
            self._time = datetime.fromtimestamp(self._time, UTC)
        return self._time

    def replace(self, **changes: Any) -> Signal:
        """Return a copy with some attributes or extensions changed.

        Args:
            **changes: The new values, by name. None removes an extension or an optional attribute.

        Returns:
            A new signal. It has the same `id`, unless that is among the changes.

        Raises:
            InvalidInputError: A new value is not valid.
        """
        extensions = changes.pop("extensions", None) or {}
        return _restore({**attributes_of(self), **extensions, **changes})

    def to_dict(self) -> dict[str, Any]:
        """Return the event as a dict in the shape of the CloudEvents JSON format.

        Returns:
            The attributes and extensions that are set. The time is text, and data that is bytes is under "data_base64".
                Other data is left as it is.
        """
        event = {"specversion": "1.0", **attributes_of(self)}
        if self.time is not None:
            event["time"] = self.time.isoformat().replace("+00:00", "Z")
        if isinstance(self.data, bytes | bytearray):
            event["data_base64"] = base64.b64encode(event.pop("data")).decode()
        return event

    def to_json(self) -> str:
        """Return the event in the CloudEvents JSON format.

        Returns:
            The JSON text. Data that is bytes is under "data_base64".

        Raises:
            InvalidInputError: The data has no JSON form, or `datacontenttype` is not JSON and the data is neither text
                nor bytes.
        """
        if not (_declares_json(self.datacontenttype) or isinstance(self.data, str | bytes | bytearray | None)):
            raise _bad_attribute(
                "data", f"text or bytes, as its 'datacontenttype' is {brief(self.datacontenttype)}", self.data
            )
        try:
            return json.dumps(self.to_dict(), default=_json_default, allow_nan=False)
        except (ValueError, TypeError, RecursionError) as error:
            raise InvalidInputError(f"the data of signal {self.type!r} is not JSON: {summary(error)}") from None

    @classmethod
    def from_dict(cls, event: Mapping[str, Any]) -> Signal:
        """Read an event from a mapping in the shape of the CloudEvents JSON format.

        Args:
            event: The attributes and extensions. Only "type" is required, and None counts as absent.

        Returns:
            The signal. Its `time` is None if the event has none.

        Raises:
            InvalidInputError: The mapping is not a valid event.
        """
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
                raise _bad_attribute("data_base64", "base64 text", encoded) from None
        return _restore(given)

    @classmethod
    def from_json(cls, text: str | bytes) -> Signal:
        """Read an event in the CloudEvents JSON format.

        Args:
            text: A JSON object, nested at most 200 levels deep. Only "type" is required.

        Returns:
            The signal. Its `time` is None if the event has none.

        Raises:
            InvalidInputError: The text is not valid JSON, or not a valid event.
        """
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
    """Return every attribute and extension that is set, as Python values."""
    named = {name: getattr(signal, name) for name in ("id", "source", "type", "time", *_OPTIONAL, "data")}
    return {**{name: value for name, value in named.items() if value is not None}, **signal.extensions}


def _restore(attributes: dict[str, Any]) -> Signal:
    """Build a signal from its attributes and extensions, without inventing a time. This changes `attributes`."""
    if attributes.get("time") is None:
        attributes["time"] = _NO_TIME
    if _NAMED.issuperset(attributes):
        return Signal(**attributes)
    # Extensions go in a mapping, because one may have the name of a parameter, such as "self" or "extensions".
    named = {name: attributes.pop(name, None) for name in _NAMED}
    return Signal(**named, extensions=attributes)


def as_signal(option: str, signal: Signal | str) -> Signal:
    """Return the signal that an option gives. A string is the type of a new signal."""
    if not isinstance(signal, Signal | str):
        raise bad_option(option, "a Signal or its type", signal)
    return Signal(signal) if isinstance(signal, str) else signal
