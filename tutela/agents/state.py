"""An agent's state, and how a turn changes it. Each function returns a new state and leaves the old one alone."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Hashable, Mapping, Sequence
from itertools import compress
from operator import is_not
from typing import TYPE_CHECKING, Any

from tutela.agents.unknown_fields import CONSTANT_FACTORIES
from tutela.core.changes import are_unchanged, detached_like
from tutela.core.checks import bad_option
from tutela.core.errors import ConfigurationError, InvalidInputError, InvalidOutputError, TutelaError
from tutela.core.schemas import schema_of_class
from tutela.core.storable import serialized_fields, serialized_whole
from tutela.core.text import brief, listing, shorten, suggestion, summary
from tutela.core.validation import invalid
from tutela.core.values import SCALARS, aliases_of, are_scalars, detached, fields_of, is_model, is_model_class

if TYPE_CHECKING:
    from pydantic import BaseModel

_LONG = 32


class StateSchema:
    """Validates and merges the states of one agent, by its pydantic model, or as plain dicts if it has none."""

    def __init__(self, agent_name: str, model: type[BaseModel] | None) -> None:
        if model is not None and (not is_model_class(model) or model.__pydantic_root_model__):
            raise bad_option(f"the state of agent {agent_name!r}", "a pydantic model class with fields, or None", model)
        self.model = model
        self._agent_name = agent_name

    @functools.cached_property
    def _has_validators(self) -> bool:
        """Whether a validator could change a part that the next state shares with the committed one."""
        return self.model is not None and schema_of_class(self.model).may_change_input

    @functools.cached_property
    def _plain_fields(self) -> frozenset[str]:
        """The model's fields, if a state's own values are valid input for them as they are."""
        if self.model is None or self._has_validators or self.model.model_config.get("extra") == "allow":
            return frozenset()
        schema = schema_of_class(self.model)
        return frozenset(() if schema.serialized_fields or schema.has_crossed_aliases else schema.fields)

    @functools.cached_property
    def makes_defaults(self) -> bool:
        """Whether a field at any depth has a `default_factory` that may give another value each time."""
        if self.model is None:
            return False
        schema = schema_of_class(self.model)
        return any(node.get("default_factory") not in CONSTANT_FACTORIES for node in schema.walk(schema.root))

    def check_storable(self) -> None:
        """Raise ConfigurationError if the model has a field with which no state could ever be stored."""
        if self.model is not None and (field := schema_of_class(self.model).unstorable_field) is not None:
            raise ConfigurationError(
                f"the state of agent {self._agent_name!r} cannot be stored: its field {field[0]!r} is a "
                f"{field[1].__name__}; give that field a serializer and a validator, or keep a path or an id in it",
                {"field": field[0]},
            )

    def first(self, given: Any = None) -> Any:
        """Return a new agent's state: the given one, or the default."""
        return self.replaced({} if given is None else given, InvalidInputError)

    def replaced(self, given: Any, failure: type[TutelaError] = InvalidOutputError) -> Any:
        """Return a validated copy of a whole state. A bad one raises `failure`."""
        return self._validated({}, _fields(self._copied(given, failure)), failure)

    def restored(self, data: Any, failure: type[TutelaError]) -> Any:
        """Return the state for stored plain data, which may have fields that the model does not know."""
        if self.model is None:
            return self.migrated(data, failure)
        try:
            return schema_of_class(self.model).restore(data, drop_unknown=True)
        except Exception as error:
            raise (refusal := self._refusal(failure, error)) from refusal.__cause__

    def migrated(self, data: Any, failure: type[TutelaError]) -> Any:
        """Return the state for what `migrate` made of stored data. A field that the model lacks is refused."""
        if not isinstance(data, Mapping) and not is_model(data):
            raise failure(f"the state of agent {self._agent_name!r} must be a mapping, got {brief(data)}")
        return self._validated({}, _fields(data), failure, is_stored=True)

    def merged(self, state: Any, given: Any) -> Any:
        """Return `state` with an action's result deep-merged into it, and validated."""
        if given is None:
            return state
        # Scalars for declared fields need no copy, deep merge or search for stray keys. That saves a sixth of a turn.
        is_flat = self._plain_fields and type(given) is dict and are_scalars(map(type, given.values()))
        if is_flat and self._plain_fields.issuperset(fields := {**state.__dict__, **given}):
            try:
                if not are_scalars(map(type, fields.values())):
                    return self._validate_changes(state, fields)
                return state.__pydantic_validator__.validate_python(fields, by_name=True)
            except Exception as error:
                raise (refusal := self._refusal(InvalidOutputError, error)) from refusal.__cause__
        return self._validated(state, self._copied(given, InvalidOutputError, state), InvalidOutputError)

    def without(self, state: Any, keys: Sequence[Hashable]) -> Any:
        """Return `state` without the key at that path, and validated."""
        return self._validated(_delete(state, keys), {}, InvalidOutputError)

    def _copied(self, given: Any, failure: type[TutelaError], old: Any = None) -> Any:
        """Return a copy of a mapping or a model, so that its giver cannot change the state through it.

        The copy may share with the `old` state what is unchanged from it.
        """
        if type(given) is not dict and (not is_model(given) or given.__pydantic_root_model__):
            if not _has_keys(given):
                raise failure(f"the state of agent {self._agent_name!r} takes a mapping or a model; got {brief(given)}")
            given = _fields(given)
        try:
            return detached(given) if self._has_validators else detached_like(given, old)
        except Exception as error:
            raise failure(f"the state of agent {self._agent_name!r} cannot hold this: {summary(error)}") from None

    def _validated(self, base: Any, update: Any, failure: type[TutelaError], *, is_stored: bool = False) -> Any:
        try:
            if self._has_validators:  # A validator could change a nested model that the committed state shares.
                base = detached(base)
            fields = _merge(base, update, typed=self.model is not None)
            if self.model is None:
                return fields
            state = schema_of_class(self.model).restore(fields) if is_stored else self._validate_changes(base, fields)
        except Exception as error:
            raise (refusal := self._refusal(failure, error)) from refusal.__cause__
        if undeclared := _undeclared(state, _set_fields(update) if is_model(update) else update):
            path, declared = undeclared
            shown = shorten(".".join(map(str, path)))
            hint = suggestion(path[-1], declared) or f"; it has {listing(declared)}"
            raise failure(
                f"the state of agent {self._agent_name!r} has no field {shown!r}{hint}",
                {"fields": {shown: "is not a field of the state"}},
            )
        return state

    def _validate_changes(self, old: Any, fields: dict[str, Any]) -> Any:
        """Validate the next state's fields. A long list or dict that is still the old state's own is taken as it is."""
        assert self.model is not None
        kept = {
            name: value
            for name, value in (old.__dict__.items() if self._plain_fields and type(old) is self.model else ())
            if type(value) in (list, dict) and len(value) >= _LONG and fields.get(name) is value
        }
        if kept:
            with contextlib.suppress(Exception):  # The field may not be empty. Any real fault is found again below.
                state = _validate(self.model, {**fields, **{name: type(value)() for name, value in kept.items()}})
                state.__dict__.update(kept)
                return state
        return _validate(self.model, fields)

    def _refusal(self, failure: type[TutelaError], error: Exception) -> TutelaError:
        return invalid(failure, f"the state of agent {self._agent_name!r} would be invalid", error, "state")


