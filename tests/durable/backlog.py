"""A host with a backlog of stored work, for a test to kill or close. As a program it takes FOLDER KIND RETRIES."""

import asyncio
import os
import sys
import time
from pathlib import Path

from tutela import Agent, Context, Instance, Instruction, Result, RunTask, Signal, Workflow, action

SIZE = {"worker": 6, "async": 6, "inline": 40}


def note(folder, line):
    with open(Path(folder, "log"), "a") as log:
        log.write(line + "\n")


def lines(folder):
    return (
        [line.split() for line in Path(folder, "log").read_text().splitlines()] if Path(folder, "log").exists() else []
    )


def hold(folder, n, ctx):
    note(folder, f"began {n} {ctx.attempt}")
    while not Path(folder, "go").exists():
        time.sleep(0.01)
    return n


@action
def in_worker(folder: str, n: int, ctx: Context):
    return hold(folder, n, ctx)


@action(timeout=0)
def inline(folder: str, n: int, ctx: Context):
    return hold(folder, n, ctx)


@action
async def on_loop(folder: str, n: int, ctx: Context):
    hold(folder, n, ctx)  # This blocks the loop, so that the others have to wait.
    await asyncio.sleep(0)


ACTIONS = {"worker": in_worker, "inline": inline, "async": on_loop}


def void(params, error):
    note(params["folder"], f"voided {params['n']}")


for each in ACTIONS.values():
    each.on_error(timeout=0)(void)


def definitions(kind, retries):
    step = Instruction(ACTIONS[kind], retries=retries)
    flow = Workflow("pay", initial="pay", nodes={"pay": step}, transitions={("pay", "ok"): "done"})
    till = Agent("till")

    @till.on("pay", timeout=0)
    def pay(folder: str, n: int):
        return Result(None, RunTask(Instruction(ACTIONS[kind], {"folder": folder, "n": n}, retries=retries), "paid"))

    @till.on("paid", timeout=0)
    def paid(ctx: Context):
        return {"failed": "error" in ctx.signal.data}

    return flow, till


def begin(folder, kind, retries):
    """Open an instance and give it the backlog. The even numbers are runs, and the odd ones are agents' tasks."""
    flow, till = definitions(kind, retries)
    shop = Instance("shop", storage=os.path.join(folder, "s.db"), agents=[flow, till], max_workers=1)
    for n in range(SIZE[kind]):
        params = {"folder": str(folder), "n": n}
        shop.agent(till, str(n)).ask(Signal("pay", params)) if n % 2 else shop.start(flow, params, id=str(n))
    return shop


if __name__ == "__main__":
    shop = begin(sys.argv[1], sys.argv[2], int(sys.argv[3]))
    note(sys.argv[1], "ready")
    time.sleep(60)
