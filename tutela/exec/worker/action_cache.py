"""What the host has told a worker: its settings, its surroundings and its actions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from tutela.core.codec import CodecError
from tutela.core.errors import ConfigurationError, InvalidInputError, InvalidOutputError, TutelaError
from tutela.core.text import summary
from tutela.exec import failures, protocol
from tutela.exec.context import AttemptContext
from tutela.exec.pool.attempt import decode_request
from tutela.exec.spans import Trace
from tutela.exec.worker import output
from tutela.process import environment, pickling
from tutela.process.pickling import TO_HOST, unsendable

Prepared = tuple[str, Callable[..., Any], dict[str, Any], Trace | None, AttemptContext | None]
"""An action's name, its function, and what `decode_request` returns."""


class ActionCache:
    def __init__(self) -> None:
        self.settings = b""
        self.loaded: dict[int, tuple[str, Callable[..., Any]]] = {}
        self._definitions: dict[int, bytes] = {}
        self._hosts_surroundings = b""
        self._surroundings: environment.EnvironmentSnapshot | None = None

    def hear(self, kind: int, number: int, body: bytes) -> None:
        if kind == protocol.DEFINE:
            self._definitions[number] = body
        elif kind == protocol.SURROUNDINGS:
            self._hosts_surroundings, self._surroundings = body, None
        elif kind == protocol.SETTINGS:
            self.settings = body

    def prepare(self, action: int, request: memoryview) -> Prepared:
        if self._surroundings is None or not self._surroundings.still_hold():  # an action may have changed them
            self._surroundings = environment.adopt(self._hosts_surroundings)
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
        self._surroundings = (
            environment.EnvironmentSnapshot()
        )  # what an import sets up, such as a path, is meant to last
        return self.loaded[action]


def refusal(error: TutelaError) -> tuple[int, bytes]:
    return protocol.REFUSAL, failures.pack(TO_HOST, error)


def failure(name: str, raised: BaseException) -> tuple[int, bytes]:
    return protocol.ERROR, failures.pack(TO_HOST, failures.as_error(f"action {name!r}", raised))


def bad_result(name: str, error: CodecError) -> tuple[int, bytes]:
    return failure(name, unsendable(InvalidOutputError, f"the result of action {name!r}", error))
