"""The exceptions that Tutela raises, and their conversion to and from plain data."""

from __future__ import annotations

import builtins
import math
import numbers
from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import Any

import pykka
from pydantic_core import core_schema

from tutela.core.jsonable import jsonable


class TutelaError(Exception):
    """The base class of Tutela's errors. Every error is built in the same way.

    One that is raised inside an action reaches the caller with its own type and retry rule.

    Args:
        message: What went wrong.
        details: Facts about the failure, for programs to read.
        retry: Whether another attempt may help. None keeps the default of the class, unless `details` has
            `"retry": False`.
        retry_after: How long to wait before the next attempt, in place of the backoff.

    Attributes:
        message: What went wrong. `str(error)` gives the same text.
        details: A dict of facts about the failure. After an action has failed, "attempts" is the number of attempts.
        retry: Whether another attempt may help. By default it is True only for `ActionError`, `ActionTimeoutError` and
            `WorkerCrashedError`.
        retry_after: The seconds to wait before the next attempt, or None for the backoff. It is also in `details`.

    Raises:
        ConfigurationError: `retry_after` is not a duration of 0 or more.
    """

    retry = False
    retry_after: float | None = None

    def __init__(
        self,
        message: str = "",
        details: Mapping[str, Any] | None = None,
        *,
        retry: bool | None = None,
        retry_after: float | timedelta | None = None,
    ) -> None:
        super().__init__(message)
        self.message = str(message)
        self.details: dict[str, Any] = dict(details or {})
        if retry is not None:
            self.retry = retry
        elif self.details.get("retry") is False:
            self.retry = False
        if retry_after is not None:  # The details carry it to other processes, and into the store.
            if (seconds := seconds_to_wait(retry_after)) is None:
                raise ConfigurationError(
                    f"retry_after must be 0 or more seconds, or a timedelta; got {retry_after!r:.60}",
                    {"option": "retry_after"},
                )
            self.retry_after = self.details["retry_after"] = seconds
        elif (seconds := seconds_to_wait(self.details.get("retry_after"))) is not None:
            self.__dict__["retry_after"] = seconds  # A subclass may have a property of that name.

    @property
    def type(self) -> str:
        """The name of the error's class."""
        return self.__class__.__name__

    def to_dict(self) -> dict[str, Any]:
        """Return the error as data that `json.dumps` accepts.

        Returns:
            A dict with "type", "message" and "details". Details that JSON has no form for become text.
        """
        return {"type": self.type, "message": self.message, "details": jsonable(self.details)}

    def __str__(self) -> str:
        return self.message

    @classmethod
    def __get_pydantic_core_schema__(cls, *_: object) -> core_schema.CoreSchema:
        """Let pydantic validate the result of `to_dict` into an error.

        A run's context holds errors as plain data, and a parameter annotated with an error class must get an error.
        """

        def restored(value: object) -> object:
            return error_from_dict(value) if isinstance(value, Mapping) and "type" in value else value

        return core_schema.no_info_before_validator_function(restored, core_schema.is_instance_schema(cls))

    def __reduce__(self) -> tuple[Any, ...]:
        # Unpickling skips __init__, so that subclasses with arguments of their own still cross processes.
        return _without_init, (self.__class__, self.message), self.__dict__


def seconds_to_wait(value: object) -> float | None:
    """Return a `retry_after` in seconds, or None if it is not a duration of 0 or more."""
    if isinstance(value, timedelta):
        value = value.total_seconds()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value < 0 or math.isnan(value):
        return None
    return float(value)


def _without_init(kind: type[TutelaError], message: str) -> TutelaError:
    error = kind.__new__(kind)
    error.args = (message,)
    return error


class ConfigurationError(TutelaError):
    """A definition or an option is wrong, or a worker cannot load an action. The call is not retried."""


class InvalidInputError(TutelaError):
    """Input does not meet its schema, or cannot be sent or stored.

    After a failed validation, `details["fields"]` maps each bad field to the reason. The call is not retried.
    """


class InvalidOutputError(TutelaError):
    """Output does not meet its schema, or cannot be sent or stored.

    After a failed validation, `details["fields"]` maps each bad field to the reason. The call is not retried.
    """


class ActionError(TutelaError):
    """An action raised an exception.

    `__cause__` is the original exception, or a substitute with its name and message. `details["traceback"]` says where
    it was raised. The call is retried; to rule that out, raise `ActionError(message, retry=False)` from the action.
    """

    retry = True


class Snooze(TutelaError):
    """Raised by an action that wants to be run again later. It uses no attempt, and `on_error` does not run.

    Args:
        seconds: How long to wait.

    Raises:
        ConfigurationError: `seconds` is not a duration of 0 or more.
    """

    retry = True

    def __init__(self, seconds: float | timedelta) -> None:
        if seconds_to_wait(seconds) in (None, math.inf):
            raise ConfigurationError(f"Snooze takes a finite number of seconds, or a timedelta; got {seconds!r:.60}")
        super().__init__("the action asked to be run again later", retry_after=seconds)


