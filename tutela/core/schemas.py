"""What a pydantic core schema says about storing its values, and the validation of plain data against it."""

from __future__ import annotations

import enum
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeAlias

from pydantic_core import ValidationError

from tutela.core.codec import PLAIN_TYPES
from tutela.core.secrets import revealed

Schema: TypeAlias = Mapping[str, Any]

_CHILDREN = (
    *("schema", "items_schema", "keys_schema", "values_schema", "extras_schema", "choices", "fields", "steps"),
    *("lax_schema", "strict_schema", "python_schema", "arguments_schema"),
)
_RECORDS = ("model-fields", "typed-dict", "dataclass-args")
_COLLECTIONS = (list, tuple, set, frozenset)
_SCALAR_KINDS = {"str": str, "int": int, "float": float, "bool": bool, "bytes": bytes, "none": type(None)}
_IMMUTABLE_KINDS = {
    *_SCALAR_KINDS,
    *("literal", "enum", "decimal", "uuid", "date", "time", "datetime", "timedelta", "nullable", "union", "default"),
}


class TypeSchema:
    """The core schema and the validator of one type. Any thread may use it."""

    def __init__(self, schema: Schema, validate: Callable[..., Any]) -> None:
        self.validate = validate
        self._definitions = {each["ref"]: each for each in schema.get("definitions", ())}
        self.root = self.resolved(schema)
        nodes = list(self.walk(self.root))
        self.has_enum_literals = any(isinstance(tag, enum.Enum) for node in nodes for tag in node.get("expected", ()))
        self.has_typed_dicts = any(node.get("type") == "typed-dict" for node in nodes)
        self.has_crossed_aliases = any(_has_crossed_aliases(node) for node in nodes if node.get("type") in _RECORDS)
        """Whether one field's alias is another's name, so that data by name must not be read by alias."""

    def resolved(self, schema: Schema) -> Schema:
        """Return the schema that a reference stands for."""
        while schema.get("type") in ("definitions", "definition-ref"):
            schema = schema["schema"] if "schema" in schema else self._definitions.get(schema["schema_ref"], {})
        return schema

    def walk(self, start: Schema, *, into_models: bool = True) -> Iterator[Schema]:
        """Yield a schema and each one inside it, once."""
        pending, seen = [start], set()
        while pending:
            if id(node := pending.pop()) in seen:
                continue
            seen.add(id(node))
            yield node
            if node.get("type") == "definition-ref":
                pending.append(self.resolved(node))
            elif into_models or node.get("type") != "model":
                pending += _children(node)

    @functools.cached_property
    def layers(self) -> list[Schema]:
        """For a class, the schemas from the outermost validator down to its fields, or to a root model's type."""
        layers = [self.root]
        while layers[-1].get("type") not in _RECORDS and "schema" in layers[-1]:
            layers.append(self.resolved(layers[-1]["schema"]))
        return layers

    @functools.cached_property
    def fields(self) -> dict[str, Schema]:
        """For a class, the schema of each field."""
        return _fields_of(self.layers[-1]) if self.layers[-1].get("type") in _RECORDS else {}

    @functools.cached_property
    def serialized_fields(self) -> tuple[str, ...]:
        """The fields whose values may be valid as input only after their serializer has run, as with `Json`."""
        return tuple(
            name for name, field in self.fields.items() if _needs_serializer(self.walk(field, into_models=False))
        )

    @functools.cached_property
    def is_serialized_whole(self) -> bool:
        """Whether the class may need a serializer that does not work field by field."""
        if any(map(_has_own_serializer, self.layers)):
            return True
        return not self.fields and _needs_serializer(self.walk(self.layers[-1], into_models=False))

    @functools.cached_property
    def may_need_serializer(self) -> bool:
        """Whether a part that is outside all models may need its serializer."""
        return _needs_serializer(self.walk(self.root, into_models=False))

    @functools.cached_property
    def may_change_input(self) -> bool:
        """Whether validation runs users' code that could see, and so change in place, a mutable part of its input."""
        return any(node.get("post_init") or self._sees_mutable(node) for node in self.walk(self.root))

    def _sees_mutable(self, node: Schema) -> bool:
        if not str(node.get("type")).startswith("function"):
            return bool(node.get("custom_init")) or node.get("revalidate_instances", "never") != "never"
        function = node["function"]["function"]
        if str(getattr(getattr(function, "func", function), "__module__", "")).startswith("pydantic."):
            return False
        if node["function"]["type"] != "no-info" or "schema" not in node:  # Its `info` has the other fields.
            return True
        inner = {str(each.get("type")) for each in self.walk(node["schema"])}
        return not all(kind in _IMMUTABLE_KINDS or kind.startswith("function") for kind in inner)

    def field_named(self, key: object) -> object:
        """Return the name of the field that has `key` as its name or as an alias, or else `key` itself."""
        if key in self.fields:
            return key
        return next((name for name, field in self.fields.items() if key in _aliases(field)), key)

    @functools.cached_property
    def unstorable_field(self) -> tuple[str, type] | None:
        """A field of which no value can be stored, with its class: an arbitrary type that has no serializer."""
        for name, field in self.fields.items():
            node = self.resolved(field["schema"])
            if node.get("type") == "default" and "serialization" not in node and node.get("default", ...) is not None:
                node = node["schema"]
            is_bare = node.get("type") == "is-instance" and "serialization" not in node
            if is_bare and type(node["cls"]) is type and not any(node["cls"] in kind.__mro__ for kind in PLAIN_TYPES):
                return name, node["cls"]
        return None

    def restore(self, data: Any, *, drop_unknown: bool = False) -> Any:
        """Validate plain data. Validation is lax, because even a strict type must convert that.

        With `drop_unknown`, a key that a class forbids is left out, if the data is not valid with it.
        """
        data = revealed(data)
        options = {"by_name": True, "by_alias": False if self.has_crossed_aliases else None, "strict": False}
        try:
            return self.validate(self.with_enums(data), **options)
        except ValidationError:
            if not drop_unknown:
                raise
        return self.validate(_Fitting(self, drop_unknown=True).fit(self.root, data), **options)

    def with_enums(self, data: Any) -> Any:
        """Return plain data with the members put back that a `Literal` of an enum asks for."""
        return _Fitting(self, drop_unknown=False).fit(self.root, data) if self.has_enum_literals else data


