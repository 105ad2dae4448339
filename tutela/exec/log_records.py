"""How a log record travels from a child to the host with its message, arguments, extras and exception.

Each field travels as an object if it can, and also in a plain form, for when the host cannot rebuild the object.
"""

from __future__ import annotations

import logging
import sys
import traceback
from collections.abc import Callable, Iterator
from types import FunctionType, TracebackType
from typing import Any

from tutela.core.codec import PLAIN, CodecError
from tutela.core.errors import ActionError
from tutela.core.jsonable import jsonable
from tutela.core.values import SCALARS
from tutela.exec import failures, loguru_records
from tutela.process.pickling import TO_HOST, TO_WORKER

_MAX_OBJECT_BYTES = 2**20
_MAX_NESTING = 8
_MAX_EXCEPTIONS = 100
_JSON_DEPTH = 100
"""The levels that count as used when a value is made plain, which keeps it well inside the codec's limit."""
_OBJECT, _DICT, _LIST, _TUPLE = range(4)


def encode(record: logging.LogRecord) -> bytes:
    """In a child: encode a record."""
    text = record.getMessage()
    fields = dict(vars(record))
    logged = (fields.pop("exc_info") or (None, None))[1]
    # A structured message may ask its formatter for the exception that is being handled, as structlog's do.
    handled = None if isinstance(record.msg, str) else sys.exception()
    if logged is not None:
        fields["exc_text"] = None
    packed = {str(name): _pack(value, 0) for name, value in fields.items()}
    return PLAIN.encode([text, packed, _describe([logged, handled]), id(logged), id(handled)])


def handle(body: bytes) -> None:
    """In the host: rebuild a record, and pass it to the handlers of its logger."""
    text, fields, described, logged, handled = PLAIN.decode(body)
    emit: Callable[[logging.LogRecord], None] = loguru_records.emit
    if loguru_records.FIELD not in fields:
        logger = logging.getLogger(_unpack(fields["name"]))
        if not logger.isEnabledFor(_unpack(fields["levelno"])):
            return
        emit = logger.handle
    record = logging.makeLogRecord({name: _unpack(value) for name, value in fields.items()})
    if not isinstance(record.msg, dict) and _message_of(record) != text:  # A copy may print differently.
        record.msg, record.args = text, None
    errors = _rebuild(described)
    if (error := errors.get(logged)) is not None:
        record.exc_info = type(error), error, error.__traceback__
    if (active := errors.get(handled)) is None:
        emit(record)
        return
    frames = active.__traceback__
    try:
        raise active
    except BaseException:  # In this block, `sys.exc_info()` gives what it gave in the child.
        active.with_traceback(frames)
        emit(record)


def _message_of(record: logging.LogRecord) -> str | None:
    try:
        return record.getMessage()
    except Exception:
        return None


def _pack(value: Any, depth: int) -> Any:
    """Return a value as plain data. Containers go item by item, so that one lock among them loses only itself."""
    kind = type(value)
    if kind in SCALARS:
        return value
    if depth < _MAX_NESTING:
        if kind is dict:
            return [_DICT, [[_pack(key, depth + 1), _pack(item, depth + 1)] for key, item in value.items()]]
        if kind is list or kind is tuple:
            return [_LIST if kind is list else _TUPLE, [_pack(item, depth + 1) for item in value]]
    try:
        encoded = TO_HOST.encode(value)
    except CodecError:
        encoded = b""
    return [_OBJECT, [encoded if len(encoded) <= _MAX_OBJECT_BYTES else b"", jsonable(value, _JSON_DEPTH)]]


def _unpack(packed: Any) -> Any:
    if type(packed) is not list:
        return packed
    kind, content = packed
    if kind == _DICT:
        return {_hashable(_unpack(key)): _unpack(item) for key, item in content}
    if kind != _OBJECT:
        return (list if kind == _LIST else tuple)(map(_unpack, content))
    encoded, plain = content
    try:
        return TO_WORKER.decode(encoded) if encoded else plain
    except Exception:
        return plain


def _hashable(key: Any) -> Any:
    return str(key) if isinstance(key, list | dict) else key


def _describe(errors: list[Any]) -> dict[int, list[Any]]:
    """Return these exceptions, and all that they are chained to or group, as plain data by their ids."""
    described: dict[int, list[Any]] = {}
    for error in errors:
        if not isinstance(error, BaseException) or id(error) in described or len(described) >= _MAX_EXCEPTIONS:
            continue
        carrier = ActionError()  # An exception of any type can travel as a cause.
        carrier.__cause__ = error
        frames = [
            [frame.f_code.co_filename, frame.f_code.co_name, str(frame.f_globals.get("__name__")), line or 0]
            for frame, line in traceback.walk_tb(error.__traceback__)
        ]
        linked = [error.__cause__, error.__context__, *_members(error)]
        described[id(error)] = [failures.pack(TO_HOST, carrier), frames, error.__suppress_context__, *map(id, linked)]
        errors += linked
    return described


def _rebuild(described: dict[int, list[Any]]) -> dict[int, BaseException]:
    """Return the exceptions that `_describe` described, by their ids in the child."""
    errors: dict[int, BaseException] = {}
    for key, (packed, _, _, _, _, *members) in described.items():
        if key not in errors and (error := failures.unpack(TO_WORKER, packed).__cause__) is not None:
            errors[key] = error
        errors.update(zip(members, _members(errors[key]), strict=False))  # They have come inside their group.
    for key, (_, frames, is_suppressed, cause, context, *_) in described.items():
        links = {
            "__cause__": errors.get(cause),
            "__context__": errors.get(context),
            "__suppress_context__": is_suppressed,
        }
        for name, value in links.items():  # An exception may be a frozen dataclass, which refuses `setattr`.
            BaseException.__setattr__(errors[key], name, value)
        errors[key].with_traceback(_traceback(frames))
    return errors


def _members(error: BaseException) -> tuple[BaseException, ...]:
    return error.exceptions if isinstance(error, BaseExceptionGroup) else ()


def _traceback(frames: list[list[Any]]) -> TracebackType | None:
    """Build a real traceback, which formatters and error trackers need, from frames that have no variables."""
    built = None
    for file, function, module, line in reversed(frames):
        code = _stub.__code__.replace(co_filename=file, co_name=function, co_qualname=function, co_firstlineno=line)
        frame = FunctionType(code, {"__name__": module})().gi_frame
        built = TracebackType(built, frame, -1, line)
    return built


def _stub() -> Iterator[None]:
    """A generator has a frame before it runs, which `_traceback` uses."""
    yield


def described_handlers() -> list[tuple[str, logging.Handler]]:
    """Return this process's handlers, each with a text that is equal for the same configuration in another."""
    loggers = [logging.root, *logging.root.manager.loggerDict.copy().values()]
    return [
        (f"{logger.name} {type(handler).__qualname__} {_destination(handler)}", handler)
        for logger in loggers
        if isinstance(logger, logging.Logger)
        for handler in logger.handlers
    ]


def _destination(handler: logging.Handler) -> object:
    stream = getattr(handler, "stream", None)
    standard = "<stdout>" if stream is sys.stdout else "<stderr>" if stream is sys.stderr else None
    return getattr(handler, "baseFilename", None) or standard or getattr(stream, "name", "")
