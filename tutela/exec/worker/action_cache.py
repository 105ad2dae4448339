"""A worker's cache of what the host has sent it, and the frames that report an attempt's failure."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from tutela.core.codec import CodecError
from tutela.core.errors import ConfigurationError, InvalidInputError, InvalidOutputError, TutelaError
from tutela.core.text import summary
from tutela.exec import failures, protocol
from tutela.exec.context import AttemptContext
from tutela.exec.coroutines import CoroutineRunner
from tutela.exec.messages import decode_request
from tutela.exec.spans import Trace
from tutela.exec.worker import setup
from tutela.exec.worker.log_forwarding import LogForwarding
from tutela.exec.worker.process_state import ProcessState
from tutela.process import environment, pickling
from tutela.process.pickling import TO_HOST, unsendable

if TYPE_CHECKING:
    import asyncio

Prepared = tuple[str, Callable[..., Any], dict[str, Any], Trace | None, AttemptContext | None]
"""An action's name, its function, and what `decode_request` returns."""


class ActionCache:
    """The instance's settings, the host's environment and the actions. An action is loaded at its first use."""

    def __init__(self, logs: LogForwarding, page: memoryview[float]) -> None:
        self.settings = b""
        self.loaded: dict[int, tuple[str, Callable[..., Any]]] = {}
        self.logs = logs
        self.state = ProcessState()
        self._page = page
        self._definitions: dict[int, bytes] = {}
        self._host_environment = b""
        self._environment: environment.EnvironmentSnapshot | None = None
        self._worker_init = b""
        """The encoded `worker_init`, until it has run."""
        self._init_failure: ConfigurationError | None = None
        self._loop: asyncio.AbstractEventLoop | None = None

    def loop(self) -> asyncio.AbstractEventLoop:
        """Return the worker's one event loop, which is made at its first use."""
        if self._loop is None or self._loop.is_closed():
            import asyncio

            self._loop = asyncio.new_event_loop()
        return self._loop

    def store(self, kind: int, number: int, body: bytes) -> None:
        """Keep the body of a DEFINE, ENVIRONMENT, SETTINGS or INIT frame."""
        if kind == protocol.DEFINE:
            self._definitions[number] = body
        elif kind == protocol.ENVIRONMENT:
            self._host_environment, self._environment = body, None
        elif kind == protocol.SETTINGS:
            self.settings = body
        elif kind == protocol.INIT:
            self._worker_init = body

    def prepare(self, action: int, request: memoryview) -> Prepared:
        """Restore the host's environment, load the action and decode its input."""
        if self._environment is None or not self._environment.is_current():  # An action may have changed it.
            self._adopt_environment()
        try:
            return (self.loaded.get(action) or self._load(action)) + decode_request(request)
        except CodecError as error:
            raise unsendable(InvalidInputError, "an action's input", error) from None

    def _adopt_environment(self) -> None:
        self.logs.restore()
        django = environment.adopt(self._host_environment)
        self.logs.keep()
        with self.state.keeping_changes():
            setup.set_up_django(django, self.logs)
        self._environment = environment.EnvironmentSnapshot()

    def _initialize(self) -> None:
        """Run `worker_init` once. If it fails, the worker is half set up, so it refuses calls until it is replaced."""
        encoded, self._worker_init = self._worker_init, b""
        try:
            setup.run_worker_init(
                encoded, self.logs, lambda main: CoroutineRunner("worker_init", main).run_on(self.loop())
            )
        except ConfigurationError as error:
            self._init_failure, self._page[protocol.SPENT] = error, 1
        if self._init_failure is not None:
            raise self._init_failure

    def _load(self, action: int) -> tuple[str, Callable[..., Any]]:
        name, *definition = TO_HOST.decode(self._definitions[action])
        self.logs.restore()
        with self.state.keeping_changes():
            self._initialize()
            try:
                with self.logs.importing():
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
