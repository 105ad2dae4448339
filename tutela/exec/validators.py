"""Validators built from annotations.

Built-in types go straight to pydantic-core, with the schema that pydantic would give them. A program that uses only
those never imports the rest of pydantic, which would nearly double the time to its first result.
"""

from __future__ import annotations

import types
from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING, Any, NotRequired, TypeAlias, Union, get_args, get_origin

from pydantic_core import SchemaValidator, core_schema
from typing_extensions import TypeAliasType, TypedDict

from tutela.core.schemas import TypeSchema
from tutela.core.typed_values import schema_of

if TYPE_CHECKING:
    from pydantic import ConfigDict, TypeAdapter

Validator: TypeAlias = Callable[..., Any]

_CONFIG: ConfigDict = {"arbitrary_types_allowed": True}
_LEAVES: Mapping[object, str] = {
    **{kind: kind.__name__ for kind in (bool, int, float, str, bytes)},
    types.NoneType: "none",
    Any: "any",
}


class _NotBuiltIn(Exception):
    """An annotation needs pydantic itself to build its schema."""


def for_value(hint: Any) -> Validator:
    """Return a validator for one value of type `hint`."""
    try:
        return SchemaValidator(_built_in(hint)).validate_python
    except _NotBuiltIn:
        # pydantic refuses a config for a bare dataclass or TypedDict, but their fields need it. An alias takes one.
        alias: Any = TypeAliasType
        return _validator_of(pydantic_adapter(alias("Value", hint), _CONFIG))


def for_fields(title: str, hints: Mapping[str, Any], optional: Collection[str]) -> Validator:
    """Return a validator for a dict with the given fields, of which the `optional` ones may be absent."""
    try:
        fields = {
            name: core_schema.typed_dict_field(_built_in(hint), required=name not in optional)
            for name, hint in hints.items()
        }
    except _NotBuiltIn:
        return _validator_of(fields_adapter(title, hints, optional))
    return SchemaValidator(core_schema.typed_dict_schema(fields)).validate_python


def for_received(hint: Any) -> TypeSchema | None:
    """Return the schema with which plain data becomes a `hint` again, or None if plain validation does that."""
    try:
        _built_in(hint)
    except _NotBuiltIn:
        return schema_of(hint)[0]
    return None


def for_received_fields(title: str, hints: Mapping[str, Any], optional: Collection[str]) -> TypeSchema | None:
    """Return the same as `for_received`, for a dict with the given fields."""
    try:
        for hint in hints.values():
            _built_in(hint)
    except _NotBuiltIn:
        adapter = fields_adapter(title, hints, optional)
        validate = _validator_of(adapter)
        return TypeSchema(adapter.core_schema, validate)
    return None


def fields_adapter(title: str, hints: Mapping[str, Any], optional: Collection[str]) -> TypeAdapter[Any]:
    """Return pydantic's adapter for a dict with the given fields, which can also give a JSON Schema."""
    fields = {name: NotRequired[hint] if name in optional else hint for name, hint in hints.items()}
    shape = TypedDict(title, fields)  # type: ignore[misc]
    shape.__pydantic_config__ = _CONFIG  # type: ignore[attr-defined]
    return pydantic_adapter(shape)


def pydantic_adapter(hint: Any, config: ConfigDict | None = None) -> TypeAdapter[Any]:
    """Return a `TypeAdapter`, importing pydantic at the first call."""
    from pydantic import TypeAdapter

    return TypeAdapter(hint, config=config)


def options_of(hint: Any) -> tuple[Any, ...]:
    """Return the members of a union, or any other annotation as the only member."""
    return get_args(hint) if get_origin(hint) in (Union, types.UnionType) else (hint,)


def _validator_of(adapter: TypeAdapter[Any]) -> Validator:
    """Return an adapter's validator. If pydantic has put off an error for an unknown name, raise it now."""
    if not adapter.pydantic_complete:
        adapter.rebuild(raise_errors=True)
    return adapter.validator.validate_python


def _built_in(hint: Any) -> Any:
    """Return the core schema of an annotation made only of built-in types, or raise `_NotBuiltIn`."""
    kind, parts = get_origin(hint) or hint, get_args(hint)
    if isinstance(hint, type) and hint in _LEAVES:
        return {"type": _LEAVES[hint]}
    if kind is list and len(parts) in (0, 1):
        return core_schema.list_schema(*map(_built_in, parts or [Any]))
    if kind is dict and len(parts) in (0, 2):
        return core_schema.dict_schema(*map(_built_in, parts or [Any, Any]))
    if len(options := options_of(hint)) == 2 and options[1] is types.NoneType:
        return core_schema.nullable_schema(_built_in(options[0]))
    raise _NotBuiltIn
