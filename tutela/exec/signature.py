"""The input and output schemas that a function's signature defines."""

from __future__ import annotations

import contextlib
import functools
import inspect
import sys
import types
import typing
from collections.abc import Awaitable, Callable, Coroutine, Mapping
from typing import TYPE_CHECKING, Annotated, Any, Union, get_args, get_origin

from pydantic_core import ValidationError

from tutela.core.annotations import signature_of
from tutela.core.errors import ConfigurationError, InvalidInputError, InvalidOutputError, TutelaError
from tutela.core.jsonable import jsonable
from tutela.core.schemas import TypeSchema
from tutela.core.secrets import revealed
from tutela.core.text import listing, shorten, suggestion, summary
from tutela.core.typed_values import validate_received
from tutela.core.validation import invalid
from tutela.core.values import SCALARS, aliases_of, are_scalars
from tutela.exec import decorated, hints, long_lists, validators
from tutela.exec.context import Context
from tutela.exec.result import Result
from tutela.exec.subclasses import with_subclasses

if TYPE_CHECKING:
    from pydantic.fields import FieldInfo

_EMPTY = inspect.Parameter.empty
_KEYWORD_ONLY = inspect.Parameter.KEYWORD_ONLY


class Signature:
    """A function's parameters, with validators for its input and output that are built once.

    With `validated=False` it only lists the parameters, and `bind` must not be called.

    Attributes:
        names: The named parameters, other than the context.
        context_name: The parameter that is annotated `Context`, if there is one.
        takes_any: Whether the function has `**kwargs`.
        is_async: Whether the function is `async def`.
        declared: The signature as `inspect` gives it.
        resolver: What evaluated the annotations. It knows the names that they use and that were not found.
    """

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        *,
        validated: bool = True,
        local_names: Mapping[str, Any] | None = None,
    ) -> None:
        self._name = name
        self._function = function
        self.context_name: str | None = None
        self.names: list[str] = []
        self.takes_any = False
        self._defaults: dict[str, Any] = {}
        self._fields: dict[str, Any] = {}
        self._aliases: dict[str, list[str]] = {}
        self.field_defaults: dict[str, FieldInfo] = {}
        """The defaults that are written as `Field(...)`, which the function cannot apply itself."""
        self._extra_hint: Any = Any
        self._check_extras: Callable[..., Any] | None = None
        self._received: TypeSchema | None = None
        self._output: Any = Any
        self._stored_schemas: dict[int, tuple[Any, TypeSchema | None]] = {}
        """Each hint that stored data was restored to, with its schema, by id. Equal unions may differ in order."""
        self._check_output: Callable[..., Any] | None = None
        self._long_lists: dict[str, long_lists.Copier] = {}
        self._copy_output: long_lists.Copier | None = None
        signature = self.declared = self._read(function)
        self.resolver = hints.Resolver(function, local_names)
        parameters, self._may_be_supplied = decorated.parameters_of(function, signature)
        for parameter in parameters:
            self._add(parameter, self._resolve(parameter.annotation, required=validated))
        self._scalar_types = {
            name: hint for name, hint in self._fields.items() if type(hint) is type and hint in SCALARS
        }
        self._converts_input = any(hint is not Any for hint in (*self._fields.values(), self._extra_hint))
        self._known = frozenset(self.names).union(*self._aliases.values())
        if validated:
            self._output = _without_result(self._resolve(signature.return_annotation))
            self._build_validators()

    def bind(self, params: Mapping[str, Any], *, strict: bool) -> dict[str, Any]:
        """Return the validated arguments, or raise `InvalidInputError`.

        A parameter that the action does not take is refused if `strict` is true, and otherwise dropped. Params that are
        not `strict` come from a signal or a run, and may be the plain form of their types.
        """
        if (exact := self._scalar_types) and len(params) == len(self.names):
            for name, value in params.items():  # Scalars of exactly the declared types need no validator.
                if exact.get(name) is not type(value):
                    break
            else:
                return {**params}
        copies = self._long_lists and self._copy_long_lists(params)
        if copies:
            params = {**params, **{name: [] for name in copies}}
        extras = None
        if not self._known.issuperset(params):
            extras = {key: value for key, value in params.items() if key not in self._known}
            if strict and (not self.takes_any or self.context_name in extras):
                raise self._unknown(self.context_name if self.takes_any else next(iter(extras)))
        try:
            if strict or self._received is None:
                arguments: dict[str, Any] = self._check_input(params, by_name=True)
            else:
                arguments = validate_received(self._received, params)
            if extras and self.takes_any:
                named = {key: each for key, each in extras.items() if isinstance(key, str) and key != self.context_name}
                arguments |= named if self._check_extras is None else self._check_extras(named, by_name=True)
            if self._converts_input and not are_scalars(map(type, params.values())):
                self._restore_subclasses(params, arguments)
        except Exception as error:
            failure = invalid(
                InvalidInputError, f"action {self._name!r} got bad input{self._context_hint(params)}", error
            )
            raise failure from failure.__cause__
        return arguments | copies if copies else arguments

    def by_name(self, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> dict[str, Any]:
        """Return the arguments of a call as params, or raise `InvalidInputError`. The context takes no position."""
        declared = self.declared.parameters
        names = [name for name in self.names if name not in declared or declared[name].kind != _KEYWORD_ONLY]
        if len(args) > len(names):
            raise InvalidInputError(f"action {self._name!r} takes {len(names)} arguments by position, got {len(args)}")
        params = dict(zip(names, args, strict=False))
        if twice := [name for name in params if name in kwargs]:
            raise InvalidInputError(f"action {self._name!r} got {listing(twice)} both by position and by name")
        return {**params, **kwargs}

    def accept(self, output: Any) -> Any:
        """Return the validated output, or raise `InvalidOutputError`. In a `Result`, the value is validated."""
        if self._check_output is None or (type(output) is self._output and type(output) in SCALARS):
            return output
        if self._copy_output is not None and (copy := self._copy_output(output)) is not None:
            return copy
        try:
            if type(output) is Result:
                value = with_subclasses(output.value, self._check_output(output.value, by_name=True))
                return Result(value, *output.directives, outcome=output.outcome)
            return with_subclasses(output, self._check_output(output, by_name=True))
        except Exception as error:
            failure = invalid(InvalidOutputError, f"action {self._name!r} returned bad output", error, "result")
            raise failure from failure.__cause__

    def missing_input(self, error: TutelaError, arguments: Mapping[str, Any]) -> InvalidInputError | None:
        """Return the error for a parameter that neither the caller nor a decorator supplied, if that caused `error`."""
        if not self._may_be_supplied:
            return None
        names = [name for name in decorated.missing_arguments(self._function, error.__cause__) if name not in arguments]
        if not names:
            return None
        shown = "; ".join(f"{name}: Field required" for name in names)
        return InvalidInputError(
            f"action {self._name!r} got bad input{self._context_hint(arguments)}: {shown}",
            {"fields": dict.fromkeys(names, "Field required")},
        )

    def restored_params(self, stored: dict[str, Any]) -> dict[str, Any]:
        """Return stored params in a form that a `strict` bind takes: each as it is, or else as its type."""
        params: dict[str, Any] = {}
        for key, data in stored.items():
            params[key] = data
            name = key if self._received is None else self._received.field_named(key)
            if (hint := self._fields.get(str(name), self._extra_hint)) is not Any:
                params[key] = self._as_input(hint, data)
        return params

    def restored_output(self, stored: Any) -> Any:
        """Return a stored output as its declared type, or raise `InvalidOutputError`."""
        return self.accept(stored if self._output is Any else self._as_input(self._output, stored))

    def missing_defaults(self, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> dict[str, Any]:
        """Return the defaults that a plain call must add, so that the function gets no `Field` as a value."""
        given = self.declared.bind_partial(*args, **kwargs).arguments
        missing = {name: field for name, field in self.field_defaults.items() if name not in given}
        if required := [name for name, field in missing.items() if field.is_required()]:
            raise TypeError(f"{self._name}() needs a value for {listing(required)}")
        return {
            name: field.get_default(call_default_factory=True, validated_data=given) for name, field in missing.items()
        }

    def json_schema(self) -> dict[str, Any]:
        """Return the JSON Schema of the parameters, or raise `ConfigurationError` if they have none."""
        try:
            schema = validators.fields_adapter(self._name, self._fields, self._defaults).json_schema()
        except Exception as error:
            raise ConfigurationError(f"action {self._name!r} has no JSON Schema: {shorten(summary(error))}") from error
        for name, default in self._defaults.items():
            for key in schema["properties"].keys() & {name, *self._aliases[name]}:
                schema["properties"][key]["default"] = jsonable(default)
        return {**schema, "additionalProperties": self.takes_any}

    def _read(self, function: Callable[..., Any]) -> inspect.Signature:
        body = function if inspect.isroutine(function) or isinstance(function, functools.partial) else function.__call__  # type: ignore[operator]
        self.is_async = inspect.iscoroutinefunction(body)
        if inspect.isgeneratorfunction(body) or inspect.isasyncgenfunction(body):
            raise ConfigurationError(f"action {self._name!r} is a generator; it must return its result")
        try:
            return signature_of(function)
        except (TypeError, ValueError) as error:
            raise ConfigurationError(f"the signature of action {self._name!r} cannot be read: {error}") from None

    def _resolve(self, annotation: Any, *, required: bool = True) -> Any:
        try:
            return self.resolver.resolve(annotation)
        except Exception as error:
            if not required:
                return Any
            raise ConfigurationError(
                f"an annotation of action {self._name!r} is not a type ({summary(error)})"
            ) from None

    def _restore_subclasses(self, params: Mapping[str, Any], arguments: dict[str, Any]) -> None:
        for name, value in arguments.items():
            given = params.get(name)
            if given is None:
                given = next((params[alias] for alias in self._aliases.get(name, ()) if alias in params), None)
            if given is not value:
                arguments[name] = with_subclasses(given, value)

    def _add(self, parameter: inspect.Parameter, hint: Any) -> None:
        name, default = parameter.name, parameter.default
        if parameter.kind is parameter.POSITIONAL_ONLY:
            raise ConfigurationError(f"action {self._name!r} must take its parameter {name!r} by name")
        if parameter.kind is parameter.VAR_POSITIONAL:
            return
        if parameter.kind is parameter.VAR_KEYWORD:
            self.takes_any = True
            self._extra_hint = Any if getattr(get_origin(hint), "_name", None) == "Unpack" else hint
        elif any((get_origin(option) or option) is Context for option in validators.options_of(hint)):
            self.context_name = name
        else:
            self.names.append(name)
            fields = [each for each in (*getattr(hint, "__metadata__", ()), default) if _is_field(each)]
            self._aliases[name] = [alias for field in fields for alias in aliases_of(field)]
            if _is_field(default):
                self.field_defaults[name] = default
                self._fields[name] = Annotated[hint, default]
            elif default is _EMPTY:
                self._fields[name] = hint
            else:  # The function applies its own default, so the default is not sent to the worker.
                self._fields[name], self._defaults[name] = hint, default

    def _build_validators(self) -> None:
        try:
            try:
                self._build(probe=False)
            except Exception:
                self._build(probe=True)
        except Exception as error:
            problem = shorten(summary(error), 400)
            raise ConfigurationError(f"the annotations of action {self._name!r} are not a schema: {problem}") from error

    def _build(self, *, probe: bool) -> None:
        fields = {name: hints.checkable(hint, probe=probe) for name, hint in self._fields.items()}
        extra, output = (hints.checkable(hint, probe=probe) for hint in (self._extra_hint, self._output))
        optional = self._defaults.keys() | (self._may_be_supplied - self.field_defaults.keys())
        self._received = found = validators.for_received_fields(self._name, fields, optional)
        self._check_input = found.validate if found else validators.for_fields(self._name, fields, optional)
        self._check_extras = None if extra is Any else validators.for_value(types.GenericAlias(dict, (str, extra)))
        self._check_output = None if output is Any else validators.for_value(output)
        self._fields = fields
        if found is None:  # Otherwise the validator of another field might read the list.
            self._long_lists = {name: copy for name, hint in fields.items() if (copy := long_lists.copier_for(hint))}
        self._copy_output = long_lists.copier_for(output)

    def _copy_long_lists(self, params: Mapping[str, Any]) -> dict[str, Any]:
        copies = {name: copier(params.get(name)) for name, copier in self._long_lists.items()}
        return {name: copy for name, copy in copies.items() if copy is not None}

    def _context_hint(self, params: Mapping[str, Any]) -> str:
        """Return advice for the error message if a missing parameter looks like a context with no annotation."""
        for name in ("ctx", "context"):
            if self._fields.get(name) is Any and name not in params and name not in self._defaults:
                return f" (for the context, write `{name}: Context`)"
        return ""

    def _as_input(self, hint: Any, data: Any) -> Any:
        """Return plain data as valid input for `hint`. What cannot be made valid is left for validation to refuse."""
        with contextlib.suppress(Exception):
            if (known := self._stored_schemas.get(id(hint))) is None:
                known = self._stored_schemas[id(hint)] = hint, validators.for_received(hint)
            if (schema := known[1]) is None:
                return revealed(data)
            with contextlib.suppress(ValidationError):
                schema.validate(fitted := schema.with_enums(data), by_name=True)
                return fitted
            return validate_received(schema, data)
        return data

    def _unknown(self, name: object) -> InvalidInputError:
        shown = shorten(str(name), 60)
        hint = suggestion(name, self.names) or f"; it takes {listing(self.names)}"
        return InvalidInputError(
            f"action {self._name!r} takes no parameter {shown!r}{hint}", {"fields": {shown: "is not a parameter"}}
        )


def _is_field(value: object) -> bool:
    """Return True for a `pydantic.Field(...)`. This imports nothing: none can exist before pydantic is imported."""
    return isinstance(value, getattr(sys.modules.get("pydantic.fields"), "FieldInfo", ()))


def _without_result(hint: Any) -> Any:
    """Replace `Result[T]` or `Awaitable[T]` with `T` in a return annotation, because they promise the same value."""
    if get_origin(hint) in (Awaitable, Coroutine) and get_args(hint):  # The caller gets what the coroutine returns.
        hint = get_args(hint)[-1]
    options = [
        (get_args(option) or (Any,))[0] if (get_origin(option) or option) is Result else option
        for option in validators.options_of(hint)
    ]
    if (
        Any in options
        or Awaitable in options
        or Coroutine in options
        or typing.NoReturn in options
        or typing.Never in options
    ):
        return Any
    return options[0] if len(options) == 1 else Union[tuple(options)]  # noqa: UP007
