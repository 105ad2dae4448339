"""The agents, workflows and actors under test. Each piece of work leaves a trace that can be counted afterwards."""

from __future__ import annotations

import asyncio
import subprocess
import time
import uuid
from typing import Any

from chaos.ledger import note
from tutela import (
    Action,
    ActionError,
    Actor,
    Agent,
    Context,
    Cron,
    Dataflow,
    Delegate,
    Emit,
    Every,
    FanOut,
    Human,
    Instruction,
    Result,
    RunTask,
    Schedule,
    Signal,
    Step,
    Workflow,
    action,
)

TICK_EVERY = 1.0
JOBS = [f"every-{number}" for number in range(6)]
_WORK = 0.01
"""The seconds that an action lasts, so that faults can happen during it."""

account: Agent[Any] = Agent("account", dedupe=500, on_error="restart")
clock: Agent[Any] = Agent(
    "clock", dedupe=10, schedules=[Cron("* * * * *", Signal("tick", {"job": "cron"}), catch_up=True)]
)
clerk: Agent[Any] = Agent("clerk")


def _applied(ctx: Context[Any], mark: str, **more: Any) -> dict[str, Any]:
    return {"marks": [*ctx.state.get("marks", []), {"mark": mark, **more}]}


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
    sent = ctx.state.get("sent", 0)
    signals = [
        Signal("emitted", {"mark": f"{mark}+{part}", "sender": ctx.agent_id, "number": sent + part}) for part in (1, 2)
    ]
    return Result({**_applied(ctx, mark), "sent": sent + 2}, *(Emit(each, to=("account", to)) for each in signals))


@account.on("emitted", timeout=0)
def emitted(ctx: Context[Any], mark: str, sender: str, number: int) -> dict[str, Any]:
    return _applied(ctx, mark, sender=sender, number=number)


@account.on("timer", timeout=0)
def timer(ctx: Context[Any], mark: str) -> Result[Any]:
    return Result(_applied(ctx, mark), Schedule(0.1, Signal("inline", {"mark": f"{mark}+1"}), durable=True))


@action
def echo(value: str) -> str:
    time.sleep(_WORK)
    return value


@account.on("task", timeout=0)
def task(ctx: Context[Any], mark: str) -> Result[Any]:
    return Result(_applied(ctx, mark), RunTask(Instruction(echo, {"value": f"{mark}+1"}), reply=f"replied.{mark}+1"))


@account.on("replied.**", timeout=0)
def replied(ctx: Context[Any], result: str | None = None, error: Any = None) -> dict[str, Any]:
    """A task ends with its agent, so after a crash of the agent the reply is an error."""
    assert ctx.signal is not None
    if error is not None and error["type"] == "TaskCancelledError":
        result = ctx.signal.type.removeprefix("replied.")
    return _applied(ctx, result or f"a task failed: {error}")


@account.on("poison", timeout=0, retries=0)
def poison() -> None:
    raise ActionError("poison")


@clock.on("wind", timeout=0)
def wind() -> Result[None]:
    return Result(None, *(Every(TICK_EVERY, Signal("tick", {"job": job}), job_id=job) for job in JOBS))


@clock.on("tick", timeout=0)
def tick(ctx: Context[Any], job: str) -> dict[str, Any]:
    assert ctx.signal is not None and ctx.signal.time is not None
    return _applied(ctx, job, time=ctx.signal.time.timestamp())


@account.on("hand_over", timeout=0)
@clock.on("hand_over", timeout=0)
def hand_over(ctx: Context[Any]) -> dict[str, Any]:
    """Hand the marks over to the ledger, so that the state does not grow."""
    return {"marks": [], "handed": ctx.state.get("marks", [])}


@action(timeout=0.2, retries=0)
def hang() -> None:
    subprocess.Popen(["sleep", "60"], start_new_session=True)
    time.sleep(60)


def tokens_in(context: Any) -> dict[str, str]:
    """Return a token for each step whose output is in the context. It identifies the execution that made the output."""
    if not isinstance(context, dict):
        return {}
    if "token" in context:
        return {context["step"]: context["token"]}
    return {step: token for value in context.values() for step, token in tokens_in(value).items()}


def _execute(ctx: Context[Any], step: str) -> dict[str, str]:
    run, token = ctx.params["run"], uuid.uuid4().hex[:12]
    note("step", run=run, step=step, token=token, key=ctx.idempotency_key, saw=tokens_in(dict(ctx.params)))
    if step == "ship" and ctx.params["ending"] == "fail":
        raise ActionError("out of stock", retry=False)
    return {"step": step, "token": token}


def _undo(ctx: Context[Any], params: dict[str, Any], result: dict[str, str]) -> None:
    note("undo", run=params["run"], key=ctx.idempotency_key, **result)
    time.sleep(_WORK)


@action
def in_worker(ctx: Context[Any], run: str, step: str) -> dict[str, str]:
    output = _execute(ctx, step)
    time.sleep(_WORK)
    return output


@action
async def in_loop(ctx: Context[Any], run: str, step: str) -> dict[str, str]:
    output = _execute(ctx, step)
    await asyncio.sleep(_WORK)
    return output


in_worker.undo(_undo)
in_loop.undo(_undo)


@clerk.on("file")
def file(run: str) -> dict[str, str]:
    return {"filed": run}


def _step(name: str, does: Action[..., Any] = in_worker) -> Instruction:
    return Instruction(does, {"step": name})


STEPS = ("reserve", "charge", "pack", "ship")

machine = Workflow(
    "machine",
    saga=True,
    initial="reserve",
    nodes={
        "reserve": _step("reserve"),
        "gate": Human("Go on?"),
        "both": FanOut({"charge": _step("charge"), "pack": _step("pack", in_loop)}),
        "file": Delegate(clerk, "file"),
        "ship": _step("ship"),
    },
    transitions={
        ("reserve", "ok"): "gate",
        ("gate", "approved"): "both",
        ("both", "ok"): "file",
        ("file", "ok"): "ship",
        ("ship", "ok"): "done",
        ("*", "*"): "failed",
    },
)

dataflow = Dataflow(
    "dataflow",
    {
        "reserve": _step("reserve", in_loop),
        "charge": Step(_step("charge"), after=["reserve"]),
        "gate": Step(Human("Go on?"), after=["reserve"]),
        "pack": Step(_step("pack"), after=["gate"], on="approved"),
        "ship": Step(_step("ship"), after=["charge", "pack"]),
    },
    saga=True,
)

WORKFLOWS: dict[str, Workflow | Dataflow] = {"machine": machine, "dataflow": dataflow}
DEFINITIONS: list[Any] = [account, clock, clerk, machine, dataflow]


class Echo(Actor):
    def on_receive(self, message: Any) -> Any:
        if message == "poison":
            raise RuntimeError("poison")
        return message
