"""Finds the part of an object that keeps it from being pickled, so that an error can name it."""

from __future__ import annotations

import types
from collections.abc import Callable, Iterator
from typing import Any

from tutela.core.text import shorten
from tutela.process.pickling.snapshot import globals_read


def locate(value: object, picklable: Callable[[object], bool]) -> tuple[list[str], object]:
    """Return the path from an object that cannot be pickled to the part that is the cause, and that part."""
    steps: list[str] = []
    seen = {id(value)}
    while len(steps) < 20:
        blamed = next((part for part in _parts(value) if id(part[1]) not in seen and not picklable(part[1])), None)
        if blamed is None:
            break
        step, value = blamed
        steps.append(step)
        seen.add(id(value))
    return steps, value


def _parts(value: Any) -> Iterator[tuple[str, object]]:
    if isinstance(value, dict):
        yield from ((f"[{shorten(repr(key), 40)}]", item) for key, item in value.items())
    elif isinstance(value, list | tuple | set | frozenset):
        yield from ((f"[{position}]", item) for position, item in enumerate(value))
    elif isinstance(value, types.FunctionType):
        cells = zip(value.__code__.co_freevars, value.__closure__ or (), strict=True)
        yield from ((f"'s variable {name!r}", cell.cell_contents) for name, cell in cells if cell != types.CellType())
        used = (name for name in globals_read(value.__code__) if name in value.__globals__)
        yield from ((f"'s variable {name!r}", value.__globals__[name]) for name in used)
    elif not type(value).__module__.startswith(("tutela.instance", "tutela.actors")):
        yield from ((f".{name}", item) for name, item in getattr(value, "__dict__", {}).items())
