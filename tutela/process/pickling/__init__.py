"""How functions, classes and other objects travel between a host and its own workers.

Whatever can be imported travels by name. Anything else goes to the worker by value, with a token, and comes back as
the token alone, so the host gets its own class back and not a copy. Any thread may add to the tables below.
"""

from __future__ import annotations

import contextvars
import copyreg
import enum
import functools
import importlib
import io
import itertools
import operator
import pickle
import sys
import types
import weakref
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import cloudpickle

from tutela.core import fast_paths
from tutela.core.codec import CodecError, Refusal
from tutela.core.errors import ConfigurationError, TutelaError
from tutela.core.ids import new_id
from tutela.core.text import shorten, summary
from tutela.process import compat, random_state
from tutela.process.buffers import Data
from tutela.process.pickling import reducers
from tutela.process.pickling.enums import reduce_enum
from tutela.process.pickling.exceptions import reduce_exception
from tutela.process.pickling.locate import locate
from tutela.process.pickling.models import model_reducer
from tutela.process.pickling.naming import PickledByName as PickledByName
from tutela.process.pickling.naming import defining_module as defining_module
from tutela.process.pickling.naming import is_importable
from tutela.process.pickling.reducers import OTEL_SDK, REDUCERS, annotation_globals, code_with_source, tracer_reducers
from tutela.process.pickling.snapshot import Snapshot
from tutela.process.pickling.variables import homes_of, reduce_context_variable
from tutela.process.pickling.wire import Output, WireCodec

importing: list[str] = []
"""The modules that this worker is importing now. The host has already run them, so their side effects are skipped."""

_tokens: weakref.WeakKeyDictionary[Any, str] = weakref.WeakKeyDictionary()
_by_token: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()
_from_host: weakref.WeakSet[Any] = weakref.WeakSet()
_class_definitions: dict[type, _Copy] = {}
"""A snapshot refers to its class, so this table cannot be weak. It is emptied when it is full."""
_MAX_CLASS_DEFINITIONS = 1024
_versions: weakref.WeakKeyDictionary[Any, int] = weakref.WeakKeyDictionary()
"""In a worker: the number of the pickle from which each class was last loaded."""
_loads: dict[str, tuple[object, int]] = {}
_numbers = itertools.count(1)
_named_classes: set[type] = set()
"""A cache of the classes that go by name. Checking a class costs more than pickling a small model."""
_MAX_NAMED_CLASSES = 4096


class Definition(bytes):
    """The bytes from which a worker loads a function. Workers cache the function by `number`."""

    number: int
    captured: Snapshot


class _Copy(NamedTuple):
    """A callable or a class, pickled with all that it uses."""

    number: int
    code: bytes
    captured: Snapshot


class _Imported(NamedTuple):
    """Stands for a module's global in a pickle, and becomes that global when it is loaded."""

    module_name: str
    name: str

    def __reduce__(self) -> tuple[Any, ...]:
        return _named, tuple(self)


_DEFINITION_TYPES = (type, types.FunctionType, PickledByName, BaseException)


@functools.lru_cache(maxsize=1)
def _reducers(registered: int, has_tracers: bool) -> dict[type, Any]:
    """Return cloudpickle's dispatch table as a plain dict, because its ChainMap costs a microsecond for each object.

    The arguments are only the cache's key: the table is rebuilt when `copyreg` grows or the tracing SDK is imported.
    """
    return {
        **cloudpickle.Pickler.dispatch_table,
        **reducers.COPIERS,
        **dict.fromkeys(REDUCERS, _by_name_or_value),
        **tracer_reducers(),
        contextvars.ContextVar: _context_variable,
    }


@functools.lru_cache(maxsize=1024)
def _context_variable(variable: contextvars.ContextVar[Any]) -> tuple[Any, ...]:
    """Reduce a context variable by name if a module has it. The result is cached, because the search is slow."""
    home = home_of(variable)
    return reduce_context_variable(variable) if home is None else home.__reduce__()


