"""The agents and actors under test, with default options. Each piece of work leaves a trace that can be counted."""

from __future__ import annotations

import asyncio
import subprocess
import time
from typing import Any

from pydantic import BaseModel

from chaos import queue_workload
from chaos.attempt_notes import DEFAULT_BUDGET, attempt, note_failure
from chaos.ledger import note
from chaos.releases import RELEASE
from tutela import (
    ActionError,
    Actor,
    Agent,
    Context,
    Cron,
    Emit,
    Enqueue,
    Every,
    Instruction,
    Result,
    RunTask,
    Schedule,
    Signal,
    action,
)

TICK_EVERY = 1.0
JOBS = [f"every-{number}" for number in range(6)]
_WORK, _SLOW_WORK = 0.01, 0.25
"""The seconds that an action lasts, so that faults can happen during it."""


class Marked(BaseModel):
    marks: list[dict[str, Any]] = []
    handed: list[dict[str, Any]] = []
    sent: int = 0


class Stamped(Marked):
    stamps: int = 0
    """How many marks the second release has applied. The first must keep this field, which it does not know."""


account: Agent[Any] = Agent("account", Stamped if RELEASE >= 2 else Marked, dedupe=500, on_error="restart")
clock: Agent[Any] = Agent(
    "clock", Marked, dedupe=10, schedules=[Cron("* * * * *", Signal("tick", {"job": "cron"}), catch_up=True)]
)


def _applied(ctx: Context[Any], mark: str, **more: Any) -> dict[str, Any]:
    if not isinstance(ctx.state, Stamped):
        return {"marks": [*ctx.state.marks, {"mark": mark, **more}]}
    stamp = ctx.state.stamps + 1
    return {"marks": [*ctx.state.marks, {"mark": mark, "stamp": stamp, **more}], "stamps": stamp}


@account.on("inline", timeout=0)
def inline(ctx: Context[Any], mark: str) -> dict[str, Any]:
    return _applied(ctx, mark)


@account.on("worker")
def worker(ctx: Context[Any], mark: str) -> dict[str, Any]:
    time.sleep(_WORK)
    return _applied(ctx, mark)


@account.on("async")
async def on_loop(ctx: Context[Any], mark: str) -> dict[str, Any]:
    await asyncio.sleep(_WORK)
    return _applied(ctx, mark)


@account.on("emit", timeout=0)
def emit(ctx: Context[Any], mark: str, to: str) -> Result[Any]:
    sent = ctx.state.sent
    signals = [
        Signal("emitted", {"mark": f"{mark}+{part}", "sender": ctx.agent_id, "number": sent + part}) for part in (1, 2)
    ]
    return Result({**_applied(ctx, mark), "sent": sent + 2}, *(Emit(each, to=("account", to)) for each in signals))


@account.on("emitted", timeout=0)
def emitted(ctx: Context[Any], mark: str, sender: str, number: int) -> dict[str, Any]:
    return _applied(ctx, mark, sender=sender, number=number)


@account.on("timer", timeout=0)
def timer(ctx: Context[Any], mark: str) -> Result[Any]:
    later = Signal("added" if RELEASE >= 2 else "inline", {"mark": f"{mark}+1"})
    return Result(_applied(ctx, mark), Schedule(0.1, later, durable=True))


if RELEASE >= 2:

    @account.on("added", timeout=0)
    def added(ctx: Context[Any], mark: str) -> dict[str, Any]:
        """Only the second release has this route, so its signal must move to such a host, or be set aside."""
        return _applied(ctx, mark)


@account.on("enqueue", timeout=0)
def enqueue(ctx: Context[Any], mark: str) -> Result[Any]:
    params = {"mark": mark, "key": (key := queue_workload.KEYS[0]), "seconds": _WORK}
    return Result(_applied(ctx, mark), Enqueue(queue_workload.plain, params, key=key))


@action
def echo(value: str) -> str:
    time.sleep(_WORK)
    return value


@action
def background(ctx: Context[Any], mark: str, seconds: float, budget: int) -> str:
    with attempt(ctx, mark, "task", budget):
        time.sleep(seconds)
    return mark


@account.on("task", timeout=0)
@account.on("slow_task", timeout=0)
@account.on("slow_task_once", timeout=0)
def task(ctx: Context[Any], mark: str) -> Result[Any]:
    assert ctx.signal is not None
    is_once = ctx.signal.type.endswith("once")
    params = {"mark": mark, "seconds": _WORK if ctx.signal.type == "task" else _SLOW_WORK}
    if is_once:
        instruction = Instruction(background, {**params, "budget": 1}, retries=0)
    else:
        instruction = Instruction(background, {**params, "budget": DEFAULT_BUDGET})
    return Result(
        _applied(ctx, mark), RunTask(instruction, reply=f"replied.{1 if is_once else DEFAULT_BUDGET}", id=mark)
    )


@account.on("replied.*", timeout=0)
def replied(ctx: Context[Any], result: str | None = None, error: Any = None) -> dict[str, Any]:
    assert ctx.signal is not None and ctx.signal.subject is not None
    if error is not None:
        note_failure(ctx.signal.subject, "task", error, int(ctx.signal.type.removeprefix("replied.")))
    return _applied(ctx, f"{result if error is None else ctx.signal.subject}+1")


@account.on("poison", timeout=0, retries=0)
def poison(ctx: Context[Any]) -> None:
    note("poisoned", account=ctx.agent_id)
    raise ActionError("poison")


@clock.on("wind", timeout=0)
def wind(ctx: Context[Any]) -> Result[None]:
    """Replace the jobs. Each tick names the winding that made its job."""
    assert ctx.signal is not None
    ticks = {job: Signal("tick", {"job": job, "winding": ctx.signal.id}) for job in JOBS}
    return Result(None, *(Every(TICK_EVERY, signal, job_id=job) for job, signal in ticks.items()))


@clock.on("tick", timeout=0)
def tick(ctx: Context[Any], job: str, winding: str = "") -> dict[str, Any]:
    assert ctx.signal is not None and ctx.signal.time is not None
    return _applied(ctx, job, time=ctx.signal.time.timestamp(), winding=winding)


@account.on("hand_over", timeout=0)
@clock.on("hand_over", timeout=0)
def hand_over(ctx: Context[Any]) -> dict[str, Any]:
    """Hand the marks over to the ledger, so that the state does not grow."""
    return {"marks": [], "handed": ctx.state.marks}


@action(timeout=0.2, retries=0)
def hang() -> None:
    subprocess.Popen(["sleep", "60"], start_new_session=True)
    time.sleep(60)


class Echo(Actor):
    def on_receive(self, message: Any) -> Any:
        if message == "poison":
            raise RuntimeError("poison")
        return message
