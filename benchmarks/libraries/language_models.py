"""One agent loop on each engine. The model is a script, which calls one tool in each round and then answers."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

from pydantic_ai import Agent, UsageLimits
from pydantic_ai.messages import ModelMessage, ModelResponse, TextPart, ToolCallPart
from pydantic_ai.models.function import AgentInfo, FunctionModel
from pydantic_ai.usage import RequestUsage

from benchmarks.cases.work import add_one
from benchmarks.libraries.floors import durable_sqlite
from tutela import Instance
from tutela.ai import Durability, Orchestrator, tool

Loop: TypeAlias = Callable[[int], str]
"""Runs that many rounds, and returns the result of the last tool call as text."""

MAX_REQUESTS = 10_000
LIMITS = UsageLimits(request_limit=MAX_REQUESTS)


async def respond(messages: list[ModelMessage], info: AgentInfo) -> ModelResponse:
    """The prompt is the number of rounds. With `usage` given, Pydantic AI does not estimate it from every message."""
    done, usage = len(messages) // 2, RequestUsage(input_tokens=1, output_tokens=1)
    if done < int(messages[0].parts[0].content):
        return ModelResponse(parts=[ToolCallPart("add_one", {"number": done})], usage=usage)
    return ModelResponse(parts=[TextPart(str(messages[-1].parts[0].content))], usage=usage)


durable_agent = Agent(FunctionModel(respond), name="counter", tools=[tool(add_one)], capabilities=[Durability()])


@contextmanager
def tutela() -> Iterator[Loop]:
    orchestrator = Orchestrator(durable_agent, max_requests=MAX_REQUESTS)
    with Instance("bench", storage="bench.db") as instance:
        yield lambda rounds: instance.run(orchestrator, {"prompt": str(rounds)})


@contextmanager
def alone() -> Iterator[Loop]:
    async def add_one(number: int) -> int:
        return number + 1

    agent = Agent(FunctionModel(respond), tools=[add_one])
    yield lambda rounds: asyncio.run(agent.run(str(rounds), usage_limits=LIMITS)).output


@contextmanager
def dbos() -> Iterator[Loop]:
    from dbos import DBOS
    from pydantic_ai.durable_exec.dbos import DBOSDurability

    durable_sqlite("bench.db").close()  # write-ahead mode stays with the file, and DBOS is faster with it
    DBOS(config={"name": "bench", "system_database_url": "sqlite:///bench.db", "log_level": "WARNING"})

    @DBOS.step()
    async def add_one(number: int) -> int:
        return number + 1

    agent = Agent(FunctionModel(respond), name="counter", tools=[add_one], capabilities=[DBOSDurability()])

    @DBOS.workflow()
    async def converse(rounds: int) -> str:
        return (await agent.run(str(rounds), usage_limits=LIMITS)).output

    DBOS.launch()
    try:
        with asyncio.Runner() as runner:
            yield lambda rounds: runner.run(converse(rounds))
    finally:
        DBOS.destroy()
