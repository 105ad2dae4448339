"""`Orchestrator`, the workflow that gives one prompt to a Pydantic AI agent."""

from __future__ import annotations

import functools
import inspect
import operator
from collections.abc import AsyncIterable, Callable, Coroutine, Iterable, Mapping
from typing import Annotated, Any, NamedTuple, TypeVar, Unpack, get_type_hints

from pydantic import Field
from pydantic_ai import NativeOutput, PromptedOutput, TextOutput, ToolOutput, UsageLimits
from pydantic_ai.agent import AbstractAgent
from pydantic_ai.messages import ModelMessagesTypeAdapter

from tutela.ai import conversations, steps
from tutela.ai.durability import Durability
from tutela.ai.models import can_stream
from tutela.core import checks
from tutela.core.checks import Duration
from tutela.core.errors import ConfigurationError
from tutela.process.pickling import home_of
from tutela.workflows.definitions.nodes.definition import NodeDefinition
from tutela.workflows.definitions.nodes.workflow import WorkflowOptions
from tutela.workflows.engine.node import Node, RunControl
from tutela.workflows.engine.run_state import RunState
from tutela.workflows.engine.step_run import StepRun
from tutela.workflows.functions.context import WorkflowContext
from tutela.workflows.functions.definition import FunctionWorkflow
from tutela.workflows.functions.messages import Ask
from tutela.workflows.functions.node import FunctionNode

R_co = TypeVar("R_co", covariant=True)

_FUNCTION_TIMEOUT = 30.0
"""The least time for which the agent's own code may run between two steps."""
MAX_CONVERSATION_NAME = 200
_CONVERSATION = Annotated[str, Field(min_length=1, max_length=MAX_CONVERSATION_NAME, pattern=r"^[^\x00]*$")] | None


class _OrchestratorNode(FunctionNode):
    """A function's node that also holds the run's place in a conversation."""

    def take_asks(
        self, run: RunState, step: StepRun, asks: Iterable[tuple[Ask, tuple[Node, Mapping[str, Any]]]]
    ) -> None:
        """Make a retry wait for a new turn, because the earlier try gave up its own."""
        super().take_asks(run, step, asks)
        wanted = step.node_state.wanted
        for key, each in wanted.items():
            if isinstance(each.placed[0], conversations.JoinNode):
                wanted[key] = each._replace(earlier=None)

    def ended(self, run: RunControl, step: StepRun) -> None:
        if any(child.kind == conversations.JoinNode.kind for child in step.children or ()):
            name = step.input.get("conversation") or step.ambient["conversation"]
            conversations.leave(run, step, conversations.id_of(self.name, name))


