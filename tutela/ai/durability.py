"""`Durability`, the capability that makes a Pydantic AI agent's work the steps of a workflow function."""

from __future__ import annotations

import threading
from collections.abc import AsyncIterable, Callable, Mapping
from concurrent.futures import Executor, Future
from datetime import UTC, datetime
from typing import Any, ClassVar, TypeVar

from pydantic_ai import Agent, AgentRunResult, RunContext, ToolDefinition
from pydantic_ai.agent import EventStreamHandler
from pydantic_ai.capabilities import (
    ValidatedToolArgs,
    WrapRunHandler,
    WrapToolExecuteHandler,
)
from pydantic_ai.durable_exec import (
    JSON_CODEC,
    BaseDurabilityCapability,
    DurabilityEngineSpec,
    DurableOperationBackend,
    conversation_id_from_run_id,
    replay_scope,
)
from pydantic_ai.exceptions import ToolFailed, UserError
from pydantic_ai.messages import AgentStreamEvent, ToolCallPart
from pydantic_ai.models import Model

from tutela.ai import steps
from tutela.core.checks import Duration
from tutela.core.errors import ActionTimeoutError, WorkerCrashedError
from tutela.exec import options
from tutela.exec.options import CallOptions
from tutela.workflows.functions.context import current_flow, key_of_call

T = TypeVar("T")


def _unstorable(error: Exception) -> UserError:
    return UserError(f"the result of a step must have a JSON form, so that it can be stored: {error}")


class Durability(BaseDurabilityCapability[Any]):
    """A capability with which a Pydantic AI agent survives a crash. Put it last in the agent's `capabilities`.

    Inside a workflow function, each model request and each tool call of the agent is a step, and the model's text goes
    to the run's stream. Outside one, this changes nothing. The agent must have a name.

    Args:
        timeout: The limit on one attempt of a model request. The default is the `Orchestrator`'s `timeout` if it was
            given one, and otherwise the instance's `default_timeout`.
        retries: How often a model request is sent again after a timeout, a crash, a lost connection or a status such
            as 429 or 503. A `Retry-After` takes the place of the backoff.
        models: Further models by id, for a run that is given another model than the agent's own.
        event_stream_handler: A handler of the agent's events, as Pydantic AI defines it. It runs within steps.
        name: The name in the agent's steps. The default is the agent's.

    Raises:
        ConfigurationError: `timeout` or `retries` is not valid.
    """

    engine_spec: ClassVar[DurabilityEngineSpec] = DurabilityEngineSpec(
        engine_name="Tutela",
        durable_unit_noun="step",
        durable_container_noun="workflow",
        codec=JSON_CODEC,
        serialization_failure=_unstorable,
        # A workflow function does no I/O, so a step must be the one that connects to an MCP server.
        toolset_lifecycles={"function": "enter-always", "mcp": "enter-outside-durable", "dynamic": "enter-never"},
        unsupported_runtime_toolset_kinds=frozenset({"function", "mcp", "dynamic"}),
    )

    def __init__(
        self,
        *,
        timeout: Duration | None = None,
        retries: int = 3,
        models: Mapping[str, Model] | None = None,
        event_stream_handler: EventStreamHandler[Any] | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(models=models, event_stream_handler=_EventHandler(event_stream_handler), name=name)
        self._other_models = [*(models or {}).values()]
        self._has_handler = event_stream_handler is not None
        self._request_options: CallOptions = {"retries": retries}
        if timeout is not None:
            self._request_options["timeout"] = timeout
        options.checked(self._request_options)

    # Pydantic AI calls what follows.

    @property
    def in_durable_context(self) -> bool:
        """Whether the caller is a workflow function's own code."""
        return current_flow() is not None

    @property
    def has_wrap_run_event_stream(self) -> bool:
        """Whether the agent must stream. Writing its text to the run's stream is no reason to."""
        return self._has_handler

    def get_durable_operation_backend(self) -> DurableOperationBackend[Any]:
        """Return the backend that makes operations steps."""
        return steps.StepBackend(self.name, self.default_model_id, self._request_options, self._other_models)

    def get_default_run_id(self) -> str | None:
        """Return an id for the agent's run that is the same on replay."""
        flow = current_flow()
        return None if flow is None else f"{key_of_call(flow)}:{steps.next_number(flow, 'run')}"

    def get_default_conversation_id(self, run_id: str) -> str | None:
        """Return an id for the agent's conversation that is the same on replay."""
        return conversation_id_from_run_id(run_id) if self.in_durable_context else None

    async def get_run_start_time(self, run_id: str) -> datetime | None:
        """Store the time from which the `timeout` of an agent's run counts."""
        flow = current_flow()
        return None if flow is None else await flow.record(_now, f"{self.name}:started")

    async def durable_sleep(self, seconds: float) -> None:
        """Wait by the instance's clock, as between two polls of a provider's background job."""
        flow = current_flow()
        await (super().durable_sleep(seconds) if flow is None else flow.sleep(max(seconds, 0)))

    async def wrap_run(self, ctx: RunContext[Any], *, handler: WrapRunHandler) -> AgentRunResult[Any]:
        """Keep replayed work out of traces, and threads out of the workflow function."""
        if not self.in_durable_context:
            return await handler()
        with replay_scope(), Agent.using_thread_executor(_THREADS):
            return await super().wrap_run(ctx, handler=handler)

    async def wrap_run_event_stream(
        self, ctx: RunContext[Any], *, stream: AsyncIterable[AgentStreamEvent]
    ) -> AsyncIterable[AgentStreamEvent]:
        """Make the handling of each event a step, if there is a handler."""
        events = super().wrap_run_event_stream(ctx, stream=stream) if self._has_handler else stream
        try:
            async for event in events:
                yield event
        finally:
            if (close := getattr(events, "aclose", None)) is not None:
                await close()

    async def wrap_tool_execute(
        self,
        ctx: RunContext[Any],
        *,
        call: ToolCallPart,
        tool_def: ToolDefinition,
        args: ValidatedToolArgs,
        handler: WrapToolExecuteHandler,
    ) -> Any:
        """Tell the model if a tool's step runs out of time or is cut off."""
        if not self.in_durable_context:
            return await handler(args)
        try:
            return await super().wrap_tool_execute(ctx, call=call, tool_def=tool_def, args=args, handler=handler)
        except (ActionTimeoutError, WorkerCrashedError) as error:
            raise ToolFailed(f"{error.type}: {error.message}") from None


class _EventHandler:
    """Writes the model's text to the run's stream, on the way to the user's handler if there is one."""

    def __init__(self, handler: EventStreamHandler[Any] | None) -> None:
        self._handler = handler

    async def __call__(self, ctx: RunContext[Any], stream: AsyncIterable[AgentStreamEvent]) -> None:
        events = steps.with_text_written(stream)
        if self._handler is not None:
            await self._handler(ctx, events)
        async for _ in events:
            pass


class _DaemonThreads(Executor):
    """Runs the plain functions of an agent.

    With an executor, Pydantic AI goes through the event loop, and a workflow function's loop calls the function at
    once, which keeps replay in order. Within a step it gets a thread, which cannot keep the process alive if it hangs.
    """

    def submit(self, function: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        future: Future[T] = Future()
        future.set_running_or_notify_cancel()

        def call() -> None:
            try:
                future.set_result(function(*args, **kwargs))
            except BaseException as error:
                future.set_exception(error)

        threading.Thread(target=call, name="tutela-ai-function", daemon=True).start()
        return future


_THREADS = _DaemonThreads()


def _now() -> datetime:
    return datetime.now(UTC)
