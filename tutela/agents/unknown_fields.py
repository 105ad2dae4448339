"""The stored fields that a state's model does not declare, because code with a later model wrote them.

They are kept beside the fields of the object that they belong to, under a private key of its `__dict__`. So they follow
an item through copies, workers and a reordered list, and are written back with it. An object that has no `__dict__`,
such as a `TypedDict`, leaves them with the nearest one around it.
"""

from __future__ import annotations

import dataclasses
from collections import deque
from collections.abc import Mapping
from typing import Any

from tutela.core.errors import StorageError
from tutela.core.schemas import schema_of_class
from tutela.core.secrets import revealed
from tutela.core.storable import UNKNOWN, plain_field
from tutela.core.text import shorten
from tutela.core.values import SCALARS, aliases_of, is_model

CONSTANT_FACTORIES = (None, dataclasses.MISSING, list, dict, set, tuple, frozenset)


class Unknown:
    """The unknown fields of one object, and of the parts of it that cannot keep their own. It never changes."""

    def __init__(self, fields: dict[Any, Any], parts: dict[Any, Unknown], items: list[tuple[Any, Unknown]]) -> None:
        self._fields = fields
        self._parts = parts
        self._items = items
        """For a list: the plain form of an item, by which it is found again, and that item's unknown fields."""

    def add_to(self, data: Any) -> None:
        """Add the fields to the object's plain data."""
        if type(data) is dict:
            for key, part in self._parts.items():
                part.add_to(data.get(key))
            for key, value in self._fields.items():
                data.setdefault(key, value)
        elif type(data) in (list, tuple):
            waiting = list(self._items)
            for item in data:
                known = revealed(item)
                if (found := next((at for at, each in enumerate(waiting) if each[0] == known), None)) is not None:
                    waiting.pop(found)[1].add_to(item)

    def __deepcopy__(self, memo: object) -> Unknown:
        return self

    def __eq__(self, other: object) -> bool:
        return type(other) is Unknown and vars(self) == vars(other)

    def __repr__(self) -> str:
        return "<fields of a later model>"


def keep(state: Any, data: Any) -> bool:
    """Keep with a state whatever its stored data has beyond the model.

    Returns:
        Whether a `default_factory` made a value that the data lacks, and that may differ the next time.

    Raises:
        StorageError: The data has an unknown field and also lacks a known one, as after a rename.
    """
    search = _Search(schema_of_class(type(state)).has_typed_dicts)
    search.visit(state, data, ())
    if search.unknown and search.lacking:
        unknown, lacking = (shorten(".".join(map(str, path))) for path in (search.unknown, search.lacking))
        raise StorageError(
            f"the state's model has no field {unknown!r}, and the record lacks {lacking!r}; "
            "if a field was renamed, raise `version` and give `migrate`"
        )
    if search.unknown:  # This tells `carry_over` that there is something to look for.
        state.__dict__.setdefault(UNKNOWN, Unknown({}, {}, []))
    return search.used_factory


def carry_over(old: Any, new: Any) -> None:
    """Give the objects that a turn rebuilt the unknown fields of those that they replace."""
    if old is not new and UNKNOWN in getattr(old, "__dict__", ()):
        _carry_over(old, new)


def _carry_over(old: Any, new: Any) -> None:
    if old is new or type(old) is not type(new) or type(old) in SCALARS:
        return
    if isinstance(old, Mapping):
        for key in old.keys() & new.keys():
            _carry_over(old[key], new[key])
    elif isinstance(old, list | tuple | deque):
        # An item at the same position may be another one, so only an equal item counts as the same.
        for before, after in zip(old, new, strict=False):
            if before is not after and plain_field(before) == plain_field(after):
                _carry_over(before, after)
    elif (declared := _declared(old)) is not None:
        if UNKNOWN in getattr(old, "__dict__", ()):
            new.__dict__.setdefault(UNKNOWN, old.__dict__[UNKNOWN])
        for name in declared:
            _carry_over(getattr(old, name, None), getattr(new, name, None))