class ActionTimeoutError(TutelaError, TimeoutError):
    """An action's time ran out. This is also a `TimeoutError`.

    The call is retried while its `retries` and `deadline` allow.
    """

    retry = True


class WorkerCrashedError(TutelaError):
    """The process of an action or of a process actor died, as from a segfault, `os._exit` or an outside kill.

    An action's call is retried.
    """

    retry = True


class MemoryLimitError(TutelaError):
    """An attempt's processes held more memory than its `memory_limit`. The call is not retried."""


class TaskCancelledError(TutelaError):
    """A task or a run was cancelled, or its owner ended."""


class ChainInterruptedError(TutelaError):
    """A chain's `interrupt_check` stopped it.

    Attributes:
        result: The dict that the chain had merged so far.
    """

    result: dict[str, Any]


class NotOwnerError(TutelaError):
    """An actor waited on or cancelled a task that another actor submitted."""


class NoRouteError(TutelaError):
    """No route of an agent matches a signal."""


class MailboxFullError(TutelaError):
    """The receiver has no room for another message."""


class DeadlockError(TutelaError):
    """A wait could never end, as when two actors ask each other and both block."""


class RestartLimitError(TutelaError):
    """A supervisor's children crashed more often than its restart budget allows."""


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
    """A run failed for a reason other than a step's error, such as passing `max_steps`."""


class DeadlineError(TutelaError, TimeoutError):
    """A run's deadline passed. This is also a `TimeoutError`."""


class SuspendedError(TutelaError):
    """A run that was started by `run` or `submit` needs an answer or a signal before it can go on.

    Attributes:
        run: The run's handle. It is None in another process, where `details["run_id"]` identifies the run.
        requests: The run's open approval requests.
    """

    run: Any = None
    requests: Sequence[Any] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        # A handle works only in the process that made it; `details["run_id"]` finds the run from another.
        rebuild, arguments, state = super().__reduce__()
        return rebuild, arguments, {name: value for name, value in state.items() if name != "run"}


class RequestClosedError(TutelaError):
    """An approval request already has another answer, or has expired."""


class RunEndedError(TutelaError):
    """Something was sent to a run that has ended."""


class RunBlockedError(TutelaError):
    """A stored run does not fit the definition that the instance has."""


class DefinitionWarning(UserWarning):
    """A workflow's definition is allowed, but is probably not what was meant. This is a warning, not an error."""


class ActorDeadError(TutelaError, pykka.ActorDeadError):
    """The actor, or its whole instance, has ended. This is also a `pykka.ActorDeadError`."""


class Timeout(TutelaError, pykka.Timeout, TimeoutError):
    """A wait ran out of time, and nothing was killed. This is also a `pykka.Timeout` and a `TimeoutError`."""


class WorkerTraceback(Exception):
    """The traceback of an exception in another process. It is set as a `__cause__`, so that Python prints it."""


def error_from_dict(data: Mapping[str, Any]) -> TutelaError:
    """Rebuild an error from the result of `to_dict`, as closely as plain data allows.

    The data may come from a store, so this imports nothing and calls no constructor that the data names.
    """
    name, message = str(data.get("type", "ActionError")), data.get("message", "")
    kind, details = _class_named(name), dict(data.get("details") or {})
    if kind is StorageError and "agent" in details and "id" in details:
        kind = UnreadableRecordError
    error = _without_init(kind, message)
    TutelaError.__init__(error, message, details)
    error.__cause__ = _cause_of(error)
    return error


def _class_named(name: str) -> type[TutelaError]:
    """Return Tutela's error class of that name, else the program's only one, else a new class with the name."""
    own = globals().get(name)
    if isinstance(own, type) and issubclass(own, TutelaError):
        return own
    found, to_search = set(), TutelaError.__subclasses__()
    while to_search:
        to_search += (kind := to_search.pop()).__subclasses__()
        if kind.__name__ == name and kind.__module__ != __name__:
            found.add(kind)
    if len(found) == 1 and _can_be_restored(kind := found.pop()):
        return kind
    return type(name, (TutelaError,), {"__module__": __name__})


def _can_be_restored(kind: type[TutelaError]) -> bool:
    """Return True if a message and details are enough to rebuild an error of this class.

    A class with its own `__new__`, `__str__` or `to_dict` may depend on values that were not stored.
    """
    has_own_new = any("__new__" in vars(base) for base in kind.__mro__ if base.__module__ != "builtins")
    return not has_own_new and (kind.__str__, kind.to_dict) == (TutelaError.__str__, TutelaError.to_dict)


def _cause_of(error: TutelaError) -> Exception | None:
    """Build a substitute for the exception that an action raised, if the details describe one.

    The substitute for a built-in exception is a subclass of it, so the same `except` clause catches it.
    """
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