def home_of(value: object) -> _Imported | None:
    """Return what stands for a value in a pickle if a module that a worker can import has it as a global."""
    return next(
        (_Imported(*home) for home in homes_of(value) if home[0] != "builtins" and is_importable(home[0])), None
    )


def _by_name_or_value(obj: Any) -> Any:
    return _name_of(obj) if _is_named(obj) else REDUCERS[type(obj)](obj)


def _name_of(obj: Any) -> Any:
    return getattr(obj, "__qualname__", None) or obj.__name__


def _is_named(obj: Any) -> bool:
    try:
        return is_importable(obj.__module__) and _named(obj.__module__, _name_of(obj)) is obj
    except AttributeError:
        return False


_FEW_INSTANCES = 16
"""Preparing a reducer for each class pays only in a pickle with more objects than this."""


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Pickles one value, with the tokens of all in it that goes by value.

    `classes` holds the class definitions that the same message has found to be current, so that each is checked once.
    With None, classes are written in full. With `imports`, a global that cannot be pickled goes by name if a module
    has it.
    """

    number = 0
    """Orders the pickles that hold something by value, so that a worker can tell which is newer."""
    _instances = 0

    def __init__(
        self, to_host: bool, classes: dict[type, _Copy] | None, imports: bool = False, output: Output | None = None
    ) -> None:
        self.dispatch_table = _reducers(len(copyreg.dispatch_table), OTEL_SDK in sys.modules)
        if output is None:
            self._file = io.BytesIO()
            super().__init__(self._file, protocol=5)
        else:
            super().__init__(output, protocol=5, buffer_callback=output.keeps_in_band)
        self._to_host = to_host
        self._classes = None if to_host else classes
        self._imports = imports
        self._instance_reducers: dict[type, Callable[[Any], Any] | None] = {}
        self._sent: list[tuple[str, Any, int]] = []
        self.by_value: list[Any] = []

    def write(self, value: object) -> None:
        self.dump((value, self._sent))  # Pickling the value fills the list, which then adds only references.

    def pickled(self, value: object) -> bytes:
        self.write(value)
        return self._file.getvalue()

    def reducer_override(self, obj: Any) -> Any:
        try:
            reduce = self._instance_reducers[type(obj)]
        except KeyError:
            if isinstance(obj, _DEFINITION_TYPES):
                return self._reduce_definition(obj)
            reduce = self._reducer_for(type(obj))
            self._instances += 1
            if self._instances > _FEW_INSTANCES:
                reduce = self._instance_reducers[type(obj)] = reduce or self._model_reducer(type(obj))
        return NotImplemented if reduce is None else reduce(obj)

    def _reducer_for(self, kind: type) -> Callable[[Any], Any] | None:
        """Return the reducer for a class's instances, or None to leave them to pickle."""
        if kind is types.CodeType:
            return code_with_source
        if kind.__module__ in random_state.MODULES and not self._to_host:
            is_variable = self._classes is None
            return lambda obj: random_state.reduce_generator(obj, is_variable=is_variable) or NotImplemented
        if kind.__module__ == "loguru._logger":
            return compat.reduce_loguru
        return None

    def _model_reducer(self, kind: type) -> Callable[[Any], Any] | None:
        is_message = self._to_host or self._classes is not None
        return model_reducer(kind) if is_message and fast_paths.enabled and kind not in self.dispatch_table else None

    def _reduce_definition(self, obj: Any) -> Any:
        if isinstance(obj, BaseException):
            return reduce_exception(obj)
        if obj in _named_classes and getattr(sys.modules.get(obj.__module__), obj.__qualname__, None) is obj:
            return NotImplemented
        if self._to_host and obj in _from_host:
            return _by_its_token, (_tokens[obj],)
        if self._classes is not None and obj in _class_definitions:
            return self._class_reference(obj, self._classes)
        if (by_name := _by_name(obj)) is not None:
            return by_name
        readable: Any = reducers.with_readable_annotations(obj) if isinstance(obj, types.FunctionType) else obj
        if readable is not obj and _is_named(obj):
            return NotImplemented
        reduced = super().reducer_override(readable)
        generic = getattr(obj, "__pydantic_generic_metadata__", None)
        if generic and generic["origin"] and (self._to_host or reduced is NotImplemented):
            # A class such as `Page[int]` exists only in a process that has evaluated that expression.
            return operator.getitem, (generic["origin"], generic["args"])
        if reduced is NotImplemented and not isinstance(obj, PickledByName):
            if isinstance(obj, type) and len(_named_classes) < _MAX_NAMED_CLASSES:
                _named_classes.add(obj)
            return reduced
        if isinstance(obj, types.FunctionType):
            reduced = reducers.reduce_dispatcher(obj) or self._with_globals(readable, reduced)
        elif isinstance(obj, type) and len(reduced) > 2:
            if self._classes is not None:  # A class is pickled once, not with each instance.
                return self._class_reference(obj, self._classes)
            if "__pydantic_parent_namespace__" in reduced[2][0]:  # It holds every local of the defining function.
                reduced[2][0]["__pydantic_parent_namespace__"] = None
            if isinstance(obj, enum.EnumType):
                reduced = reduce_enum(obj, reduced)
            elif "__slots__" in vars(obj) and not issubclass(obj, tuple):
                # Slots work only in the body of a class, and they decide how its instances pickle.
                reduced[1][3]["__slots__"] = vars(obj)["__slots__"]
        if not self._to_host:
            self.number = self.number or next(_numbers)
            self._sent.append((_token_of(obj), obj, self.number))
            self.by_value.append(obj)
        return reduced

    def _class_reference(self, kind: type, checked: dict[type, _Copy]) -> tuple[Any, ...]:
        if (definition := checked.get(kind)) is None:
            definition = _class_definitions.get(kind)
            if definition is None or definition.captured.changed():
                if len(_class_definitions) >= _MAX_CLASS_DEFINITIONS:
                    _class_definitions.clear()
                definition = _class_definitions[kind] = _in_full(kind.__name__, kind)
            checked[kind] = definition
        return _class_from, (_tokens[kind], definition.number, definition.code)

    def _with_globals(self, function: types.FunctionType, reduced: Any) -> Any:
        used = reduced[2][1]["__globals__"]
        if function.__annotations__:
            used.update(annotation_globals(function))
        if self._imports:
            for name, value in used.items():
                if not _picklable(value) and (home := home_of(value)) is not None:
                    used[name] = home
        return reduced


