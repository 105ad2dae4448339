"""Making a worker or an actor's process ready for users' code: the host's environment, Django and `worker_init`."""

from __future__ import annotations

import contextvars
from collections.abc import Callable, Coroutine
from types import CoroutineType
from typing import Any

from tutela.core.codec import PLAIN
from tutela.core.errors import ConfigurationError
from tutela.core.text import summary
from tutela.exec.worker.log_forwarding import LogForwarding
from tutela.process import django_setup, environment, pickling
from tutela.process.pickling import TO_HOST


def set_up_django(description: bytes, logs: LogForwarding) -> None:
    """Set Django up as the host has. The handlers of its `LOGGING` setting are the host's to run."""
    if description:
        with logs.importing():
            django_setup.apply(description)


def run_worker_init(encoded: bytes, logs: LogForwarding, wait_for: Callable[[Coroutine[Any, Any, Any]], Any]) -> None:
    """Run the function that `WorkerInit` encoded, if any. Raise ConfigurationError, with the cause, if it fails.

    `wait_for` runs a coroutine on the event loop that users' code will run on, and returns its value.
    """
    if not encoded:
        return
    definition, host_handlers = PLAIN.decode(encoded)
    try:
        with logs.importing():
            function = pickling.load(*TO_HOST.decode(definition)[1:])
        with environment.keeping_changes(), logs.configuring(host_handlers):
            if type(result := function()) is CoroutineType:
                for variable, value in wait_for(_context_after(result)).items():
                    variable.set(value)
    except BaseException as raised:
        raise ConfigurationError(f"worker_init raised {summary(raised)}") from raised


async def _context_after(coroutine: Any) -> contextvars.Context:
    await coroutine
    return contextvars.copy_context()
