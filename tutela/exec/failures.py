"""Conversion of exceptions from users' code to Tutela's errors, and their transfer between processes."""

from __future__ import annotations

import traceback
from collections.abc import Callable
from typing import Any, TypeVar

from tutela.core import errors
from tutela.core.codec import MAX_DEPTH, Codec, CodecError
from tutela.core.errors import ActionError, TutelaError, WorkerTraceback
from tutela.core.jsonable import jsonable
from tutela.core.text import shorten, summary

T = TypeVar("T")

_MAX_TRACEBACK = 20_000


def as_error(source: str, raised: BaseException) -> TutelaError:
    """Wrap an exception in an `ActionError` that says that `source` raised it. A `TutelaError` is not wrapped."""
    if isinstance(raised, TutelaError):
        return raised
    details = {"exception": type(raised).__name__, "traceback": _traceback_of(raised)}
    error = ActionError(f"{source} raised {summary(raised)}", details)
    error.__cause__ = raised
    return error


def guarded(source: str, function: Callable[..., T], *args: Any) -> T:
    """Call a user's function that is not an action, and convert what it raises with `as_error`."""
    try:
        return function(*args)
    except (Exception, SystemExit) as raised:
        error = as_error(source, raised)
        raise error from error.__cause__


def pack(codec: Codec, error: TutelaError) -> bytes:
    """Encode an error and its cause for another process. Each goes as text, and also as an object if it pickles."""
    parts = [error] if error.__cause__ is None else [error, error.__cause__]
    described = [[_pickled(codec, part), type(part).__name__, summary(part), _traceback_of(part)] for part in parts]
    details = jsonable(error.details, depth=MAX_DEPTH // 2)  # This cuts them off well inside the codec's limit.
    return codec.encode([shorten(error.message, _MAX_TRACEBACK), details, error.retry, described])


def unpack(codec: Codec, data: bytes) -> TutelaError:
    """Decode what `pack` encoded. The error's chain of causes ends with its traceback in the other process."""
    message, details, retry, described = codec.decode(data)
    error, *causes = (_rebuilt(codec, *part[:3]) for part in described)
    if not isinstance(error, TutelaError):
        kind = getattr(errors, described[0][1], ActionError)
        error = kind(message, details, retry=retry)
    assert isinstance(error, TutelaError)
    where = WorkerTraceback(f"\n{described[-1][3]}")
    if causes:
        causes[0].__cause__ = where
    error.__cause__ = causes[0] if causes else where
    return error


def where_raised(error: TutelaError) -> str | None:
    """Return the traceback of a `TutelaError` that an action raised itself, since its details hold none."""
    if isinstance(error.__cause__, WorkerTraceback):
        return str(error.__cause__).strip()
    return _traceback_of(error) if type(error) is ActionError else None


def _traceback_of(raised: BaseException) -> str:
    """Format a traceback without the frame that caught it. The middle of a very long one is left out."""
    if isinstance(raised.__cause__, WorkerTraceback) and raised.__traceback__ is None:
        return str(raised.__cause__).strip()
    frames = raised.__traceback__
    text = "".join(traceback.format_exception(type(raised), raised, frames and (frames.tb_next or frames)))
    half = _MAX_TRACEBACK // 2
    return text if len(text) <= _MAX_TRACEBACK else f"{text[:half]}\n...\n{text[-half:]}"


def _pickled(codec: Codec, raised: BaseException) -> bytes | None:
    """Encode an exception as an object. Return None if that fails, or takes 16 MiB or more."""
    try:
        data = codec.encode(raised)
    except CodecError:
        return None
    return data if len(data) < 2**24 else None


def _rebuilt(codec: Codec, data: bytes | None, name: str, text: str) -> BaseException:
    """Return the original exception if it unpickles unchanged, else a substitute with its name and message."""
    try:
        original: Any = None if data is None else codec.decode(data)
        if isinstance(original, BaseException) and summary(original) == text:
            return original
    except TutelaError:
        pass
    substitute: type[Exception] = type(name, (Exception,), {"__module__": "worker"})
    return substitute(text.removeprefix(name).removeprefix(": "))
