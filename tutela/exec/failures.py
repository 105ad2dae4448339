"""Conversion of exceptions from users' code to Tutela's errors, and their transfer between processes."""

from __future__ import annotations

import itertools
import traceback
from collections.abc import Callable
from typing import Any, TypeVar

from tutela.core import errors
from tutela.core.codec import MAX_DEPTH, Codec
from tutela.core.errors import ActionError, TutelaError, WorkerTraceback
from tutela.core.jsonable import jsonable
from tutela.core.text import shorten, summary
from tutela.exec import exception_copies

T = TypeVar("T")

_MAX_TRACEBACK = 20_000
_MAX_CAUSES = 8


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
    """Encode an error and its chain of causes for another process."""
    chain = _chain_of(error)
    chain[2:] = [cause for cause in chain[2:] if not isinstance(cause, WorkerTraceback)]
    details = jsonable(error.details, depth=MAX_DEPTH // 2)  # This cuts them off well inside the codec's limit.
    where = _traceback_of(chain[:2][-1])
    described = [exception_copies.describe(codec, each) for each in chain]
    return codec.encode([shorten(error.message, _MAX_TRACEBACK), details, error.retry, where, described])


def unpack(codec: Codec, data: bytes) -> TutelaError:
    """Decode what `pack` encoded. The error's chain of causes ends with its traceback in the other process."""
    message, details, retry, where, described = codec.decode(data)
    error, *causes = (exception_copies.rebuild(codec, each) for each in described)
    if not isinstance(error, TutelaError):
        error = getattr(errors, type(error).__name__, ActionError)(message, details, retry=retry)
    elif isinstance(error.details, exception_copies.Unsent):
        error.details = details
    assert isinstance(error, TutelaError)
    for effect, cause in itertools.pairwise([error, *causes, WorkerTraceback(f"\n{where}")]):
        object.__setattr__(effect, "__cause__", cause)  # A frozen dataclass forbids plain assignment.
    return error


def _chain_of(raised: BaseException) -> list[BaseException]:
    chain = [raised]
    while len(chain) < _MAX_CAUSES and (cause := chain[-1].__cause__) is not None:
        if any(cause is each for each in chain):
            break
        chain.append(cause)
    return chain


def where_raised(error: TutelaError) -> str | None:
    """Return the traceback of a `TutelaError` that an action raised itself, since its details hold none."""
    if isinstance(error.__cause__, WorkerTraceback):
        return str(error.__cause__).strip()
    return _traceback_of(error) if type(error) is ActionError else None


def _traceback_of(raised: BaseException) -> str:
    """Format a traceback without the frame that caught it. The middle of a very long one is left out."""
    if raised.__traceback__ is None and isinstance(last := _chain_of(raised)[-1], WorkerTraceback):
        return str(last).strip()
    frames = raised.__traceback__
    text = "".join(traceback.format_exception(type(raised), raised, frames and (frames.tb_next or frames)))
    half = _MAX_TRACEBACK // 2
    return text if len(text) <= _MAX_TRACEBACK else f"{text[:half]}\n...\n{text[-half:]}"
