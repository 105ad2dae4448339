"""An action's exception as a Tutela error, in this process or from another."""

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


def as_error(culprit: str, raised: BaseException) -> TutelaError:
    if isinstance(raised, TutelaError):
        return raised
    details = {"exception": type(raised).__name__, "traceback": _traceback_of(raised)}
    error = ActionError(f"{culprit} raised {summary(raised)}", details)
    error.__cause__ = raised
    return error


def guarded(culprit: str, function: Callable[..., T], *args: Any) -> T:
    """Call a function of the user's that is not an action."""
    try:
        return function(*args)
    except (Exception, SystemExit) as raised:
        error = as_error(culprit, raised)
        raise error from error.__cause__


def pack(codec: Codec, error: TutelaError) -> bytes:
    """The error and its cause, each as an object where it can be pickled and always as text."""
    parts = [error] if error.__cause__ is None else [error, error.__cause__]
    described = [[_pickled(codec, part), type(part).__name__, summary(part), _traceback_of(part)] for part in parts]
    details = jsonable(error.details, depth=MAX_DEPTH // 2)  # cut off well inside the codec's limit
    return codec.encode([shorten(error.message, _MAX_TRACEBACK), details, error.retry, described])


def unpack(codec: Codec, data: bytes) -> TutelaError:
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
    """The traceback of an error that an action raised itself, which has none among its details."""
    if isinstance(error.__cause__, WorkerTraceback):
        return str(error.__cause__).strip()
    return _traceback_of(error) if type(error) is ActionError else None


def _traceback_of(raised: BaseException) -> str:
    if isinstance(raised.__cause__, WorkerTraceback) and raised.__traceback__ is None:
        return str(raised.__cause__).strip()
    frames = raised.__traceback__
    text = "".join(traceback.format_exception(type(raised), raised, frames and (frames.tb_next or frames)))
    half = _MAX_TRACEBACK // 2
    return text if len(text) <= _MAX_TRACEBACK else f"{text[:half]}\n...\n{text[-half:]}"


def _pickled(codec: Codec, raised: BaseException) -> bytes | None:
    try:
        data = codec.encode(raised)
    except CodecError:
        return None
    return data if len(data) < 2**24 else None


def _rebuilt(codec: Codec, data: bytes | None, name: str, text: str) -> BaseException:
    """The original if it comes back as it was, else a stand-in with its name and message."""
    try:
        original: Any = None if data is None else codec.decode(data)
        if isinstance(original, BaseException) and summary(original) == text:
            return original
    except TutelaError:
        pass
    stand_in: type[Exception] = type(name, (Exception,), {"__module__": "worker"})
    return stand_in(text.removeprefix(name).removeprefix(": "))
