"""Detects that a function or a class which was sent by value must be sent again.

Any thread may check a snapshot. `_lock` guards the table of the snapshots that cover each class.
"""

from __future__ import annotations

import dis
import enum
import functools
import logging
import pickle
import sys
import threading
import types
import weakref
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import cloudpickle

from tutela.core.log import log
from tutela.core.values import SCALARS

MAX_WATCHED_BYTES = 64 * 1024
"""The contents of a value are compared on every call, so a larger one would cost many times more than the call."""

Reducers: TypeAlias = Mapping[type, Any]

_UNSET = object()
_BY_IDENTITY = (type, types.FunctionType, types.ModuleType, enum.Enum)
_WITHOUT_STATE = (
    *_BY_IDENTITY,
    *(types.BuiltinFunctionType, types.GenericAlias, types.UnionType, types.MemberDescriptorType),
    *(property, classmethod, staticmethod, functools.cached_property, type(functools.cache(len)), range, complex),
    logging.Logger,
)
_PACKAGES_WITHOUT_STATE = frozenset(
    "_abc _contextvars annotationlib dataclasses datetime decimal fractions pathlib re tutela typing typing_extensions "  # noqa: SIM905
    "uuid zoneinfo".split()
)

_covering: weakref.WeakKeyDictionary[type, weakref.WeakSet[Snapshot]] = weakref.WeakKeyDictionary()
_lock = threading.RLock()
_warned: set[str] = set()


class Snapshot:
    """What some functions and classes read, as it was when they were pickled.

    Variables and class attributes are compared by identity, and the mutable values among them by their pickles.
    """

    def __init__(self, name: str, root: object, sent: Sequence[object], reducers: Reducers) -> None:
        """`root` is what was pickled, and `sent` holds the functions and classes in it that went by value."""
        self._stale = False
        self._reducers = reducers
        self._names: list[tuple[Mapping[str, Any], str, object]] = []
        self._cells: list[tuple[types.CellType, object]] = []
        self._namespaces: list[tuple[Mapping[str, Any], set[str]]] = []
        self._mutable: list[object] = []
        self._seen: set[int] = set()
        self._watch_contents(name, root)
        for each in sent:
            if isinstance(each, types.FunctionType):
                self._watch_function(each)
            elif isinstance(each, type):
                self._watch_namespace(each)
        self._contents = _fingerprint(self._mutable, reducers) if self._mutable else None
        for each in sent:
            if isinstance(each, type):
                self._cover(each)

    def changed(self) -> bool:
        """Return True if a variable has been rebound, or a value has changed inside. After that it stays True."""
        # Plain loops: this runs on every call, and a generator would cost more than the checks.
        for scope, name, value in self._names:
            if scope.get(name, _UNSET) is not value:
                self._stale = True
        for cell, value in self._cells:
            if _contents(cell) is not value:
                self._stale = True
        if self._namespaces:
            for scope, names in self._namespaces:
                if len(scope) != len(names):
                    added = set(scope) - names
                    self._stale |= not all(_is_internal(name, scope.get(name)) for name in added)
                    names.update(added)
        if self._mutable and not self._stale and _fingerprint(self._mutable, self._reducers) != self._contents:
            self._stale = True
        return self._stale

    def _cover(self, kind: type) -> None:
        """Check the other snapshots of a class, because a worker has one copy of it, which this one will overwrite.

        Otherwise a variable that was changed and then changed back would leave that copy out of date.
        """
        with _lock:
            covering = _covering.setdefault(kind, weakref.WeakSet())
            others = list(covering)
            covering.add(self)
        for other in others:
            if other is not self:
                other.changed()

    def _watch_function(self, function: types.FunctionType) -> None:
        scope, code = function.__globals__, function.__code__
        if scope.get("__name__") in sys.stdlib_module_names:
            if isinstance(registry := getattr(function, "registry", None), types.MappingProxyType):
                self._watch_contents(function.__name__, registry)  # This is a `singledispatch` function.
            return
        values = {name: scope.get(name, _UNSET) for name in globals_read(code)}
        self._names += [(scope, name, value) for name, value in values.items()]
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            values[name] = _contents(cell)
            self._cells.append((cell, values[name]))
        for name, value in values.items():
            self._watch_contents(name, value)
        for default in (*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()):
            if not type(default).__module__.startswith("pydantic"):
                self._watch_contents(f"a default of {function.__name__}", default)
        if not all(_is_internal(name, None) for name in vars(function)):
            self._watch_namespace(function)

    def _watch_namespace(self, owner: Any) -> None:
        scope = vars(owner)
        self._namespaces.append((scope, set(scope)))
        for name, value in list(scope.items()):
            if not _is_internal(name, value):
                self._names.append((scope, name, value))
                self._watch_contents(f"{owner.__name__}.{name}", value)

    def _watch_contents(self, name: str, value: object) -> None:
        if id(value) in self._seen:
            return
        self._seen.add(id(value))
        if isinstance(value, types.ModuleType) and value.__name__ in cloudpickle.list_registry_pickle_by_value():
            self._watch_namespace(value)
        if not _may_change(value):
            return
        try:
            _Fingerprint(self._reducers, MAX_WATCHED_BYTES).dump(value)
        except _TooLarge:
            if name not in _warned:
                _warned.add(name)
                log.warning(
                    "%r is copied to workers, and is too large to compare on each call, so they will not see a change "
                    "inside it. After a change, bind its name to a new object; or pass it as a parameter, or move it "
                    "to a module that workers can import",
                    name,
                )
        except Exception:
            pass  # It cannot be pickled, so it went by name.
        else:
            self._mutable.append(value)


class _TooLarge(Exception):
    """A value's pickle has passed the limit."""


class _Pieces(list[bytes]):
    """A file that keeps what is written to it, up to a limit."""

    room: float

    def write(self, data: Any) -> None:
        self.room -= memoryview(data).nbytes
        if self.room < 0:
            raise _TooLarge
        self.append(bytes(data))


class _Fingerprint(pickle.Pickler):
    """Pickles a value for comparison only. Functions and classes count by identity, as they are watched apart."""

    def __init__(self, reducers: Reducers, limit: float) -> None:
        self.pieces = _Pieces()
        self.pieces.room = limit
        self.dispatch_table = reducers
        super().__init__(self.pieces, protocol=5)

    def reducer_override(self, obj: Any) -> Any:
        if obj is not int and (isinstance(obj, _BY_IDENTITY) or type(obj).__module__.startswith("tutela.")):
            return int, (id(obj),)
        return NotImplemented


def _fingerprint(values: list[object], reducers: Reducers) -> list[bytes] | None:
    pickler = _Fingerprint(reducers, float("inf"))
    try:
        pickler.dump(values)
    except Exception:  # Sending it again will report what is wrong.
        return None
    return pickler.pieces


def _may_change(value: object) -> bool:
    kind = type(value)
    if kind in SCALARS or kind is object or isinstance(value, _WITHOUT_STATE):
        return False
    if isinstance(value, tuple | frozenset):
        return any(map(_may_change, value))
    return kind.__module__.partition(".")[0] not in _PACKAGES_WITHOUT_STATE


def _is_internal(name: str, value: object) -> bool:
    """Return True for an attribute that Python or a library keeps for itself, such as a cache."""
    reserved = name == "model_config" or (name.startswith("_") and name.endswith("_"))
    return reserved and not isinstance(value, types.FunctionType)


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