def _in_full(name: str, root: object) -> _Copy:
    """Pickle a callable or a class with all that it uses, and take a snapshot of that."""
    pickler = _Pickler(to_host=False, classes=None)
    try:
        code = pickler.pickled(root)
    except Exception:  # A script may use a module's client or logger, of which the worker can import its own.
        pickler = _Pickler(to_host=False, classes=None, imports=True)
        code = pickler.pickled(root)
    return _Copy(pickler.number, code, Snapshot(name, root, pickler.by_value, pickler.dispatch_table))


class _Pickling:
    """Pickles the values of messages in one direction."""

    def __init__(self, *, to_host: bool) -> None:
        self._to_host = to_host

    def dump(self, value: object, output: Output, shared: dict[Any, Any]) -> None:
        _Pickler(self._to_host, shared, output=output).write(value)

    def load(self, data: Data, buffers: Iterable[memoryview]) -> Any:
        return _unpickle(data, buffers)

    def refusal(self, value: object, error: Exception) -> Refusal:
        steps, culprit = locate(value, _picklable)
        reason = f"a value of type {type(culprit).__name__} cannot be sent ({shorten(summary(error))})"
        return Refusal(reason, reversed(steps))


TO_WORKER = WireCodec(_Pickling(to_host=False))
TO_HOST = WireCodec(_Pickling(to_host=True))


