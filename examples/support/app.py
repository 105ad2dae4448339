"""A support agent whose search sometimes hangs, and whose refunds wait for a person.

    python examples/support/app.py "My lamp arrived broken. Please refund order 17."
    tutela respond examples/support/app.py RUN approved --storage support.db
    python examples/support/app.py "Thank you."

The first command exits while the refund waits, and prints the second. The model is a script, so no key is needed. For a
real one, install its client and name it, with its key in the environment:

    pip install "pydantic-ai-slim[openai]"
    export SUPPORT_MODEL=openai:gpt-5
"""

import argparse
import asyncio
import contextlib
import json
import os
import re
import shlex
import sys
import time
from collections.abc import AsyncIterator

import pydantic_ai
from pydantic_ai.messages import ModelMessage, ToolReturnPart, UserPromptPart
from pydantic_ai.models.function import AgentInfo, DeltaToolCall, DeltaToolCalls, FunctionModel

import tutela
import tutela.ai
from tutela import ActionError, Context, action

STORE = "support.db"
ORDERS = {17: 40, 18: 15}
PAGES = {"refund": "Damaged goods are refunded in full.", "delivery": "Orders arrive within three days."}


@action(timeout=1, retries=0)
def search(query: str) -> list[str]:
    """Search the help pages. A query of one or two words works best."""
    if len(query.split()) > 2:
        time.sleep(3600)  # This stands for a search that hangs. Its worker is killed, and the model is told.
    return [text for topic, text in PAGES.items() if topic in query.lower()]


@action
def refund(order: int, ctx: Context) -> str:
    """Pay back the whole price of an order."""
    if order not in ORDERS:
        raise ActionError(f"there is no order {order}", retry=False)
    # A payment service would be given this key, so that an attempt after a crash could not pay twice.
    return f"I have refunded ${ORDERS[order]} for order {order} (reference {ctx.idempotency_key[:8]})."


async def scripted(messages: list[ModelMessage], info: AgentInfo) -> AsyncIterator[str | DeltaToolCalls]:
    """Act as a model might: search, search again if that fails, and refund the order that the prompt names."""
    prompts = [part.content for message in messages for part in message.parts if isinstance(part, UserPromptPart)]
    order, last = re.search(r"order (\d+)", str(prompts[-1])), messages[-1].parts[-1]

    def call(name: str, **arguments: object) -> DeltaToolCalls:
        return {1: DeltaToolCall(name, json.dumps(arguments))}

    if order is None:
        yield f"That is message {len(prompts)} of our conversation. Name an order if you want a refund.\n"
    elif not isinstance(last, ToolReturnPart):
        yield "Let me look that up.\n"
        yield call("search", query=prompts[-1])
    elif last.tool_name == "search" and last.outcome == "failed":
        yield "The search hung, so I will try a shorter one.\n"
        yield call("search", query="refund")
    elif last.tool_name == "search":
        yield "Damaged goods are refunded in full. I have asked for approval.\n"
        yield call("refund", order=int(order[1]))
    else:
        yield f"{last.content}\n"


helper = pydantic_ai.Agent(
    os.environ.get("SUPPORT_MODEL") or FunctionModel(stream_function=scripted),
    name="support",
    instructions="You help the customers of a lamp shop. Check the help pages before you refund an order.",
    tools=[tutela.ai.tool(search), tutela.ai.tool(refund, approval=True)],
    capabilities=[tutela.ai.Durability(timeout=120)],
)
support = tutela.ai.Orchestrator(helper)


def printable(text: str) -> str:
    """Drop the control characters with which a model's text could steer a terminal."""
    return "".join(each for each in text if each.isprintable() or each == "\n")


async def follow(run: tutela.Run[str]) -> tutela.RunSnapshot:
    """Print the model's text until the run has ended or waits for a person."""
    shown = 0

    async def show() -> None:
        nonlocal shown
        async for entry in run.stream(after=shown):
            shown = entry.number
            print(printable(entry.data), end="", flush=True)

    showing = asyncio.create_task(show())
    seen = await run.wait(block=False)
    showing.cancel()
    with contextlib.suppress(TimeoutError):  # The stream of a run that waits does not end.
        await asyncio.wait_for(show(), None if seen.done else 1)
    return seen


def main() -> None:
    parser = argparse.ArgumentParser(description="Say something to the support agent.")
    parser.add_argument("prompt")
    parser.add_argument("--conversation", default="default")
    given = parser.parse_args()
    with tutela.Instance("support", storage=STORE, agents=[support]) as shop:
        # A new prompt would wait its turn behind one whose refund has not been answered.
        waiting = [run for run in shop.runs("suspended") if run.snapshot().input["conversation"] == given.conversation]
        if waiting:
            print("An earlier message still waits for an answer, so this one was not sent.")
        run = waiting[0] if waiting else shop.start(support, vars(given))
        seen = asyncio.run(follow(run))
    for request in seen.requests:
        print(printable(request.prompt))
        print(f"  tutela respond {shlex.quote(sys.argv[0])} {run.id} approved --storage {STORE}")
    if seen.error is not None:
        sys.exit(printable(seen.error.message))


if __name__ == "__main__":
    try:
        main()
    except tutela.TutelaError as error:
        sys.exit(error.message)
