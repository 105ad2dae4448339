"""Every use of another library's private names by the worker code, each with a fallback for when the name is gone."""

from __future__ import annotations

import logging
import os
import signal
import subprocess
import sys
from collections.abc import Callable, Mapping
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