def _validate(model: type[BaseModel], fields: dict[Any, Any]) -> Any:
    """Validate fields that are given by name or by alias. Where an alias is another field's name, the name wins."""
    schema = schema_of_class(model)
    if schema.has_crossed_aliases and fields.keys() <= schema.fields.keys():
        crossed = any(alias != name and alias in schema.fields for name, alias in _all_aliases(model))
        return schema.validate(fields, by_name=True, by_alias=False if crossed else None)
    return schema.validate(fields, by_name=True)


def _all_aliases(model: type[BaseModel]) -> list[tuple[str, str]]:
    return [(name, alias) for name, field in model.__pydantic_fields__.items() for alias in aliases_of(field)]


def _as_input(model: BaseModel) -> dict[str, Any]:
    """Return a model's fields in the form that validates to them again. A `Base64Bytes` is encoded, for example."""
    fields = fields_of(model)
    if schema_of_class(type(model)).serialized_fields:
        fields.update(serialized_fields(model, stored=False))
    return fields


def _root_as_input(model: Any) -> Any:
    """Return the same as `_as_input`, for a root model that holds a mapping."""
    schema = schema_of_class(type(model))
    if schema.is_serialized_whole:
        form = serialized_whole(model, model.root, schema, model.__pydantic_serializer__)
        return form if _has_keys(form) else model.root
    return model.root


def _fields(value: Any) -> dict[Any, Any]:
    """Return a new dict of what a mapping, a model or a dataclass holds."""
    if type(value) is dict:
        return value.copy()
    if is_model(value):
        return _fields(_root_as_input(value)) if value.__pydantic_root_model__ else _as_input(value)
    if isinstance(value, Mapping):
        return dict(value)
    return {field.name: getattr(value, field.name) for field in dataclasses.fields(value) if field.init}


def _has_keys(value: Any) -> bool:
    if is_model(value):
        return not value.__pydantic_root_model__ or _has_keys(value.root)
    return isinstance(value, Mapping)


