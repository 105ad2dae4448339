"""Finds the module from which a script imported an object, and sends context variables."""

from __future__ import annotations

import contextvars
import sys
from collections.abc import Iterator
from typing import Any

from tutela.core.ids import new_id

_ids: dict[contextvars.ContextVar[Any], str] = {}
_by_id: dict[str, contextvars.ContextVar[Any]] = {}
"""A context variable has no weak references. It is meant to be made once, so these tables stay small."""


def homes_of(value: object) -> Iterator[tuple[str, str]]:
    """Yield the module and the name of each global variable that holds this very object."""
    for module_name, module in list(sys.modules.items()):
        for name, each in list(getattr(module, "__dict__", {}).items()):
            if each is value:
                yield module_name, name


def reduce_context_variable(variable: contextvars.ContextVar[Any]) -> tuple[Any, ...]:
    """Reduce a context variable to its name and default. All its copies in one process are the same variable."""
    identity = _ids.setdefault(variable, new_id())
    _by_id[identity] = variable
    try:
        options = {"default": contextvars.Context().run(variable.get)}
    except LookupError:
        options = {}
    return _context_variable, (identity, variable.name, options)


def _context_variable(identity: str, name: str, options: dict[str, Any]) -> contextvars.ContextVar[Any]:
    variable = _by_id.setdefault(identity, contextvars.ContextVar(name, **options))
    _ids[variable] = identity
    return variable
