"""Storing a value, and bringing it back as its annotated type."""

from __future__ import annotations

import contextlib
import functools
from typing import Any

from pydantic_core import SchemaSerializer, ValidationError
from typing_extensions import TypeAliasType

from tutela.core.errors import ConfigurationError, InvalidOutputError, StorageError, TutelaError
from tutela.core.schemas import TypeSchema
from tutela.core.secrets import revealed
from tutela.core.storable import check_restored, encode_for_store, plain, plain_field, serialized_whole
from tutela.core.text import shorten, summary
from tutela.core.validation import invalid
from tutela.core.values import SCALARS


def to_stored(value: Any, hint: Any, what: str, failure: type[TutelaError] = InvalidOutputError) -> Any:
    """Return the plain data from which `from_stored` brings a value back. The codec is sure to accept it.

    Args:
        value: A value of the type `hint`, as validation gave it.
        hint: Its resolved annotation. With `Any`, a model comes back as a mapping.
        what: What an error calls the value, such as "the result of step 'charge'".
        failure: The class of that error.

    Raises:
        TutelaError: The value cannot be stored, or would come back as another type. The class is `failure`.
    """
    if _needs_no_schema(value, hint):
        encode_for_store(what, data := plain(value), failure=failure)
        return data
    schema, serializer = schema_of(hint)
    data = plain_field(serialized_whole(value, value, schema, serializer) if schema.may_need_serializer else value)
    encode_for_store(what, data, failure=failure)
    restored = from_stored(data, hint, f"{what} cannot be stored, as it", failure)
    check_restored(what, "value", value, restored, "in the annotation", failure)
    return data


def from_stored(data: Any, hint: Any, what: str, failure: type[TutelaError] = StorageError) -> Any:
    """Return the value that `to_stored` was given. A field that the type does not have is left out.

    Raises:
        TutelaError: The data does not fit `hint`. The class is `failure`, and the message begins with `what`.
    """
    if _needs_no_schema(data, hint):
        return data
    schema = schema_of(hint)[0]
    try:
        return schema.restore(data, drop_unknown=True)
    except Exception as error:
        raise (refusal := invalid(failure, f"{what} does not fit its type", error)) from refusal.__cause__


def validate_received(schema: TypeSchema, data: Any) -> Any:
    """Validate data that may be the plain form of a value, as a step's output or a stored signal's data is.

    A strict type refuses its own plain form, so what fails is tried again laxly. That result counts only if the data
    is exactly its plain form: a mapping becomes a strict dataclass, but "1" never becomes a strict int.

    Raises:
        ValidationError: The data is not valid.
    """
    try:
        return schema.validate(schema.with_enums(data), by_name=True)
    except ValidationError as error:
        with contextlib.suppress(Exception):  # The first error says best what is wrong.
            restored = schema.restore(data)
            given, written = revealed(data), revealed(plain_field(restored))
            if type(given) is dict and all(problem["loc"] for problem in error.errors()):
                blamed = {problem["loc"][0] for problem in error.errors()}
                given = {schema.field_named(key): item for key, item in given.items() if key in blamed} or given
            if _agree(given, written):
                return restored
        raise


def _agree(given: Any, written: Any) -> bool:
    """Return True if the plain data that both have is of the same types."""
    if type(given) is dict and type(written) is dict:
        return all(_agree(given[key], written[key]) for key in given.keys() & written.keys())
    if type(given) in (list, tuple) and type(written) is type(given):
        return all(map(_agree, given, written))
    return type(given) is type(written) or type(plain_field(given)) is not type(given)


def _needs_no_schema(value: object, hint: Any) -> bool:
    """Return True in the cases that are worth not importing pydantic for."""
    return hint is Any or (type(value) in SCALARS and (hint is type(value) or hint is value is None))


def schema_of(hint: Any) -> tuple[TypeSchema, SchemaSerializer]:
    """Return the schema and the serializer of an annotation. Raises ConfigurationError if it has none."""
    try:
        return _cached_schema(hint, repr(hint))
    except TypeError:  # The annotation has a part that is not hashable.
        return _build_schema(hint)


@functools.lru_cache(maxsize=1024)
def _cached_schema(hint: Any, spelling: str) -> tuple[TypeSchema, SchemaSerializer]:
    """`spelling` keeps apart the unions that are equal, but try their members in another order."""
    return _build_schema(hint)


def _build_schema(hint: Any) -> tuple[TypeSchema, SchemaSerializer]:
    from pydantic import TypeAdapter

    alias: Any = TypeAliasType  # pydantic refuses a config for a bare model or dataclass. An alias takes one.
    try:
        adapter: TypeAdapter[Any] = TypeAdapter(alias("Value", hint), config={"arbitrary_types_allowed": True})
        return TypeSchema(adapter.core_schema, adapter.validator.validate_python), adapter.serializer
    except Exception as error:
        raise ConfigurationError(f"{shorten(repr(hint))} is not a schema: {shorten(summary(error), 400)}") from error
