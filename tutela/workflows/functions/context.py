"""`WorkflowContext`, through which a workflow function asks for its steps."""

from __future__ import annotations

import asyncio
import contextvars
import inspect
import math
from collections import deque
from collections.abc import Awaitable, Callable, Mapping
from typing import Any, NoReturn, TypeVar, Unpack, overload

from tutela.core import checks
from tutela.core.checks import Duration
from tutela.core.codec import CodecError
from tutela.core.errors import (
    ConfigurationError,
    InvalidInputError,
    InvalidOutputError,
    Timeout,
    TutelaError,
    WorkerCrashedError,
)
from tutela.core.storable import check_restored
from tutela.core.typed_values import from_stored
from tutela.exec import hints
from tutela.exec import options as settings
from tutela.exec.context import Context
from tutela.exec.options import CallOptions
from tutela.exec.result import Result
from tutela.exec.targets import Action, Instruction, Params, Returning
from tutela.exec.worker.nested_client import sendable_action
from tutela.process.pickling import unsendable
from tutela.workflows.definitions.waits import Sleep
from tutela.workflows.functions import messages
from tutela.workflows.functions.execution import Execution
from tutela.workflows.functions.in_place import InPlaceCode, stored_as
from tutela.workflows.functions.messages import Event, StepKey
from tutela.workflows.functions.targets import StepCall, fingerprint

R = TypeVar("R")

current: contextvars.ContextVar[WorkflowContext | None] = contextvars.ContextVar("tutela.workflow", default=None)


def current_flow() -> WorkflowContext | None:
    """Return the context of the workflow function whose own code is running. Inside a step there is none."""
    return current.get()


