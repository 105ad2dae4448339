"""Kills a host just before and just after each commit of one run, and prints how each run ended.

Each host is a fork of this process, which has no threads, so that a hundred of them cost one import.
"""

import collections
import json
import os
import signal
import sys
import traceback
from pathlib import Path

from tests.workflows.parts import fails, line, statuses
from tutela import Context, FanOut, Human, Instance, action
from tutela.storage.database import Database

storage, folder = sys.argv[1], Path(sys.argv[2])


def note(*entry):
    with journal.open("a") as file:
        print(json.dumps(entry), file=file)


def step(name):
    @action(name=name)
    def do(ctx: Context):
        note("ran", name, ctx.idempotency_key)
        return name

    @do.undo(timeout=0)
    def undo(ctx: Context, params, result):
        note("ran", f"undo {result}", ctx.idempotency_key)

    return do


review = FanOut({"left": step("left"), "right": line({"deep": step("deep")}, "right")}, timeout=0)
nodes = {"first": step("first"), "review": review, "gate": Human("Go?"), "last": step("last"), "check": fails}
workflow = line(nodes, saga=True)


def die_at_a_new_commit(side):
    """A commit is identified by what ran before it. Its number varies, since parallel branches may share one."""
    commit, commits = Database.commit, collections.Counter()

    def is_new():
        so_far = len(journal.read_text().splitlines()) if journal.exists() else 0
        commits[so_far] += 1
        tried = folder / f"{side}-{so_far}-{commits[so_far]}.tried"
        return not tried.exists() and tried.touch() is None

    def fatal(database, change):
        doomed = bool(change.state_rows or change.parts) and is_new()
        if not doomed or side == "after":
            commit(database, change)
        if doomed:
            os.kill(os.getpid(), signal.SIGKILL)

    Database.commit = fatal


def drive(name):
    with Instance(name, storage=storage, agents=[workflow], default_timeout=0) as shop:
        run = shop.start(workflow, id="r")
        while not (seen := run.wait(60)).done:
            run.respond(seen.requests[0].id, "approved")
        note("ended", seen.status, seen.error.message, statuses(seen))


def note_what_is_stored(name):
    with Instance(name, storage=storage) as shop:
        run = shop.find_run("r")
        for entry in run.snapshot().history if run else ():
            note("stored", ("undo " if entry.status == "compensated" else "") + entry.name.rpartition(".")[2])


def in_a_process(*work):
    """Return the exit code of the forked host."""
    if not (pid := os.fork()):
        try:
            for each in work:
                each()
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])


def trial(name, side):
    """Return False once a run has made no commit that was not tried before."""
    code = in_a_process(lambda: die_at_a_new_commit(side), lambda: drive(name))
    if code != 0:
        assert code == -signal.SIGKILL
        note("killed")
        assert in_a_process(lambda: note_what_is_stored(name), lambda: drive(name)) == 0
    return code != 0


if storage.startswith("postgres"):
    import psycopg  # noqa: F401 - once, and not in every fork

for side in ("before", "after"):
    for number in range(1, 100):
        journal = folder / f"{side}-{number}.jsonl"
        if not trial(journal.stem, side):
            break
