"""Every failure that Tutela raises."""

from __future__ import annotations

import builtins
from collections.abc import Mapping, Sequence
from typing import Any

import pykka
from pydantic_core import core_schema

from tutela.core.jsonable import jsonable


class TutelaError(Exception):
    """A failure with a `type`, a `message` and `details`. `retry` says whether another attempt may help."""

    retry = False

    def __init__(
        self, message: str = "", details: Mapping[str, Any] | None = None, *, retry: bool | None = None
    ) -> None:
        super().__init__(message)
        self.message = str(message)
        self.details: dict[str, Any] = dict(details or {})
        if retry is not None:
            self.retry = retry

    @property
    def type(self) -> str:
        return self.__class__.__name__

    def to_dict(self) -> dict[str, Any]:
        """The error as data that `json.dumps` accepts."""
        return {"type": self.type, "message": self.message, "details": jsonable(self.details)}

    def __str__(self) -> str:
        return self.message

    @classmethod
    def __get_pydantic_core_schema__(cls, *_: object) -> core_schema.CoreSchema:
        """A run's context holds an error as plain data. A parameter annotated with an error class gets an error."""

        def restored(value: object) -> object:
            return error_from_dict(value) if isinstance(value, Mapping) and "type" in value else value

        return core_schema.no_info_before_validator_function(restored, core_schema.is_instance_schema(cls))

    def __reduce__(self) -> tuple[Any, ...]:
        # Skips __init__, so that subclasses with arguments of their own still cross processes.
        return _blank, (self.__class__, self.message), self.__dict__


def _blank(kind: type[TutelaError], message: str) -> TutelaError:
    error = kind.__new__(kind)
    error.args = (message,)
    return error


class ConfigurationError(TutelaError):
    """A definition or an option is wrong."""


class InvalidInputError(TutelaError):
    """Input does not meet its schema, or cannot be sent."""


class InvalidOutputError(TutelaError):
    """Output does not meet its schema, or cannot be sent."""


class ActionError(TutelaError):
    """An action raised. Raise it yourself with `retry=False` to rule out another attempt."""

    retry = True


class ActionTimeoutError(TutelaError, TimeoutError):
    """An action's time ran out."""

    retry = True


class WorkerCrashedError(TutelaError):
    """The process that ran an action died."""

    retry = True


class MemoryLimitError(TutelaError):
    """A task's processes held more memory than its `memory_limit`."""


class TaskCancelledError(TutelaError):
    """A task was cancelled, or its owner ended."""


class ChainInterruptedError(TutelaError):
    """A chain's `interrupt_check` stopped it. `result` is what had been merged so far."""

    result: dict[str, Any]


class NotOwnerError(TutelaError):
    """An actor waited on or cancelled another actor's task."""


class NoRouteError(TutelaError):
    """No route of an agent matches a signal."""


class MailboxFullError(TutelaError):
    """The receiver has no room for another message."""


class DeadlockError(TutelaError):
    """A wait could never end."""


class RestartLimitError(TutelaError):
    """A supervisor's children crashed more often than its budget allows."""


class StorageError(TutelaError):
    """The store cannot be opened, read or written, or a record in it cannot be understood."""


class UnreadableRecordError(StorageError):
    """The stored record of one agent or run cannot be understood, so trying the store again will not help.

    `details` has the record's "agent" and "id". This class is internal: users catch `StorageError`.
    """


# Errors are stored, sent to other processes and traced by name, and this one's name there is that of its base class.
UnreadableRecordError.__name__ = StorageError.__name__


class TransitionError(TutelaError):
    """A state machine has no transition for an outcome."""


class WorkflowFailedError(TutelaError):
    """A run failed without any step's error to blame."""


class DeadlineError(TutelaError, TimeoutError):
    """A run's deadline passed."""


class SuspendedError(TutelaError):
    """A run needs an answer or a signal. `run` is its handle, and `requests` its open approval requests."""

    run: Any = None
    requests: Sequence[Any] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        # A handle works only in the process that made it; `details["run_id"]` finds the run from another.
        rebuild, arguments, state = super().__reduce__()
        return rebuild, arguments, {name: value for name, value in state.items() if name != "run"}


class RequestClosedError(TutelaError):
    """An approval request already has another answer, or has expired."""


class RunEndedError(TutelaError):
    """A run that has ended was sent something."""


class RunBlockedError(TutelaError):
    """A stored run does not fit the definition that the instance has."""


class DefinitionWarning(UserWarning):
    """A workflow is allowed, but probably not what was meant."""


class ActorDeadError(TutelaError, pykka.ActorDeadError):
    """The actor, or its whole instance, has ended."""


class Timeout(TutelaError, pykka.Timeout, TimeoutError):
    """A reply did not come in time."""


class WorkerTraceback(Exception):
    """Where an exception was raised, in another process."""


def error_from_dict(data: Mapping[str, Any]) -> TutelaError:
    """The reverse of `to_dict`, as near as plain data allows. It imports nothing and calls no class."""
    name, message = str(data.get("type", "ActionError")), data.get("message", "")
    kind, details = _class_named(name), dict(data.get("details") or {})
    if kind is StorageError and "agent" in details and "id" in details:
        kind = UnreadableRecordError
    error = _blank(kind, message)
    TutelaError.__init__(error, message, details)
    error.__cause__ = _cause_of(error)
    return error


def _class_named(name: str) -> type[TutelaError]:
    """Tutela's, else the only one of that name that the program has defined, else a stand-in."""
    own = globals().get(name)
    if isinstance(own, type) and issubclass(own, TutelaError):
        return own
    found, unseen = set(), TutelaError.__subclasses__()
    while unseen:
        unseen += (kind := unseen.pop()).__subclasses__()
        if kind.__name__ == name and kind.__module__ != __name__:
            found.add(kind)
    if len(found) == 1 and _needs_only_its_dict(kind := found.pop()):
        return kind
    return type(name, (TutelaError,), {"__module__": __name__})


def _needs_only_its_dict(kind: type[TutelaError]) -> bool:
    """One that describes itself in its own way may do so from attributes that were not kept."""
    has_own_new = any("__new__" in vars(base) for base in kind.__mro__ if base.__module__ != "builtins")
    return not has_own_new and (kind.__str__, kind.to_dict) == (TutelaError.__str__, TutelaError.to_dict)


def _cause_of(error: TutelaError) -> Exception | None:
    """A stand-in for what the action raised. If that was built in, the same `except` catches it."""
    name, where = error.details.get("exception"), error.details.get("traceback")
    if not (isinstance(name, str) and name.isidentifier() and isinstance(where, str)):
        return None
    base: Any = vars(builtins).get(name)
    if not (isinstance(base, type) and issubclass(base, Exception)) or issubclass(base, ExceptionGroup):
        base = Exception
    methods = {"__module__": "worker", "__init__": Exception.__init__, "__str__": Exception.__str__}
    cause: Exception = type(name, (base,), methods)(error.message.partition(f" raised {name}: ")[2])
    cause.__cause__ = WorkerTraceback(f"\n{where}")
    return cause