class WorkflowContext:
    """What a workflow function takes as its first parameter. Each of its methods is a step, and is stored.

    After a crash or a long wait the function runs again from the top, and steps that have finished answer from the
    store. Only the function's own code, and the tasks that it starts, may use the context.

    Attributes:
        run_id: The id of the run.
    """

    def __init__(self, run_id: str, execution: Execution, shared_actions: Mapping[int, str]) -> None:
        self.run_id = run_id
        self._execution = execution
        self._shared_actions = shared_actions
        """By an action's identity, the global variable under which the host has it too."""
        self._patches: dict[str, bool] = {}
        self._unclaimed: dict[str, deque[Any]] = {}
        """By type, the data of signals that came to a `receive` just as it was cancelled."""
        self._receivers: dict[str, dict[StepKey, asyncio.Future[Event]]] = {}

    @overload
    async def run(
        self,
        target: Returning[R] | Instruction[R],
        params: Params = None,
        *,
        name: str | None = None,
        **options: Unpack[CallOptions],
    ) -> R: ...
    @overload
    async def run(
        self,
        target: Callable[..., Awaitable[Result[R]]] | Callable[..., Result[R]],
        params: Params = None,
        *,
        name: str | None = None,
        **options: Unpack[CallOptions],
    ) -> R: ...
    @overload
    async def run(
        self,
        target: Callable[..., Awaitable[R]],
        params: Params = None,
        *,
        name: str | None = None,
        **options: Unpack[CallOptions],
    ) -> R: ...
    @overload
    async def run(
        self,
        target: Callable[..., R],
        params: Params = None,
        *,
        name: str | None = None,
        **options: Unpack[CallOptions],
    ) -> R: ...
    @overload
    async def run(
        self, target: object, params: Params = None, *, name: str | None = None, **options: Unpack[CallOptions]
    ) -> Any: ...
    async def run(self, target: Any, params: Params = None, *, name: str | None = None, **options: Any) -> Any:
        """Run one step, and return its result. Cancelling the coroutine that awaits this cancels the step.

        Args:
            target: An action, a plain function, an `Instruction`, a `Chain`, a workflow, an agent, or a node such as
                `Human` or `Map`.
            params: The target's parameters. For a node or an agent they are the context that it sees.
            name: The step's name. The default is that of the target.
            **options: The options of `action`, for an action or a chain.

        Returns:
            The result as its annotated type, the same on the first run and on replay.

        Raises:
            TutelaError: The step failed with this error. It is rebuilt from its stored form, on the first run too.
            InvalidInputError: The params do not fit the target, or cannot be stored.
            ConfigurationError: The target or an option is wrong, or the context is used outside its function.
        """
        call = StepCall.of(target, params, options)
        name = call.default_name() if name is None else checks.identifier("a step's name", name)
        try:
            digest = call.fingerprint()
        except CodecError as error:
            raise InvalidInputError(f"the params of step {name!r} cannot be stored: {error.message}") from None

        def payload() -> object:
            sent = call.target
            if isinstance(sent, Action):
                sent = self._shared_actions.get(id(sent)) or sendable_action(sent)
            try:
                return self._execution.link.pack([sent, call.params, call.values, call.options])
            except CodecError as error:
                raise unsendable(InvalidInputError, f"step {name!r}", error) from None

        event = await self._step(name, messages.CALL, digest, payload)
        return event.output if event.was_suspended else call.restored(event.output)

    async def sleep(self, duration: Duration) -> None:
        """Wait for a time, by the instance's clock. The time goes on counting through a restart.

        Args:
            duration: How long to wait, in seconds or as a `timedelta`.

        Raises:
            ConfigurationError: The duration is negative, or longer than a thousand years.
        """
        seconds = Sleep(duration).duration
        await self._step("sleep", messages.SLEEP, b"sleep", lambda: seconds)

    async def receive(self, signal_type: str, timeout: Duration | None = None) -> Any:
        """Wait for a signal from `Run.send`. One that came early was kept, and each is used once.

        Args:
            signal_type: The type of signal to wait for. It is also the step's name.
            timeout: How long to wait. None means no limit.

        Returns:
            The signal's data.

        Raises:
            Timeout: No such signal came in time.
            ConfigurationError: An argument is not valid.
        """
        checks.identifier("the signal that flow.receive waits for", signal_type)
        seconds = math.inf if timeout is None else checks.seconds("timeout", timeout)
        execution = self._execution
        execution.check_caller()
        if unclaimed := self._unclaimed.get(signal_type):
            return unclaimed.popleft()
        future, receivers = execution.loop.create_future(), self._receivers.setdefault(signal_type, {})
        key = execution.ask(signal_type, messages.RECEIVE, b"receive", lambda: seconds, _settling(future))
        receivers[key] = future
        try:
            event: Event = await future
        finally:
            del receivers[key]
            execution.abandon(key, self._pass_on_signal)
        if event.error is not None:
            raise execution.error_of(key, event.error)
        if event.outcome == "timeout":
            message = f"run {self.run_id!r} got no {signal_type!r} signal within {seconds:g} seconds"
            raise execution.error_of(key, Timeout(message, {"signal": signal_type, "timeout": seconds}))
        return event.output

    @overload
    async def record(self, function: Callable[[], Awaitable[R]], name: str | None = None) -> R: ...
    @overload
    async def record(self, function: Callable[[], R], name: str | None = None) -> R: ...
    async def record(self, function: Callable[[], Any], name: str | None = None) -> Any:
        """Call a function in place and store its result, so that replay gets the same value.

        This suits `uuid4`, `datetime.now` or a closure. The function has the workflow's `timeout`. It is called again
        only if a crash comes before its result is stored.

        Args:
            function: A plain or async function of no arguments. Its result must be plain data, or of the type that its
                return annotation declares.
            name: The step's name. The default is the function's.

        Returns:
            The function's result.

        Raises:
            ActionError: The function raised an exception.
            InvalidOutputError: The result cannot be stored, or would come back as another type.
            ConfigurationError: `function` is not callable.
        """
        checks.function("what flow.record is given", function)
        inner = getattr(function, "func", function)
        own_name = getattr(inner, "__name__", type(inner).__name__)
        label = checks.identifier("a step's name", own_name if name is None else name)
        hint = _result_hint(function)
        convert, what = stored_as(hint, label), f"the result of step {label!r}"

        def store(value: Any) -> Any:
            data = convert(value)
            if hint is Any:
                check_restored(what, "value", value, data, "as the function's return annotation")
            return data

        limits = {"timeout": self._execution.timeout, "retries": math.inf, "backoff": 0, "retry_if": _was_cut_off}
        return await self._in_place(label, lambda _: function(), hint, store, limits)

    async def patched(self, name: str) -> bool:
        """Tell new runs from those that older code has taken past this point, so that both can go on.

        Args:
            name: A name for the change.

        Returns:
            True, unless this run had passed this point before the code had it. The answer for a name never changes.
        """
        step = checks.identifier("a patch's name", f"patch:{checks.identifier('a patch', name)}")
        self._execution.check_caller()
        if name not in self._patches:
            is_too_late = self._execution.is_replaying() and not self._execution.has_record(step)
            answer = not is_too_late and (await self._step(step, messages.PATCH, b"patch", lambda: None)).output
            self._patches.setdefault(name, answer)
        return self._patches[name]

    def __reduce__(self) -> NoReturn:
        raise TypeError("a step cannot use the workflow's context; have it return a value, or make it a workflow")

    def __repr__(self) -> str:
        return f"<WorkflowContext of run {self.run_id!r}>"

    async def _step(
        self, name: str, kind: str, digest: bytes, payload: Callable[[], object], code: InPlaceCode | None = None
    ) -> Event:
        execution = self._execution
        execution.check_caller()
        future = execution.loop.create_future()
        key = execution.ask(name, kind, digest, payload, _settling(future), code)
        try:
            event: Event = await future
        except asyncio.CancelledError:
            execution.abandon(key)
            raise
        if event.error is not None:
            raise execution.error_of(key, event.error)
        return event

    async def _in_place(
        self,
        name: str,
        function: Callable[[Context], Any],
        hint: Any,
        store: Callable[[Any], Any],
        options: Mapping[str, Any],
        identity: object = None,
    ) -> Any:
        checked, variables = settings.checked(options), contextvars.copy_context()
        variables.run(current.set, None)

        def payload() -> object:
            try:
                return self._execution.link.pack([checked])
            except CodecError as error:
                raise unsendable(ConfigurationError, f"the options of step {name!r}", error) from None

        code = InPlaceCode(function, store, variables)
        event = await self._step(name, messages.IN_PLACE, fingerprint(messages.IN_PLACE, identity), payload, code)
        return from_stored(event.output, hint, f"the stored result of step {name!r}", InvalidOutputError)

    def _pass_on_signal(self, event: Event) -> None:
        """Give a signal that a cancelled `receive` had already taken to the next `receive` of its type."""
        if event.error is None and event.outcome != "timeout":
            waiting = (future for future in self._receivers[event.name].values() if not future.done())
            if (future := next(waiting, None)) is not None:
                future.set_result(event)
            else:
                self._unclaimed.setdefault(event.name, deque()).append(event.output)


