"""Stored turns beside a long list in the state, as a chat history is. The caller takes each turn's reply."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

from pydantic import BaseModel

from benchmarks.figures import Figures, check, cost
from tutela import Agent, Context, Instance, Signal

_SECONDS, _WARM_UP = 0.7, 3


class Message(BaseModel):
    role: str
    text: str
    tokens: int


class Chat(BaseModel):
    count: int = 0
    messages: list[Message] = []


def message(number: int) -> Message:
    return Message(role="user", text=f"This is message number {number}.", tokens=number)


chat = Agent("chat", Chat)


@chat.on("count", timeout=0)
@chat.on("count.in_worker")
def count(ctx: Context[Chat]) -> dict[str, int]:
    return {"count": ctx.state.count + 1}


@chat.on("append", timeout=0)
def append(ctx: Context[Chat]) -> dict[str, Any]:
    """Add a message, and drop the oldest so that the list keeps its length."""
    state = ctx.state
    return {"count": state.count + 1, "messages": [*state.messages, message(state.count)][1:]}


def _turns(signal_type: str, *, empty: bool = False) -> Callable[[int, Instance], Figures]:
    def measure(size: int, instance: Instance) -> Figures:
        messages = [] if empty else [message(number) for number in range(size)]
        ref = instance.agent(chat, state=Chat(messages=messages))
        waits: list[float] = []
        while sum(waits[_WARM_UP:]) < _SECONDS:
            began = time.perf_counter()
            state = ref.ask(Signal(signal_type))
            waits.append(time.perf_counter() - began)
            if signal_type == "append":
                messages = [*messages, message(len(waits) - 1)][1:]
            check((state.count, len(state.messages), state.messages[-1:]), (len(waits), len(messages), messages[-1:]))
        check(ref.hibernate(), True)
        check(ref.state(), Chat(count=len(waits), messages=messages))  # This is read back from the store.
        return cost(sum(waits[_WARM_UP:]), len(waits) - _WARM_UP)

    return measure


count_inline, count_inline_empty = _turns("count"), _turns("count", empty=True)
count_in_worker, count_in_worker_empty = _turns("count.in_worker"), _turns("count.in_worker", empty=True)
append_inline, append_inline_empty = _turns("append"), _turns("append", empty=True)