def _declared(value: object) -> Mapping[str, Any] | None:
    """Return the field definitions of a model or a dataclass."""
    declared: Mapping[str, Any] | None = getattr(type(value), "__pydantic_fields__", None)
    if declared is None and dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: field for field in dataclasses.fields(value)}
    return declared


class _Search:
    """One walk over a restored state beside its data. `unknown` and `lacking` are the first such paths."""

    def __init__(self, has_typed_dicts: bool) -> None:
        self.unknown: tuple[object, ...] = ()
        self.lacking: tuple[object, ...] = ()
        self.used_factory = False
        self._has_typed_dicts = has_typed_dicts

    def visit(self, value: Any, data: Any, path: tuple[object, ...]) -> Unknown | None:
        """Return the unknown fields that `value` cannot keep itself."""
        if type(data) in SCALARS:
            return None
        if is_model(value) and value.__pydantic_root_model__:
            return self.visit(value.root, data, path)
        if type(data) is dict and (declared := _declared(value)) is not None:
            found = self._record(value, declared, data, path)
            if found is None or not hasattr(value, "__dict__"):
                return found
            value.__dict__[UNKNOWN] = found
        elif type(data) is dict and isinstance(value, Mapping):
            return self._mapping(value, data, path)
        elif type(data) in (list, tuple) and isinstance(value, list | tuple | deque | set | frozenset):
            pairs = _members(value, data) if isinstance(value, set | frozenset) else zip(value, data, strict=False)
            items = [
                (revealed(plain_field(item)), found)
                for at, (item, stored) in enumerate(pairs)
                if (found := self.visit(item, stored, (*path, at))) is not None
            ]
            return Unknown({}, {}, items) if items else None
        return None

    def _record(
        self, value: Any, declared: Mapping[str, Any], data: dict[Any, Any], path: tuple[object, ...]
    ) -> Unknown | None:
        fields = {}
        if data.keys() != declared.keys():
            written = plain_field(value)
            if type(written) is not dict or (written.keys() == data.keys() and not written.keys() >= declared.keys()):
                return None  # A serializer wrote it in a form of its own.
            aliases = {name: aliases_of(field) for name, field in declared.items() if hasattr(field, "alias")}
            known = {*written, *(alias for each in aliases.values() for alias in each)}
            if fields := {key: item for key, item in data.items() if key not in known}:
                self.unknown = self.unknown or (*path, next(iter(fields)))
            for name in written:
                if name in declared and data.keys().isdisjoint([name, *aliases.get(name, ())]):
                    self.lacking = self.lacking or (*path, name)
                    self.used_factory |= declared[name].default_factory not in CONSTANT_FACTORIES
        parts = {
            name: found
            for name, item in data.items()
            if type(item) not in SCALARS
            and name in declared
            and (found := self.visit(getattr(value, name, None), item, (*path, name))) is not None
        }
        return Unknown(fields, parts, []) if fields or parts else None

    def _mapping(self, value: Mapping[Any, Any], data: dict[Any, Any], path: tuple[object, ...]) -> Unknown | None:
        fields, parts = {}, {}
        by_key = value if value.keys() <= data.keys() else {plain_field(key): item for key, item in value.items()}
        for key, item in data.items():
            if key in by_key:
                if (found := self.visit(by_key[key], item, (*path, key))) is not None:
                    parts[key] = found
            elif self._has_typed_dicts and len(value) < len(data):
                fields[key], self.unknown = item, self.unknown or (*path, key)
        return Unknown(fields, parts, []) if fields or parts else None


def _members(members: set[Any] | frozenset[Any], data: Any) -> list[tuple[Any, Any]]:
    """Pair the frozen models of a set with their data, by the fields that both have."""
    stored = [item for item in data if type(item) is dict]
    if not stored or all(
        stored[0].keys() == item.keys() == (_declared(next(iter(members))) or {}).keys() for item in stored
    ):
        return []
    forms = [(member, form) for member in members if type(form := revealed(plain_field(member))) is dict]
    return [
        (member, item)
        for member, form in forms
        for item in stored
        if all(form[key] == item[key] for key in form.keys() & item.keys())
    ]
