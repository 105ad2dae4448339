"""Scripted models, and agents that have them."""

from pydantic_ai import Agent
from pydantic_ai.messages import ModelResponse, RetryPromptPart, TextPart, ToolCallPart, ToolReturnPart, UserPromptPart
from pydantic_ai.models.function import FunctionModel

from tutela.ai import Durability


def call(name, /, **arguments):
    return ToolCallPart(name, arguments)


class Script:
    """Gives its responses in turn after each prompt, and then says "done". It keeps the requests that it got."""

    def __init__(self, *responses):
        self._responses = responses
        self.requests = []

    async def respond(self, messages, info):
        self.requests.append(list(messages))
        self.info = info
        prompted = max(i for i, each in enumerate(messages) if any(type(p) is UserPromptPart for p in each.parts))
        given = sum(isinstance(each, ModelResponse) for each in messages[prompted:])
        parts = self._responses[given] if given < len(self._responses) else [TextPart("done")]
        return ModelResponse(parts=parts(messages) if callable(parts) else list(parts))

    def agent(self, *tools, name="helper", **options):
        options.setdefault("capabilities", [Durability()])
        return Agent(FunctionModel(self.respond), name=name, tools=tools, **options)

    def results(self):
        """What the latest request told the model about its tool calls."""
        parts = [part for message in self.requests[-1] for part in message.parts]
        return [part.content for part in parts if isinstance(part, ToolReturnPart | RetryPromptPart)]

    def prompts(self):
        """The prompts in the latest request."""
        return prompts_in(self.requests[-1])


def prompts_in(messages):
    return [part.content for message in messages for part in message.parts if isinstance(part, UserPromptPart)]
