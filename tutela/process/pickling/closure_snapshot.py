"""Detecting that a function which was sent by value must be sent again."""

from __future__ import annotations

import dis
import types
from collections.abc import Iterable, Iterator
from typing import Any

_UNSET = object()


class ClosureSnapshot:
    """The globals and closure cells that some functions read, as they were when the functions were pickled."""

    def __init__(self, sent: Iterable[object]) -> None:
        functions = [each for each in sent if isinstance(each, types.FunctionType)]
        self._globals = [
            (function.__globals__, name, function.__globals__.get(name, _UNSET))
            for function in functions
            for name in set(globals_read(function.__code__))
        ]
        self._cells = [(cell, _contents(cell)) for function in functions for cell in function.__closure__ or ()]

    def changed(self) -> bool:
        """Return True if any variable has been rebound, as when a notebook cell redefines a helper."""
        # Plain loops: this runs on every call, and a generator would cost more than the checks.
        for scope, name, value in self._globals:
            if scope.get(name, _UNSET) is not value:
                return True
        for cell, value in self._cells:  # noqa: SIM110
            if _contents(cell) is not value:
                return True
        return False


def globals_read(code: types.CodeType) -> Iterator[str]:
    """Yield the names of the globals that a code object, or any nested in it, reads."""
    yield from (step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL")
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from globals_read(constant)


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return _UNSET
