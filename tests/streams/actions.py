"""Actions that stream, for every place in which an action can run."""

import asyncio
import os
from pathlib import Path

import tutela
from tests.waiting import until
from tests.workflows.parts import line
from tutela import ActionError, Context, Queue, action

jobs = Queue("jobs", backoff=0, keep=60)


@jobs.action
def count(ctx: Context, to: int = 3, gate: str = ""):
    for number in range(to):
        ctx.progress(number + 1, to, "counting")
        ctx.stream(number)
    if gate:
        until(Path(gate).exists)
        ctx.stream("last")
    return {"counted": to}


@action
async def count_async(ctx: Context, to: int = 3, gate: str = ""):
    return await asyncio.to_thread(count, ctx, to, gate)


@action(timeout=0)
def count_inline(ctx: Context, to: int = 3, gate: str = ""):
    return count(ctx, to, gate)


@action
def nested(to: int = 3, gate: str = ""):
    return tutela.run(count, {"to": to, "gate": gate})


@action
async def nested_async(to: int = 3, gate: str = ""):
    return await tutela.submit(count_async, {"to": to, "gate": gate})


@action(timeout=0)
def nested_in_inline(to: int = 3, gate: str = ""):
    return tutela.run(count, {"to": to, "gate": gate})


@action
def inline_in_nested(to: int = 3, gate: str = ""):
    return tutela.run(count_inline, {"to": to, "gate": gate})


@jobs.action(retries=1)
def crashes_once(ctx: Context):
    ctx.stream(f"try {ctx.attempt}")
    if ctx.attempt == 1:
        os._exit(1)


@action(retries=0)
def fails(ctx: Context):
    ctx.stream("before")
    raise ActionError("no")


counting = line({"first": count, "second": crashes_once}, "counting")


def data(entries):
    return [entry.data for entry in entries]
