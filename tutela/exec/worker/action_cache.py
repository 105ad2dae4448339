"""A worker's cache of what the host has sent it, and the frames that report an attempt's failure."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from tutela.core.codec import CodecError
from tutela.core.errors import ConfigurationError, InvalidInputError, InvalidOutputError, TutelaError
from tutela.core.text import summary
from tutela.exec import failures, protocol
from tutela.exec.context import AttemptContext
from tutela.exec.messages import decode_request
from tutela.exec.spans import Trace
from tutela.exec.worker import output
from tutela.process import environment, pickling
from tutela.process.pickling import TO_HOST, unsendable

Prepared = tuple[str, Callable[..., Any], dict[str, Any], Trace | None, AttemptContext | None]
"""An action's name, its function, and what `decode_request` returns."""


class ActionCache:
    """The instance's settings, the host's environment and the actions. An action is loaded at its first use."""

    def __init__(self) -> None:
        self.settings = b""
        self.loaded: dict[int, tuple[str, Callable[..., Any]]] = {}
        self._definitions: dict[int, bytes] = {}
        self._host_environment = b""
        self._environment: environment.EnvironmentSnapshot | None = None

    def store(self, kind: int, number: int, body: bytes) -> None:
        """Keep the body of a DEFINE, ENVIRONMENT or SETTINGS frame."""
        if kind == protocol.DEFINE:
            self._definitions[number] = body
        elif kind == protocol.ENVIRONMENT:
            self._host_environment, self._environment = body, None
        elif kind == protocol.SETTINGS:
            self.settings = body

    def prepare(self, action: int, request: memoryview) -> Prepared:
        """Restore the host's environment, load the action and decode its input."""
        if self._environment is None or not self._environment.is_current():  # An action may have changed it.
            self._environment = environment.adopt(self._host_environment)
        try:
            return (self.loaded.get(action) or self._load(action)) + decode_request(request)
        except CodecError as error:
            raise unsendable(InvalidInputError, "an action's input", error) from None

    def _load(self, action: int) -> tuple[str, Callable[..., Any]]:
        name, *definition = TO_HOST.decode(self._definitions[action])
        try:
            with output.without_new_handlers():
                self.loaded[action] = name, pickling.load(*definition)
        except BaseException as raised:
            raise ConfigurationError(f"a worker cannot load action {name!r}: {summary(raised)}") from raised
        del self._definitions[action]
        # What an import sets up, such as an entry in the path, is meant to last, so it becomes part of the snapshot.
        self._environment = environment.EnvironmentSnapshot()
        return self.loaded[action]


def refusal(error: TutelaError) -> tuple[int, bytes]:
    """Return the frame for an error that came before the action began."""
    return protocol.REFUSAL, failures.pack(TO_HOST, error)


def failure(name: str, raised: BaseException) -> tuple[int, bytes]:
    """Return the frame for an error that the action raised."""
    return protocol.ERROR, failures.pack(TO_HOST, failures.as_error(f"action {name!r}", raised))


def bad_result(name: str, error: CodecError) -> tuple[int, bytes]:
    """Return the frame for a result that cannot be sent."""
    return failure(name, unsendable(InvalidOutputError, f"the result of action {name!r}", error))
