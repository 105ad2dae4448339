"""A host for the tests that need processes: python -m tests.ai.host STORE PROVIDER JOURNAL CONVERSATION RUN_ID.

It notes each step's start and end in the journal. With DIE set, it kills itself at each that is new there, and when the
model has streamed "Half". Each life is then a fork of this process, which saves importing Pydantic AI again.
"""

import os
import signal
import sys
from pathlib import Path

from pydantic_ai import Agent

from tests.ai import actions
from tests.ai.provider import model_at
from tutela import Instance
from tutela.ai import Durability, Orchestrator, tool

MAX_LIVES = 30

store, url, journal, conversation, run_id = sys.argv[1:]
tools = [tool(actions.search), tool(actions.refund)]
support = Orchestrator(Agent(model_at(url), name="helper", tools=tools, capabilities=[Durability(retries=9)]))


def reach(point):
    is_new = point not in Path(journal).read_text().splitlines()
    actions.note(journal, point)
    if is_new and "DIE" in os.environ:
        os.kill(os.getpid(), signal.SIGKILL)


def live():
    with Instance("shop", storage=store, agents=[support], default_backoff=0) as shop:
        for kind in ("started", "finished"):
            shop.subscribe(f"tutela.run.step_{kind}", lambda event, kind=kind: reach(f"{kind} {event.data['step']}"))
        run = shop.start(support, {"prompt": run_id, "conversation": conversation}, id=run_id)
        actions.note(journal, f"stored {run_id}")
        for entry in run.stream():
            if entry.data == "Half":
                reach("streamed Half")
        print(run.result(60))


for _ in range(MAX_LIVES if "DIE" in os.environ else 0):
    if not (child := os.fork()):
        break
    if (code := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])) != -signal.SIGKILL:
        sys.exit(code)
    actions.note(journal, "killed")
live()
