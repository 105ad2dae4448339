"""The workflows under test: one saga in each shape, with default retries and timeouts."""

from __future__ import annotations

import asyncio
import contextlib
import time
import uuid
import zlib
from collections.abc import Iterator
from typing import Any

from chaos.attempt_notes import attempt
from chaos.ledger import note
from chaos.releases import RELEASE
from tutela import (
    Action,
    ActionError,
    Agent,
    Context,
    Dataflow,
    Delegate,
    FanOut,
    Human,
    Instruction,
    Step,
    Workflow,
    WorkflowContext,
    action,
    workflow,
)

STEPS = ("reserve", "charge", "pack", "ship")
ATTEMPTED = (*STEPS, "file")
"""The steps that enter their attempts in the ledger."""
_WORK = 0.01

clerk: Agent[Any] = Agent("clerk")


def tokens_in(context: Any) -> dict[str, str]:
    """Return a token for each step whose output is in the context. It identifies the execution that made the output."""
    if not isinstance(context, dict):
        return {}
    if "token" in context:
        return {context["step"]: context["token"]}
    return {step: token for value in context.values() for step, token in tokens_in(value).items()}


@contextlib.contextmanager
def _execution(ctx: Context[Any], step: str, **facts: Any) -> Iterator[dict[str, str]]:
    """Yield a step's output. The last step of a run that is to fail always raises, and a few others do at first."""
    run, token = ctx.params["run"], uuid.uuid4().hex[:12]
    with attempt(ctx, run, step, **facts):
        note("step", run=run, step=step, token=token, key=ctx.idempotency_key, saw=tokens_in(dict(ctx.params)))
        yield {"step": step, "token": token}
        is_flaky = ctx.attempt == 1 and zlib.crc32(f"{run} {step}".encode()) % 10 == 0
        if is_flaky or (step == "ship" and ctx.params["ending"] == "fail"):
            raise ActionError("planned")


def _undo(ctx: Context[Any], params: dict[str, Any], result: dict[str, str]) -> None:
    with attempt(ctx, params["run"], f"undo {result['step']}"):
        note("undo", run=params["run"], key=ctx.idempotency_key, **result)
        time.sleep(_WORK)


@action
def in_worker(ctx: Context[Any], run: str, step: str, ending: str, earlier: Any = None) -> dict[str, str]:
    with _execution(ctx, step) as output:
        time.sleep(_WORK)
    return output


@action
async def in_loop(ctx: Context[Any], run: str, step: str, ending: str, earlier: Any = None) -> dict[str, str]:
    with _execution(ctx, step, shares_worker=True) as output:
        await asyncio.sleep(_WORK)
    return output


in_worker.undo(_undo)
in_loop.undo(_undo)


@clerk.on("file")
def file(ctx: Context[Any], run: str) -> dict[str, str]:
    with attempt(ctx, run, "file"):
        time.sleep(_WORK)
    return {"filed": run}


def _step(name: str, does: Action[..., Any] = in_worker) -> Instruction:
    return Instruction(does, {"step": name})


def _machine() -> Workflow:
    return Workflow(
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


def _dataflow(version: int) -> Dataflow:
    gate = "gate" if version == 1 else "approval"  # A run of one version does not fit the other.
    steps = {
        "reserve": Step(_step("reserve", in_loop)),
        "charge": Step(_step("charge"), after=["reserve"]),
        gate: Step(Human("Go on?"), after=["reserve"]),
        "pack": Step(_step("pack"), after=[gate], on="approved"),
        "ship": Step(_step("ship"), after=["charge", "pack"]),
    }
    return Dataflow("dataflow", steps, version=version, saga=True)


@workflow(saga=True)
async def function(flow: WorkflowContext, run: str, ending: str) -> None:
    async def step(name: str, does: Action[..., Any] = in_worker, **earlier: Any) -> Any:
        return await flow.run(does, {"run": run, "ending": ending, "step": name, "earlier": earlier}, name=name)

    # A replay that lost this value would ask for the next step with other params, which blocks the run.
    nonce = await flow.record(lambda: uuid.uuid4().hex, name="nonce")
    reserved = await step("reserve", nonce=nonce)
    await flow.run(Human("Go on?"), name="gate")
    charged, packed = await asyncio.gather(step("charge", reserve=reserved), step("pack", in_loop, reserve=reserved))
    await flow.sleep(_WORK)
    await step("ship", charge=charged, pack=packed)


SAGAS: list[Any] = [_machine(), function, *(_dataflow(version) for version in range(1, RELEASE + 1))]
WORKFLOWS = {each.name: each for each in SAGAS}
"""The highest version of each."""
DEFINITIONS: list[Any] = [clerk, *SAGAS]
