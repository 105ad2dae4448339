"""Turns annotations into hints that pydantic can check, without refusing what a type checker accepts."""

from __future__ import annotations

import collections
import datetime
import functools
import inspect
import re
import sys
import types
import typing
from collections import abc
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, NotRequired, Required, Union, get_args, get_origin

import typing_extensions
from pydantic_core import core_schema

from tutela.core.annotations import annotations_of
from tutela.exec import validators
from tutela.exec.context import Context
from tutela.exec.result import Result
from tutela.exec.subclasses import is_unchanged, with_subclasses

_OWN_NAMES = {"Context": Context, "Result": Result}
_CONCRETE = (list, tuple, set, frozenset, dict, collections.deque, collections.defaultdict, collections.OrderedDict)
_CHECKED_AS: dict[object, Any] = {
    **dict.fromkeys((abc.Iterable, abc.Collection, abc.Container, abc.Reversible), list),
    **dict.fromkeys((abc.Sequence, abc.MutableSequence, abc.Iterator, abc.Generator), list),
    abc.Set: frozenset,
    abc.MutableSet: set,
    abc.Mapping: dict,
    abc.MutableMapping: dict,
}
_FOR_CHECKERS_ONLY = (typing.IO, typing.TextIO, typing.BinaryIO, typing.Self)


class _UnknownType(type):
    """Lets an annotation subscript, call or look into a name that does not exist at run time."""

    def __getattr__(cls, name: str) -> Any:
        if name.startswith(("_", "model_")):
            raise AttributeError(name)
        return _OWN_NAMES.get(name, cls) if cls.__name__ == "tutela" else cls

    def __getitem__(cls, _: object) -> Any:
        return cls

    def __call__(cls, *args: object, **kwargs: object) -> Any:
        return cls


class Resolver:
    """Evaluates the annotations of one function or class, which may be text.

    Attributes:
        scope: The globals in which names are looked up.
        local_names: The variables of enclosing functions that the annotations use.
        missing: The names that were not found, as when they are imported only under `TYPE_CHECKING`.
    """

    def __init__(self, owner: Any, local_names: Mapping[str, Any] | None = None) -> None:
        while isinstance(owner := inspect.unwrap(owner), functools.partial):
            owner = owner.func
        module = sys.modules.get(getattr(owner, "__module__", None) or "")
        self.scope: dict[str, Any] = getattr(owner, "__globals__", None) or getattr(module, "__dict__", {})
        parameters = {each.__name__: each for each in getattr(owner, "__type_params__", ())}
        self.local_names = {**parameters, **(local_names or {})}
        self.missing: dict[str, Any] = {}

    def resolve(self, annotation: Any) -> Any:
        """Return the annotation as a type, or `Any` if only a type checker can evaluate it. Raise `SyntaxError`."""
        if annotation is inspect.Parameter.empty:
            return Any
        holder = types.SimpleNamespace(__annotations__={"hint": annotation})
        while True:
            names = {**self.missing, **self.local_names}
            try:
                return typing.get_type_hints(holder, self.scope, names, include_extras=True)["hint"]
            except NameError as error:
                if not error.name or error.name in names:
                    return Any
                self._look_for(error.name)
            except (AttributeError, TypeError):  # A class may be generic only in its stubs.
                generic = re.fullmatch(r"([\w.]+)\[.*\]", annotation) if isinstance(annotation, str) else None
                origin = self.resolve(generic[1]) if generic else Any
                return origin if isinstance(origin, type) else Any

    def _look_for(self, name: str) -> None:
        """Take a name from the innermost running function of the same module that has it, or note it as missing."""
        frame = inspect.currentframe()
        while frame is not None:
            if frame.f_globals is self.scope and name in frame.f_locals:
                self.local_names[name] = frame.f_locals[name]
                return
            frame = frame.f_back
        self.missing[name] = _OWN_NAMES.get(name) or _UnknownType(name, (), {})