def define(name: str, function: Any) -> Definition:
    """Pickle an action's function for workers. Raise ConfigurationError, naming the variable, if that fails."""
    try:
        _, code, captured = _in_full(name, function)
    except Exception as error:
        steps, culprit = locate(function, _picklable)
        raise ConfigurationError(
            f"action {name!r} cannot be imported, so it is sent to workers by value, but {name}{''.join(steps)} is a "
            f"{type(culprit).__name__}, which cannot be sent ({shorten(summary(error))})",
            {"action": name},
        ) from None
    module_name = getattr(function, "__module__", None) or ""
    spec = getattr(sys.modules.get(module_name), "__spec__", None)
    if module_name not in _loads or _loads[module_name][0] is not spec:
        _loads[module_name] = spec, next(_numbers)
    definition = Definition(TO_WORKER.encode([name, module_name, _loads[module_name][1], code]))
    definition.number, definition.captured = next(_numbers), captured
    return definition


def load(module_name: str, load_number: int, code: bytes) -> Any:
    """In a worker: load the function that `define` pickled. A module that the host has reloaded is imported again."""
    if _loads.get(module_name, (None, load_number))[1] != load_number and module_name != "__main__":
        sys.modules.pop(module_name, None)
    _loads[module_name] = None, load_number
    importlib.invalidate_caches()
    importing.append(module_name)
    try:
        function = _unpickle(code)
    finally:
        importing.pop()
    if module_name == "__main__":  # This lets multiprocessing, inside the action, find the script's functions by name.
        used = getattr(function, "__globals__", {})
        vars(sys.modules["__main__"]).update({name: value for name, value in used.items() if name[:2] != "__"})
    return function


def _unpickle(data: Data, buffers: Iterable[memoryview] = ()) -> Any:
    value, sent = pickle.loads(data, buffers=buffers)
    for token, each, number in sent:
        _tokens[each], _by_token[token], _versions[each] = token, each, number
        _from_host.add(each)
    return value


def _token_of(obj: Any) -> str:
    token = _tokens.setdefault(obj, new_id())
    _by_token[token] = obj
    return token


def _by_its_token(token: str) -> Any:
    return _by_token[token]


def _class_from(token: str, number: int, code: bytes) -> Any:
    """Return a class that came by value. Loading a newer definition updates the same class object."""
    known = _by_token.get(token)
    return _unpickle(code) if known is None or _versions.get(known, 0) < number else known


def _named(module_name: str, name: str) -> Any:
    found: Any = importlib.import_module(module_name)
    for part in name.split("."):
        found = getattr(found, part)
    return found


def _wrapped_by(module_name: str, name: str) -> Any:
    return _named(module_name, name).__wrapped__


def _by_name(obj: Any) -> tuple[Any, ...] | None:
    """Reduce what pickle cannot find by name itself: a `PickledByName`, or the function that an action wraps."""
    module_name, name = (
        obj.__tutela_address__() if isinstance(obj, PickledByName) else (obj.__module__, obj.__qualname__)
    )
    if not is_importable(module_name) or isinstance(obj, type):
        return None
    try:
        found = _named(module_name, name)
    except AttributeError:
        return None
    if isinstance(found, PickledByName):
        if found is obj:
            return _named, (module_name, name)
        if getattr(found, "__wrapped__", None) is obj:
            return _wrapped_by, (module_name, name)
    return None


def _picklable(value: object) -> bool:
    try:
        _Pickler(to_host=False, classes=None).pickled(value)
    except Exception:
        return False
    return True


def unsendable(kind: type[TutelaError], what: str, error: CodecError) -> TutelaError:
    """Build an error of class `kind` which says that `what` cannot be sent, with the path of the value at fault."""
    path = error.details.get("path")
    details = {"path": path, "fields": {path: error.details["reason"]}} if path else {}
    return kind(f"{what} cannot be sent: {error.message}", details)