class Orchestrator(FunctionWorkflow[R_co]):
    """A workflow that gives a prompt to a Pydantic AI agent. Its result is the agent's output.

    Its input is `prompt`, and optionally `conversation`. Runs of one orchestrator that name the same conversation go
    one at a time, in any number of processes, each with the messages of those that succeeded before it. The model's
    text goes to `Run.stream`.

    An agent that is a global of an importable module runs in a worker. Any other runs in the host, because an agent's
    HTTP client cannot be sent. The tools that `tool` made run in workers either way.

    Args:
        agent: A Pydantic AI agent that has `Durability` among its capabilities.
        name: The name under which its runs and conversations are stored. The default is the agent's.
        max_requests: A run that needs more model requests fails.
        timeout: The limit on one attempt of a model request, unless the agent's `Durability` has one. The default is
            the instance's `default_timeout`. 0 keeps that default, and runs the agent in the host.
        max_steps: A run that takes more steps fails with `WorkflowFailedError`.
        **options: The options that every shape takes, which `Workflow` lists.

    Attributes:
        conversations: The kind of agent that keeps the messages, under ids like `"helper:c1"`. Delete one to forget it.

    Raises:
        ConfigurationError: An option is wrong, or `agent` is not a Pydantic AI agent with `Durability`.
    """

    conversations = conversations.conversation
    _node_class = _OrchestratorNode

    def __init__(
        self,
        agent: AbstractAgent[Any, R_co],
        *,
        name: str | None = None,
        max_requests: int = 10,
        timeout: Duration | None = None,
        max_steps: int = 10_000,
        **options: Unpack[WorkflowOptions],
    ) -> None:
        if not isinstance(agent, AbstractAgent):
            raise checks.bad_option("an Orchestrator's agent", "a pydantic_ai.Agent", agent)
        if (durability := Durability.from_agent(agent)) is None:
            raise ConfigurationError(
                f"agent {agent.name!r} would send its requests again after a crash; "
                "give it capabilities=[tutela.ai.Durability()]"
            )
        name = (agent.name or durability.name) if name is None else name
        self.max_requests = checks.whole_number("max_requests", max_requests, minimum=1)
        seconds = None if timeout is None else checks.seconds("timeout", timeout)
        function = _function_of(_Plan(agent, name, self.max_requests, seconds or None))
        in_host = seconds == 0 or home_of(agent) is None
        options = {"description": agent.description or "", **options}
        super().__init__(function, name, 0 if in_host else max(seconds or 0, _FUNCTION_TIMEOUT), max_steps, options)

    def __repr__(self) -> str:
        return f"Orchestrator({self.name!r})"


class _Plan(NamedTuple):
    """What an orchestrator's function needs. A worker imports the agent, so its API key is never sent anywhere."""

    agent: AbstractAgent[Any, Any]
    name: str
    max_requests: int
    request_timeout: float | None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Plan, (home_of(self.agent) or self.agent, *self[1:])


def _function_of(plan: _Plan) -> Callable[..., Coroutine[Any, Any, Any]]:
    """Return the workflow's function. Its annotations are the workflow's schemas."""

    async def converse(flow: WorkflowContext, prompt: str, conversation: str | None = None) -> Any:
        return await _converse(plan, flow, prompt, conversation)

    output = _annotation_of(plan.agent.output_type)
    converse.__annotations__ = {"flow": WorkflowContext, "prompt": str, "conversation": _CONVERSATION, "return": output}
    return converse


async def _converse(plan: _Plan, flow: WorkflowContext, prompt: str, conversation: str | None) -> Any:
    key = None if conversation is None else conversations.id_of(plan.name, conversation)
    exchanges = [] if key is None else await flow.run(NodeDefinition(conversations.JoinNode(key)))
    with steps.setting(steps.request_timeout, plan.request_timeout):
        result = await plan.agent.run(
            prompt,
            message_history=[each for text in exchanges for each in ModelMessagesTypeAdapter.validate_json(text)],
            conversation_id=conversation,
            usage_limits=UsageLimits(request_limit=plan.max_requests),
            event_stream_handler=_stream_requests if can_stream(plan.agent.model) else None,
        )
    if key is not None:
        await flow.run(NodeDefinition(conversations.AddNode(key, result.new_messages_json().decode())))
    return result.output


async def _stream_requests(_: object, events: AsyncIterable[object]) -> None:
    """Do nothing with the events. A run that has a handler streams its requests, whose steps write the text."""
    async for _ in events:
        pass


def _annotation_of(output: Any) -> Any:
    """Return the type of the values that an agent with this `output_type` gives."""
    if isinstance(output, list | tuple):
        choices = [_annotation_of(each) for each in output]
        return Any if Any in choices else functools.reduce(operator.or_, choices)
    if isinstance(output, ToolOutput):
        return _annotation_of(output.output)
    if isinstance(output, NativeOutput | PromptedOutput):
        return _annotation_of(output.outputs)
    if isinstance(output, TextOutput):
        return _annotation_of(output.output_function)
    if inspect.isroutine(output):
        try:
            return get_type_hints(output).get("return", Any)
        except NameError:
            return Any
    return type(None) if output is None else output