def checkable(hint: Any, *, probe: bool, within: tuple[object, ...] = ()) -> Any:
    """Return a hint under which a value of the annotated type passes as it is.

    With `probe`, each part is tried on pydantic, and one that it cannot check is loosened. That is slow, so it is for a
    second try. `within` holds the aliases and typed dicts that enclose this hint.
    """
    origin, parts = get_origin(hint), get_args(hint)
    kind = origin or hint
    inner = functools.partial(checkable, probe=probe, within=within)
    if isinstance(kind, _UnknownType) or any(kind is each for each in _FOR_CHECKERS_ONLY):
        return Any
    if origin is Literal:
        return Any if any(isinstance(part, _UnknownType) for part in parts) else hint
    if origin in (Annotated, Required, NotRequired):
        first = inner(parts[0])
        return hint if first is parts[0] else origin[(first, *parts[1:]) if origin is Annotated else first]
    if origin in (Union, types.UnionType):
        options = tuple(map(inner, parts))
        return Any if Any in options else hint if options == parts else Union[options]  # noqa: UP007
    if hint is typing.LiteralString:
        return str
    if hint is datetime.date:
        return _wrapped(hint, _keep_datetime)
    if isinstance(kind, type) and kind in _CHECKED_AS:
        concrete = _CHECKED_AS[kind]
        items = tuple(map(inner, parts[: 2 if concrete is dict else 1]))
        return _wrapped(concrete[items] if items else concrete, functools.partial(_keep_collection, kind))
    if origin in _CONCRETE and parts:
        items = tuple(part if part is ... else inner(part) for part in parts)
        return hint if items == parts else origin[items]
    if origin is type and parts and (inner(parts[0]) is not parts[0] or typing_extensions.is_protocol(parts[0])):
        return type
    if typing_extensions.is_typeddict(hint):
        return _typed_dict(hint, probe, within)
    if type(hint).__name__ in ("TypeAliasType", "NewType", "TypeVar") and hint not in within:
        meaning = _meaning_of(hint)
        if (loosened := checkable(meaning, probe=probe, within=(*within, hint))) is not meaning:
            return loosened
    return _loosened(hint) if probe and not _can_check(hint) else hint


def _meaning_of(hint: Any) -> Any:
    """Return what an alias, a `NewType` or a bound type variable stands for."""
    try:
        return (
            getattr(hint, "__value__", None) or getattr(hint, "__supertype__", None) or getattr(hint, "__bound__", None)
        )
    except NameError:
        return typing.Self  # Like any other type that cannot be checked.


def _can_check(hint: Any) -> bool:
    try:
        validators.for_value(hint)
    except Exception:
        return False
    return True


def _loosened(hint: Any) -> Any:
    """Return a test of the class alone where that is possible, and otherwise `Any`."""
    kind = get_origin(hint) or hint
    if typing_extensions.is_typeddict(kind):
        return dict
    if not isinstance(kind, type) or typing_extensions.is_protocol(kind):
        return Any
    return _InstanceOf.of(kind)


class _InstanceOf:
    """Metadata that replaces a schema with an `isinstance` test."""

    def __init__(self, kind: type) -> None:
        self._kind = kind

    @classmethod
    def of(cls, kind: type) -> Any:
        return Annotated[Any, cls(kind)]

    def __get_pydantic_core_schema__(self, *_: object) -> Any:
        return core_schema.is_instance_schema(self._kind)


def _typed_dict(hint: Any, probe: bool, within: tuple[object, ...]) -> Any:
    """Rebuild a `TypedDict` so that pydantic takes it on any Python, and keeps the keys that a subtype adds."""
    if hint in within:
        return hint if not probe or _can_check(hint) else dict
    resolver, fields = Resolver(hint), {}
    for name, annotation in annotations_of(hint).items():
        field = resolver.resolve(annotation)
        needed = name in hint.__required_keys__
        while (marker := get_origin(field)) in (Required, NotRequired, typing_extensions.ReadOnly):
            needed, field = marker is Required or (needed and marker is not NotRequired), get_args(field)[0]
        field = checkable(field, probe=probe, within=(*within, hint))
        fields[name] = field if needed else NotRequired[field]
    rebuilt = typing_extensions.TypedDict(hint.__name__, fields)  # type: ignore[misc]
    own = getattr(hint, "__pydantic_config__", {})
    extra = "forbid" if getattr(hint, "__closed__", None) else "allow"
    rebuilt.__pydantic_config__ = {"arbitrary_types_allowed": True, "extra": extra, **own}  # type: ignore[attr-defined]
    rebuilt.__doc__, rebuilt.__module__ = hint.__doc__, hint.__module__
    return rebuilt


def _wrapped(hint: Any, validator: Callable[[Any, Callable[[Any], Any]], Any]) -> Any:
    from pydantic import WrapValidator

    return Annotated[hint, WrapValidator(validator)]


def _keep_datetime(value: object, check: Callable[[Any], Any]) -> object:
    return value if isinstance(value, datetime.datetime) else check(value)


def _keep_collection(kind: type, value: Any, check: Callable[[Any], Any]) -> object:
    """Validate a value for an abstract collection type, and keep its own type. Nothing lazy is consumed."""
    if not isinstance(value, kind):
        return iter(check(value)) if kind in (abc.Iterator, abc.Generator) else check(value)
    if _CHECKED_AS[kind] is dict:
        if not isinstance(value, dict | types.MappingProxyType | collections.ChainMap):
            return value
        checked = check(value)
        return checked if isinstance(value, dict) or not is_unchanged(dict(value), checked) else value
    if not isinstance(value, (*_CONCRETE, str)):
        return value
    items = list(value)
    checked = check(items)
    if is_unchanged(items, list(checked)) or (isinstance(checked, abc.Set) and checked == value):
        return value
    if isinstance(value, str):
        return check(value)  # Text is no collection of anything but text, so this refuses it.
    checked = with_subclasses(items, checked)
    return type(value)(checked) if type(value) in (tuple, set, frozenset) else checked