def _by_name(model: BaseModel, given: Mapping[Any, Any]) -> Mapping[Any, Any]:
    """Replace aliases with field names, so that a new value replaces the old one and does not sit beside it."""
    declared = model.__pydantic_fields__
    if given.keys() <= declared.keys():
        return given
    names = {
        alias: name
        for name, field in declared.items()
        for alias in aliases_of(field)
        if alias not in declared and not _is_path(field.validation_alias, alias)
    }
    return {names.get(key, key): value for key, value in given.items()}


def _is_path(validation_alias: object, key: str) -> bool:
    from pydantic import AliasPath

    choices = getattr(validation_alias, "choices", [validation_alias])
    return any(isinstance(choice, AliasPath) and choice.path[0] == key for choice in choices)


def _set_fields(model: BaseModel) -> dict[str, Any]:
    """Return the fields that were set. A default list or dict that was filled in place counts as set."""
    declared, given = model.__pydantic_fields__, model.__pydantic_fields_set__
    return {
        name: value
        for name, value in _as_input(model).items()
        if name in given
        or name not in declared
        or (
            (isinstance(own := model.__dict__[name], list | dict | set) or is_model(own))
            and own != declared[name].get_default(call_default_factory=True, validated_data=model.__dict__)
        )
    }


def _merge(old: Any, update: Any, *, typed: bool) -> dict[Any, Any]:
    """Deep-merge into a new dict. If `typed`, dataclasses merge too, because validation then rebuilds them."""
    merged = _fields(old)
    if is_model(update):
        update = _fields(update) if update.__pydantic_root_model__ else _set_fields(update)
    elif not update.keys() <= merged.keys() and is_model(old):
        update = _by_name(old, update)
    for key, value in update.items():
        if type(value) not in SCALARS and (present := merged.get(key)) is not None:
            if is_model(value) and type(present) is type(value) and _has_keys(value) and _has_keys(present):
                value = _validate(type(value), _merge(present, value, typed=True))
            elif isinstance(value, Mapping) and (_has_keys(present) or (typed and _is_dataclass(present))):
                value = _merge(present, value, typed=typed)
        merged[key] = value
    return merged


def _is_dataclass(value: object) -> bool:
    return hasattr(type(value), "__dataclass_fields__")


def _delete(value: Any, keys: Sequence[Hashable]) -> Any:
    if not (_has_keys(value) or _is_dataclass(value)) or keys[0] not in (fields := _fields(value)):
        return value
    if len(keys) == 1:
        del fields[keys[0]]
    elif (inner := _delete(fields[keys[0]], keys[1:])) is fields[keys[0]]:
        return value
    else:
        fields[keys[0]] = inner
    return fields


def _undeclared(kept: Any, given: Any) -> tuple[list[object], list[str]] | None:
    """Return the path of a key that validation dropped in silence, and the fields that it accepts there."""
    pairs: Any = ()
    if type(given) in (list, dict) and len(given) >= _LONG and are_unchanged([kept], [given]):
        return None
    if type(given) is dict and is_model(kept) and not kept.__pydantic_root_model__:
        declared = kept.__pydantic_fields__
        if not given.keys() <= declared.keys():
            given = _by_name(kept, given)
            for key in given if kept.__pydantic_extra__ is None else ():
                if key not in declared and not any(key in aliases_of(field) for field in declared.values()):
                    return [key], list(declared)
        pairs = [(key, kept.__dict__.get(key), item) for key, item in given.items() if type(item) not in SCALARS]
    elif is_model(kept) and kept.__pydantic_root_model__:
        return _undeclared(kept.root, given)
    elif type(given) is dict and _is_dataclass(kept):
        declared = getattr(kept, "__pydantic_fields__", None)  # Only pydantic's dataclasses have aliases.
        names = [field.name for field in dataclasses.fields(kept)]
        aliases = [alias for field in (declared or {}).values() for alias in aliases_of(field)]
        for key in given:
            if key not in names and key not in aliases:
                return [key], names
        pairs = [(key, getattr(kept, key, None), item) for key, item in given.items()]
    elif type(given) is dict and isinstance(kept, dict):
        pairs = [(key, kept.get(key), item) for key, item in given.items() if type(item) not in SCALARS]
    elif type(given) in (list, tuple) and isinstance(kept, list | tuple) and not are_scalars(map(type, given)):
        pairs = compress(zip(range(len(given)), kept, given, strict=False), map(is_not, kept, given))
    for key, kept_item, given_item in pairs:
        if found := _undeclared(kept_item, given_item):
            return [key, *found[0]], found[1]
    return None
