"""Sends an enum by value.

cloudpickle rebuilds one from the names and values of its members. That loses aliases, and whatever `__new__` or
`__init__` gave to a member.
"""

from __future__ import annotations

import enum
import weakref
from collections.abc import Callable
from typing import Any

from tutela.core.ids import new_id
from tutela.process.pickling.reducers import allocate

_ids: weakref.WeakKeyDictionary[type, str] = weakref.WeakKeyDictionary()
_by_id: weakref.WeakValueDictionary[str, type] = weakref.WeakValueDictionary()


def reduce_enum(kind: Any, reduced: tuple[Any, ...]) -> tuple[Any, ...]:
    """Return a reduction that keeps the members whole. `reduced` is cloudpickle's, which has the class's attributes."""
    identity = _ids.setdefault(kind, new_id())
    _by_id[identity] = kind
    members = kind.__members__
    shape = [(name, vars(member)["_value_"], _data_of(member)) for name, member in members.items()]
    attributes, slots = reduced[2]
    attributes = {name: value for name, value in attributes.items() if name not in members}
    state = reduced[5], (attributes, slots), {name: vars(member) for name, member in members.items()}
    names = {"__module__": kind.__module__, "__qualname__": kind.__qualname__}
    return _skeleton, (identity, type(kind), kind.__name__, kind.__bases__, names, shape), state, None, None, _fill


def _data_of(member: Any) -> tuple[Any, ...]:
    """Return the arguments that allocate the built-in part of a member, such as its `int` or `str`."""
    native: Any = next(base for base in type(member).__mro__ if _has_native_new(base))
    if native is object:
        return ()
    return tuple(native.__getnewargs__(member) if hasattr(native, "__getnewargs__") else native.__reduce__(member)[1])


def _has_native_new(kind: Any) -> bool:
    return isinstance(vars(kind).get("__new__"), type(len))


def _skeleton(
    identity: str, metaclass: Any, name: str, bases: tuple[type, ...], names: dict[str, str], shape: list[Any]
) -> type:
    """Make the class and its members without running the user's constructors, or return the one made before."""
    if (known := _by_id.get(identity)) is not None:
        return known
    remaining = iter(shape)

    def new_member(kind: type, *_: object) -> object:
        _name, value, data = next(remaining)
        member = allocate(kind, *data)
        vars(member)["_value_"] = value
        return member

    body = metaclass.__prepare__(name, bases)
    temporary = {"__new__": new_member, "__init__": lambda *_: None, "__setattr__": object.__setattr__}
    for key, item in {**names, **temporary}.items():
        body[key] = item
    for key, value, _ in shape:
        body[key] = enum.member(value)
    kind: type = metaclass.__new__(metaclass, name, bases, body)
    for key in ("__init__", "__setattr__", "__new_member__"):
        if key in vars(kind):
            delattr(kind, key)
    _ids[kind], _by_id[identity] = identity, kind
    return kind


def _fill(kind: Any, state: tuple[Callable[[type, Any], object], Any, dict[str, dict[str, Any]]]) -> None:
    set_class_state, class_state, members = state
    set_class_state(kind, class_state)
    for name, attributes in members.items():
        vars(kind.__members__[name]).update(attributes)