def schema_of_class(kind: type) -> TypeSchema:
    """Return the schema of a pydantic model class. It is kept on the class, so that both are freed together."""
    source: Any = kind
    known = kind.__dict__.get("__tutela_schema__")
    if known is None or known[0] is not source.__pydantic_validator__:  # `model_rebuild` makes a new validator.
        schema = dict(source.__pydantic_core_schema__)
        validator = source.__pydantic_validator__
        source.__tutela_schema__ = known = _Cached(validator, TypeSchema(schema, validator.validate_python))
    found: TypeSchema = known[1]
    return found


class _Cached(tuple[Any, TypeSchema]):
    """A validator and its schema. A class that is pickled by value for a worker leaves them behind."""

    def __new__(cls, validator: object, schema: TypeSchema) -> _Cached:
        return super().__new__(cls, (validator, schema))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()


class _Fitting:
    """One pass over plain data beside its schema. `misfits` counts what does not fit, to choose a union's member."""

    def __init__(self, whole: TypeSchema, *, drop_unknown: bool) -> None:
        self._whole = whole
        self._drop_unknown = drop_unknown
        self._misfits = 0

    def fit(self, schema: Schema, data: Any, *, forbids: bool = False) -> Any:
        schema = self._whole.resolved(schema)
        kind = schema.get("type")
        if "config" in schema:
            forbids = schema["config"].get("extra_fields_behavior") == "forbid"
        if kind == "literal":
            return self._literal(schema["expected"], data)
        if kind in ("union", "tagged-union"):
            return self._union(_children(schema), data, forbids)
        if kind in _RECORDS and type(data) is dict:
            return self._record(schema, data, forbids or schema.get("extra_behavior") == "forbid")
        if "values_schema" in schema and type(data) is dict:
            keys, values = schema.get("keys_schema", {}), schema["values_schema"]
            return {self.fit(keys, key): self.fit(values, item, forbids=forbids) for key, item in data.items()}
        if type(data) in _COLLECTIONS and (items := _item_schemas(schema)):
            last = len(items) - 1
            return type(data)(self.fit(items[min(at, last)], item, forbids=forbids) for at, item in enumerate(data))
        if kind == "json" or (kind == "nullable" and data is None):
            return data
        if kind == "chain":
            return functools.reduce(lambda fitted, step: self.fit(step, fitted), schema["steps"], data)
        for key in ("schema", "lax_schema", "python_schema", "arguments_schema"):
            if isinstance(schema.get(key), Mapping):
                return self.fit(schema[key], data, forbids=forbids)
        is_container = kind in _RECORDS or "items_schema" in schema or "values_schema" in schema
        if is_container or type(data) is not _SCALAR_KINDS.get(str(kind), type(data)):
            self._misfits += 100
        return data

    def _literal(self, expected: list[Any], data: Any) -> Any:
        if any(type(each) is type(data) and each == data for each in expected):
            return data
        for each in expected:
            if isinstance(each, enum.Enum) and type(each.value) is type(data) and each.value == data:
                return each
        self._misfits += 100
        return data

    def _union(self, choices: list[Schema], data: Any, forbids: bool) -> Any:
        before, results = self._misfits, []
        for choice in choices:
            self._misfits = 0
            fitted = self.fit(choice, data, forbids=forbids)
            results.append((self._misfits, fitted is not data, fitted))
        misfits, _, fitted = min(results, key=lambda result: result[:2])
        self._misfits = before + misfits
        return fitted

    def _record(self, schema: Schema, data: dict[Any, Any], forbids: bool) -> dict[Any, Any]:
        fields = _fields_of(schema)
        self._misfits += len(fields.keys() ^ data.keys())
        if not data.keys() <= fields.keys():
            fields = {**{alias: field for field in fields.values() for alias in _aliases(field)}, **fields}
        return {
            key: self.fit(fields[key]["schema"], item, forbids=forbids) if key in fields else item
            for key, item in data.items()
            if key in fields or not (forbids and self._drop_unknown)
        }


