"""The CloudEvents HTTP binding, which turns a request's headers and body into signals. There is no I/O here."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterable
from typing import Any
from urllib.parse import unquote_to_bytes

from tutela.core.errors import InvalidInputError
from tutela.core.signal import Signal
from tutela.core.text import brief
from tutela.web.bodies import parse_json
from tutela.web.problems import Problem

STRUCTURED = "application/cloudevents+json"
BATCH = "application/cloudevents-batch+json"

_FORM = "application/x-www-form-urlencoded"
_CHARSET = re.compile(r';\s*charset="?([\w-]+)', re.IGNORECASE)


def read_signals(headers: Iterable[tuple[bytes, bytes]], body: bytes) -> Signal | list[Signal]:
    """Return a request's signal, or a list of them in batch mode.

    Plain JSON without `ce-` headers is read as one event or, if it is an array, as a batch.
    """
    content_type, attributes = "", {}
    for name, value in headers:
        if name == b"content-type":
            content_type = value.decode("latin-1")
        elif name.startswith(b"ce-"):
            attributes[name[3:].decode("latin-1")] = value
    media_type = _media_type(content_type)
    if attributes and not media_type.startswith("application/cloudevents"):
        return _signal(_binary_event(attributes, content_type, media_type, body))
    if media_type not in (STRUCTURED, BATCH, "application/json"):
        raise Problem(
            415,
            f"send {STRUCTURED}, {BATCH}, or data with a ce-type header; "
            f"got {f'Content-Type {brief(media_type)}' if media_type else 'no Content-Type'}",
        )
    given = parse_json(body)
    if media_type != STRUCTURED and isinstance(given, list):
        return [_signal(event, index=index) for index, event in enumerate(given)]
    if media_type == BATCH:
        raise Problem(400, f"a batch must be a JSON array, got {brief(given)}")
    return _signal(given)


def _signal(event: Any, **members: int) -> Signal:
    try:
        signal = Signal.from_dict(event)
        if isinstance(signal.data, bytes) and signal.data and _is_json(_media_type(signal.datacontenttype or "")):
            return Signal.from_dict({**event, "data_base64": None, "data": parse_json(signal.data)})
        return signal
    except InvalidInputError as error:
        raise Problem.of(error, 400, **members) from None


def _media_type(content_type: str) -> str:
    return content_type.partition(";")[0].strip().lower()


def _is_json(media_type: str) -> bool:
    return media_type.endswith(("/json", "+json"))


def _binary_event(attributes: dict[str, bytes], content_type: str, media_type: str, body: bytes) -> dict[str, Any]:
    """Build an event in binary mode, where the attributes are `ce-` headers and the data is the body."""
    event: dict[str, Any] = {}
    for name, value in attributes.items():
        if name in ("data", "data_base64"):
            raise Problem(400, f"there is no header ce-{name}; the data is the body")
        if len(value) > 1 and value[0] == value[-1] == ord('"'):  # Older senders quote a value.
            value = re.sub(rb"\\(.)", rb"\1", value[1:-1])
        try:
            event[name] = unquote_to_bytes(value).decode()
        except UnicodeDecodeError:
            raise Problem(400, f"header {brief(f'ce-{name}')} is not percent-encoded UTF-8") from None
    if content_type:
        event["datacontenttype"] = content_type
    if body:
        event["data"] = _data(content_type, media_type, body)
    return event


def _data(content_type: str, media_type: str, body: bytes) -> Any:
    """Decode a binary-mode body as JSON, text or bytes, according to its content type."""
    if _is_json(media_type):
        return parse_json(body)
    # The official SDK sends no Content-Type, and `curl -d` sends that of a form, whatever the body is.
    if media_type in ("", _FORM) and body.removeprefix(codecs.BOM_UTF8).lstrip().startswith((b"{", b"[")):
        return parse_json(body)
    if not media_type.startswith("text/"):
        return body
    charset = found[1] if (found := _CHARSET.search(content_type)) else "utf-8"
    try:
        return body.decode(charset)
    except (LookupError, ValueError):
        raise Problem(400, f"the body is not text in charset {brief(charset)}") from None