def key_of_call(flow: WorkflowContext) -> str:
    """Return text that is the same on replay, and that no other call of a workflow function has."""
    return flow._execution.key  # noqa: SLF001


async def run_in_place(
    flow: WorkflowContext,
    name: str,
    function: Callable[[Context], Any],
    *,
    returns: Any = Any,
    identity: object = None,
    **options: Unpack[CallOptions],
) -> Any:
    """Run a closure as a step, on the real event loop of the function's process. This is for Tutela's own layers.

    The step has the attempts, backoff, `retry_after` and events of an action. Only its result is stored.

    Args:
        flow: The context, as `current_flow` gives it.
        name: The step's name.
        function: A plain or async function of the attempt's `Context`. It sees the caller's context variables.
        returns: The type as which the result comes back.
        identity: Plain data that must be the same on replay, or the run is blocked. Only a digest of it is stored.
        **options: `timeout`, `deadline`, `retries`, `backoff` and `retry_if`, with the instance's defaults.
    """
    checks.identifier("a step's name", name)
    return await flow._in_place(name, function, returns, stored_as(returns, name), options, identity)  # noqa: SLF001


def _settling(future: asyncio.Future[Event]) -> Callable[[Event], None]:
    return lambda event: None if future.done() else future.set_result(event)


def _was_cut_off(error: TutelaError) -> bool:
    return isinstance(error, WorkerCrashedError)


def _result_hint(function: Callable[..., Any]) -> Any:
    """Return a function's return annotation, or `Any` if it has none that can be read."""
    if isinstance(function, type):
        return function
    try:
        return hints.Resolver(function, None).resolve(inspect.signature(function).return_annotation)
    except Exception:
        return Any
