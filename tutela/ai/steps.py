"""The backend through which Pydantic AI's durable operations become steps of the current workflow function."""

from __future__ import annotations

import weakref
from collections import Counter
from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

from pydantic_ai.durable_exec import (
    BoundDurableOperation,
    DurableOperation,
    DurableOperationId,
    DynamicToolsetCallToolParams,
    JournalCallableOperationBackend,
    ModelCancelSuspendedResponseId,
    ModelCompactMessagesId,
    ModelCountTokensId,
    ModelRequestId,
    ModelRequestParams,
    RoleBasedOperationConfig,
    ToolsetCallToolParams,
    record_durable_unit,
)
from pydantic_ai.messages import AgentStreamEvent, PartDeltaEvent, PartStartEvent, TextPart, TextPartDelta

from tutela.ai import api_keys, failures
from tutela.core.errors import TutelaError
from tutela.exec.context import Context
from tutela.exec.options import CallOptions
from tutela.exec.streams import MAX_ITEM_BYTES
from tutela.workflows.functions.context import WorkflowContext, current_flow, run_in_place

P = TypeVar("P")
W = TypeVar("W")
T = TypeVar("T")

_MODEL_OPERATIONS = (ModelRequestId, ModelCompactMessagesId, ModelCountTokensId, ModelCancelSuspendedResponseId)
_MAX_ENTRY = MAX_ITEM_BYTES // 8
"""The characters in one entry of a stream. Each takes at most four bytes."""


class _Subject(NamedTuple):
    """What an operation's parameters say about its step."""

    identity: object
    """Plain data that must be the same on replay, so that a stored result is never given to another call."""
    model: object


_subject: ContextVar[_Subject] = ContextVar("tutela.ai.subject")
request_timeout: ContextVar[float | None] = ContextVar("tutela.ai.request_timeout", default=None)
"""An orchestrator's limit on each model request, for a `Durability` that has none."""
_attempt: ContextVar[Context | None] = ContextVar("tutela.ai.attempt", default=None)
"""The context of the model request's attempt that is running."""
_counts: weakref.WeakKeyDictionary[WorkflowContext, Counter[str]] = weakref.WeakKeyDictionary()


@contextmanager
def setting(variable: ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def next_number(flow: WorkflowContext, kind: str) -> int:
    """Count something in one execution of a function, from 1. Replay gives the same numbers."""
    counts = _counts.setdefault(flow, Counter())
    counts[kind] += 1
    return counts[kind]


class StepBackend(JournalCallableOperationBackend[CallOptions]):
    """Runs each operation in place. Only its result is stored, so a run holds each message once."""

    def __init__(
        self, agent_name: str, default_model_id: str | None, request_options: CallOptions, models: Iterable[object]
    ) -> None:
        config = RoleBasedOperationConfig[CallOptions](model=request_options, event={}, capability={}, tool={})
        super().__init__(agent_name=agent_name, default_model_id=default_model_id, config=config)
        self._agent_name = agent_name
        self._models = models

    def bind(self, operation: DurableOperation[P, W, T]) -> BoundDurableOperation[P, W, T]:
        return _Described(super().bind(operation))

    def execution_attempt(self) -> int:
        return 1 if (context := _attempt.get()) is None else context.attempt

    async def execute(
        self,
        *,
        operation_id: DurableOperationId,
        name: str,
        body: Callable[[], Awaitable[object]],
        cache_key: tuple[object, ...],
        config: CallOptions,
    ) -> object:
        if (flow := current_flow()) is None:
            return await body()
        identity, model = _subject.get()
        models = [model, *self._models]
        calls_model, has_run = isinstance(operation_id, _MODEL_OPERATIONS), False
        if isinstance(operation_id, ModelRequestId):
            # Each request has a name of its own, by which a stream's reader tells whose attempt an entry is from.
            name = f"{self._agent_name}:request:{next_number(flow, f'request of {self._agent_name}')}"
        if calls_model and "timeout" not in config and (timeout := request_timeout.get()) is not None:
            config = {**config, "timeout": timeout}

        async def attempt(context: Context) -> object:
            nonlocal has_run
            has_run = True
            _attempt.set(context if isinstance(operation_id, ModelRequestId) else None)
            try:
                result: Any = await body()
            except TutelaError:
                raise
            except Exception as raised:
                retry = calls_model and failures.is_transient(raised)
                error = failures.as_step_error(name, raised, api_keys.known_keys(models, raised), retry=retry)
            else:
                if calls_model:  # A response may list the errors of the models that were tried before.
                    result = api_keys.masked(result, api_keys.known_keys(models))
                if isinstance(operation_id, ModelRequestId) and not operation_id.streaming:
                    _write("".join(part["content"] for part in result["parts"] if part["part_kind"] == "text"))
                return result
            raise error  # Out here it has no `__context__`, which could quote a key.

        try:
            return await run_in_place(flow, name, attempt, identity=identity, **config)
        except TutelaError as error:
            if (original := failures.original_of(error)) is None:
                raise
            raise original from error
        finally:
            record_durable_unit(executed=has_run)


class _Described(BoundDurableOperation[P, W, T]):
    """Tells `StepBackend.execute` what it needs of an operation's parameters, which Pydantic AI does not give it."""

    def __init__(self, bound: BoundDurableOperation[P, W, T]) -> None:
        self._bound = bound

    @property
    def operation(self) -> DurableOperation[P, W, T]:
        return self._bound.operation

    async def __call__(self, params: P, *, config: object | None = None) -> T:
        with setting(_subject, _subject_of(params)):
            return await self._bound(params, config=config)


def _subject_of(params: object) -> _Subject:
    """Tie a request to its prompt and round, and a tool's step to its call. Instructions and models may change."""
    if isinstance(params, ToolsetCallToolParams | DynamicToolsetCallToolParams):
        return _Subject([params.name, params.ctx.tool_call_id], params.ctx.model)
    if isinstance(params, ModelRequestParams):
        ctx = params.run_context
        parts = ctx.prompt if isinstance(ctx.prompt, list | tuple) else [ctx.prompt]
        return _Subject([[part for part in parts if isinstance(part, str)], ctx.run_step], ctx.model)
    return _Subject(None, getattr(getattr(params, "run_context", None), "model", None))


async def with_text_written(events: AsyncIterable[AgentStreamEvent]) -> AsyncIterator[AgentStreamEvent]:
    """Pass events on. Within a model request's step, also write the model's text to the run's stream."""
    async for event in events:
        match event:
            case PartStartEvent(part=TextPart(content=text)) | PartDeltaEvent(delta=TextPartDelta(content_delta=text)):
                _write(text)
        yield event


def _write(text: str) -> None:
    if (context := _attempt.get()) is not None:
        for start in range(0, len(text), _MAX_ENTRY):
            context.stream(text[start : start + _MAX_ENTRY])