def _children(schema: Schema) -> list[Schema]:
    found: list[Any] = []
    for key in _CHILDREN:
        child = schema.get(key)
        if isinstance(child, Mapping):
            found += child.values() if key in ("choices", "fields") else [child]
        elif isinstance(child, list):
            found += [each[0] if isinstance(each, tuple) else each for each in child]
    return [each for each in found if isinstance(each, Mapping)]


def _item_schemas(schema: Schema) -> list[Schema]:
    """Return the schemas of a collection's items by position. The last one serves for the rest."""
    if schema.get("type") in ("arguments", "named-tuple"):
        return [each["schema"] for each in _children(schema)]
    items = schema.get("items_schema", [])
    return items if isinstance(items, list) else [items]


def _fields_of(record: Schema) -> dict[str, Schema]:
    fields = record["fields"]
    return fields if isinstance(fields, dict) else {field["name"]: field for field in fields}


def _aliases(field: Schema) -> list[str]:
    alias = field.get("validation_alias") or []
    if isinstance(alias, str):
        return [alias]
    return [path[0] for path in alias] if alias and isinstance(alias[0], list) else alias[:1]


def _has_crossed_aliases(record: Schema) -> bool:
    fields = _fields_of(record)
    return any(alias != name and alias in fields for name, field in fields.items() for alias in _aliases(field))


def _has_own_serializer(node: Schema) -> bool:
    """Return True for a serializer other than those of the types that pydantic takes as they are, such as `Path`."""
    if (serializer := node.get("serialization")) is None:
        return False
    function = serializer.get("function")
    if not str(getattr(function, "__module__", "")).startswith("pydantic."):
        return True
    is_encoder = getattr(function, "__qualname__", "").startswith(("Encoded", "ImportString"))
    return is_encoder or _has_own_serializer(serializer.get("schema") or {})


def _needs_serializer(nodes: Iterator[Schema]) -> bool:
    """A serializer matters only if a validator undoes it. Any other is for display, and is not used."""
    kinds, has_serializer = set(), False
    for node in nodes:
        kinds.add(str(node.get("type")))
        has_serializer = has_serializer or (node.get("type") != "model" and _has_own_serializer(node))
    return "json" in kinds or (has_serializer and any(kind.startswith("function") for kind in kinds))
