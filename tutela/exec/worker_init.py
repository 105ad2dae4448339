"""The host's side of `Instance(worker_init=...)`. `worker/setup.py` runs the function."""

from __future__ import annotations

import functools
from collections.abc import Callable

from tutela.core.codec import PLAIN
from tutela.core.errors import ConfigurationError
from tutela.exec import log_records, loguru_records
from tutela.process import pickling


class WorkerInit:
    """The function that each new worker and process actor runs first, if there is one. Any thread may use it."""

    def __init__(self, function: Callable[[], object] | None) -> None:
        self._function = function

    @functools.cached_property
    def encoded(self) -> bytes:
        """The function's definition and the host's log handlers, or empty bytes if there is no function.

        It is made at its first use, because a script may define what the function needs after it opens the instance.
        """
        if self._function is None:
            return b""
        try:
            definition = bytes(pickling.define("worker_init", self._function))
        except ConfigurationError as error:
            raise ConfigurationError(error.message.replace("action 'worker_init'", "worker_init", 1)) from None
        handlers = [name for name, _ in log_records.described_handlers()]
        return PLAIN.encode([definition, [*handlers, *loguru_records.sinks().values()]])
