"""An agent's state, and how a turn changes it. Each function returns a new state and leaves the old one alone."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from pydantic import BaseModel, RootModel

from tutela.core.checks import refuse
from tutela.core.errors import InvalidInputError, InvalidOutputError, TutelaError
from tutela.core.text import brief, listing, shorten, suggestion, summary
from tutela.core.validation import invalid
from tutela.core.values import detached, fields_of, is_model

_SCALARS = frozenset({type(None), bool, int, float, str, bytes})


class StateShape:
    """A pydantic model, or None for a plain dict."""

    def __init__(self, agent_name: str, model: type[BaseModel] | None) -> None:
        is_class = isinstance(model, type) and issubclass(model, BaseModel) and not issubclass(model, RootModel)
        if model is not None and not is_class:
            raise refuse(f"the state of agent {agent_name!r}", "a pydantic model class with fields, or None", model)
        self.model = model
        self._agent_name = agent_name

    def first(self, given: Any = None) -> Any:
        return self.replaced({} if given is None else given, InvalidInputError)

    def replaced(self, given: Any, failure: type[TutelaError] = InvalidOutputError) -> Any:
        return self._validated({}, _fields(self._own(given, failure)), failure)

    def restored(self, data: Any, failure: type[TutelaError]) -> Any:
        """From stored plain data, which even a strict model must convert."""
        if not isinstance(data, Mapping) and not is_model(data):
            raise failure(f"the state of agent {self._agent_name!r} must be a mapping, got {brief(data)}")
        return self._validated({}, _fields(data), failure, strict=False)

    def merged(self, state: Any, given: Any) -> Any:
        if given is None:
            return state
        return self._validated(state, self._own(given, InvalidOutputError), InvalidOutputError)

    def without(self, state: Any, keys: Sequence[Hashable]) -> Any:
        return self._validated(_delete(state, keys), {}, InvalidOutputError)

    def _own(self, given: Any, failure: type[TutelaError]) -> Any:
        if type(given) is not dict and not is_model(given):
            if not isinstance(given, Mapping):
                raise failure(
                    f"the state of agent {self._agent_name!r} takes a mapping, a model or None; got {brief(given)}"
                )
            given = dict(given)
        try:
            return detached(given)
        except Exception as error:
            raise failure(f"the state of agent {self._agent_name!r} cannot hold this: {summary(error)}") from None

    def _validated(self, base: Any, update: Any, failure: type[TutelaError], strict: bool | None = None) -> Any:
        try:
            fields = _merge(base, update)
            if self.model is None:
                return fields
            state = self.model.__pydantic_validator__.validate_python(fields, by_name=True, strict=strict)
        except Exception as error:
            refusal = invalid(failure, f"the state of agent {self._agent_name!r} would be invalid", error, "state")
            raise refusal from refusal.__cause__
        if undeclared := _undeclared(state, _set_fields(update) if is_model(update) else update):
            path, declared = undeclared
            shown = shorten(".".join(map(str, path)))
            hint = suggestion(path[-1], declared) or f"; it has {listing(declared)}"
            raise failure(
                f"the state of agent {self._agent_name!r} has no field {shown!r}{hint}",
                {"fields": {shown: "is not a field of the state"}},
            )
        return state


def _fields(value: Any) -> dict[Any, Any]:
    return value if type(value) is dict else fields_of(value) if is_model(value) else dict(value)


def _set_fields(model: BaseModel) -> dict[str, Any]:
    """The fields that were set. A default list or dict that was filled in place counts as set."""
    declared, given = model.__pydantic_fields__, model.__pydantic_fields_set__
    return {
        name: value
        for name, value in fields_of(model).items()
        if name in given
        or name not in declared
        or (
            (isinstance(value, list | dict | set) or is_model(value))
            and value != declared[name].get_default(call_default_factory=True, validated_data=model.__dict__)
        )
    }


def _merge(old: Any, update: Any) -> dict[Any, Any]:
    merged = fields_of(old) if is_model(old) else dict(old)
    for key, value in (_set_fields(update) if is_model(update) else update).items():
        if type(value) not in _SCALARS and (present := merged.get(key)) is not None:
            if is_model(value) and type(present) is type(value):
                value = value.model_validate(_merge(present, value), by_name=True)
            elif isinstance(value, Mapping) and (isinstance(present, Mapping) or is_model(present)):
                value = _merge(present, value)
        merged[key] = value
    return merged


def _delete(value: Any, keys: Sequence[Hashable]) -> Any:
    if not (isinstance(value, Mapping) or is_model(value)) or keys[0] not in (fields := dict(_fields(value))):
        return value
    if len(keys) == 1:
        del fields[keys[0]]
    else:
        fields[keys[0]] = _delete(fields[keys[0]], keys[1:])
    return fields


def _undeclared(kept: Any, given: Any) -> tuple[list[object], list[str]] | None:
    """The path of a key that validation dropped in silence, with the fields that would have been accepted there."""
    pairs: Any = ()
    if type(given) is dict and is_model(kept):
        declared = kept.__pydantic_fields__
        for key in given:
            if key not in declared and kept.__pydantic_extra__ is None and not _is_alias(declared, key):
                return [key], list(declared)
        pairs = [(key, kept.__dict__.get(key), item) for key, item in given.items() if type(item) not in _SCALARS]
    elif type(given) is dict and isinstance(kept, dict):
        pairs = [(key, kept.get(key), item) for key, item in given.items() if type(item) not in _SCALARS]
    elif type(given) is list and isinstance(kept, list | tuple) and not _SCALARS.issuperset(map(type, given)):
        pairs = zip(range(len(given)), kept, given, strict=False)
    for key, kept_item, given_item in pairs:
        if found := _undeclared(kept_item, given_item):
            return [key, *found[0]], found[1]
    return None


def _is_alias(declared: Mapping[str, Any], key: object) -> bool:
    return any(
        key in (field.alias, field.validation_alias, *getattr(field.validation_alias, "choices", ()))
        for field in declared.values()
    )
