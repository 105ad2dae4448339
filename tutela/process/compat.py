"""Every use of another library's private names by the worker code, each with a fallback for when the name is gone."""

from __future__ import annotations

import importlib
import logging
import os
import signal
import subprocess
import sys
from collections.abc import Callable, Collection, Mapping
from typing import Any


def raw_environment() -> Mapping[Any, Any]:
    """Return a live view of the environment, in bytes on POSIX.

    The dict inside `os.environ` compares in a microsecond. The public mapping takes a hundred.
    """
    data = getattr(os.environ, "_data", None)
    return data if isinstance(data, dict) else getattr(os, "environb", os.environ)


def root_level_cache() -> dict[int, bool] | None:
    """Return the cache of `logging.root.isEnabledFor`, which `logging` empties whenever any level changes."""
    cache = getattr(logging.root, "_cache", None)
    return cache if isinstance(cache, dict) else None


def raw_signal_module() -> Any:
    """Return the module behind `signal`. The public one converts each result to an enum, at ten times the cost."""
    return sys.modules.get("_signal", signal)


def interpreter_options() -> list[str]:
    """Return this interpreter's options, such as `-O`, as multiprocessing finds them. The fallback is no options."""
    return list(getattr(subprocess, "_args_from_interpreter_flags", list)())


def span_receiver(provider: object) -> Callable[[Any], None] | None:
    """Return the function that hands a finished span to an OpenTelemetry SDK provider's processors, if it has one."""
    return getattr(getattr(provider, "_active_span_processor", None), "on_end", None)


def install_tracer_provider(provider: Any) -> None:
    """Make this the global OpenTelemetry provider.

    `set_tracer_provider` works only once, and an action may want to call it, so it is only the fallback.
    """
    from opentelemetry import trace

    if hasattr(trace, "_TRACER_PROVIDER"):
        vars(trace)["_TRACER_PROVIDER"] = provider
    else:
        trace.set_tracer_provider(provider)


def tracer_identity(tracer: object) -> tuple[str, str | None]:
    """Return the name and version of an OpenTelemetry SDK tracer. The fallback is the name "unknown"."""
    scope = getattr(tracer, "_instrumentation_scope", None)
    return ("unknown", None) if scope is None else (scope.name, scope.version)


def loguru_sinks(logger: object) -> dict[int, str]:
    """Return the name of each sink of a loguru logger, by its id. The fallback is no sinks."""
    handlers = getattr(getattr(logger, "_core", None), "handlers", {})
    return {number: getattr(handler, "_name", "") for number, handler in handlers.items()}


def mute_loguru_sinks(logger: object, numbers: Collection[int | None]) -> bool:
    """Make some sinks of a loguru logger accept no record. Return False, having changed nothing, if that cannot be."""
    handlers = getattr(getattr(logger, "_core", None), "handlers", None)
    if handlers is None or not all(hasattr(handler, "_levelno") for handler in handlers.values()):
        return False
    for number in handlers.keys() & numbers:
        vars(handlers[number])["_levelno"] = sys.maxsize
    return True


def reduce_loguru(logger: Any) -> Any:
    """Reduce a loguru logger to the receiver's own, with the same bound values and options. The fallback is a copy."""
    shared = sys.modules["loguru"].logger
    if not hasattr(logger, "_options") or getattr(logger, "_core", None) is not getattr(shared, "_core", ...):
        return NotImplemented
    return _loguru_with, (vars(logger)["_options"],)


def _loguru_with(options: tuple[Any, ...]) -> Any:
    logger = importlib.import_module("loguru").logger.bind()
    vars(logger)["_options"] = options
    return logger
