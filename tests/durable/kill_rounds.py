"""Usage: kill_rounds.py STORAGE ROUNDS. Prints, as JSON Lines, what each of a row of processes found and was told.

Each but the last is killed at a random moment. They are forked from this one, which saves an import for each.
"""

import json
import os
import random
import select
import signal
import sys
import threading
import time
import traceback

from tutela import (
    Agent,
    Context,
    Cron,
    CronCancel,
    Emit,
    Instance,
    Instruction,
    Result,
    RunTask,
    Schedule,
    Signal,
    action,
)
from tutela.testing import ManualClock

IDS = ("a", "b", "c")
ledger, mirror = Agent("ledger"), Agent("mirror")


@action(timeout=0)
def errand():
    return None


@ledger.on("add", timeout=0)
def add(ctx: Context):
    count = ctx.state.get("add", 0) + 1
    return Result(
        {"add": count},
        Cron("0 0 29 2 *", "tick", job_id=f"job {count}"),
        CronCancel(f"job {count - 1}"),
        Schedule(0.002, "timer", durable=True),
        RunTask(Instruction(errand), reply="task"),
        Emit("copy", to=(mirror, ctx.agent_id)),
    )


def tally(ctx: Context):
    return {ctx.signal.type: ctx.state.get(ctx.signal.type, 0) + 1}


ledger.on("timer", tally, timeout=0)
ledger.on("task", tally, timeout=0)
mirror.on("copy", tally, timeout=0)


def say(*line):
    os.write(1, json.dumps(line).encode() + b"\n")


def look(shop):
    refs = [shop.agent(ledger, each) for each in IDS]
    for ref in refs:
        say("found", ref.id, [ref.state().get("add", 0), [job.job_id for job in ref.jobs()]])
    return refs


def work(storage, acknowledged):
    def keep_adding(ref):
        while True:
            say("acknowledged", ref.id, ref.ask(Signal("add"))["add"])
            os.write(acknowledged, b".")

    for ref in look(Instance("shop", storage=storage, agents=[ledger, mirror])):
        threading.Thread(target=keep_adding, args=(ref,)).start()
    time.sleep(30)


def kill_one(storage, chance):
    listening, acknowledged = os.pipe()
    if (pid := os.fork()) == 0:
        try:
            work(storage, acknowledged)
        except BaseException:
            traceback.print_exc()
        os._exit(1)
    os.close(acknowledged)
    if chance.random() < 0.75:  # the others die while they open the store, or resume its work
        select.select([listening], [], [], 30)
    time.sleep(chance.uniform(0, 0.03))
    os.kill(pid, signal.SIGKILL)
    assert os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]) == -signal.SIGKILL
    os.close(listening)


def main(storage, rounds):
    Cron("0 0 29 2 *", "tick").next_after(ManualClock().now())  # so that no round pays for the lazy imports
    if storage.startswith("postgres"):
        import psycopg  # noqa: F401
    chance = random.Random(0)
    for _ in range(int(rounds)):
        kill_one(storage, chance)
    clock = ManualClock(time.time())
    with Instance("shop", storage=storage, agents=[ledger, mirror], clock=clock) as shop:
        clock.advance(60)
        for letter in shop.dead_letters():  # Three of the kills may have landed in the turns of one signal.
            letter.retry()
        clock.advance(0)
        for ref in look(shop):
            say("ended", ref.id, {**ref.state(), **shop.agent(mirror, ref.id).state()})


if __name__ == "__main__":
    main(*sys.argv[1:])
