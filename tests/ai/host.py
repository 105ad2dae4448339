"""A host for the tests that need processes: python -m tests.ai.host STORE PROVIDER JOURNAL CONVERSATION RUN_ID.

It notes each step's start and end in the journal. With DIE set, it kills itself at the first that is new there.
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

store, url, journal, conversation, run_id = sys.argv[1:]
tools = [tool(actions.search), tool(actions.refund)]
support = Orchestrator(Agent(model_at(url), name="helper", tools=tools, capabilities=[Durability()]))


def note(event):
    line = f"{event.type.removeprefix('tutela.run.step_')} {event.data['step']}"
    is_new = line not in Path(journal).read_text().splitlines()
    actions.note(journal, line)
    if is_new and os.environ.get("DIE"):
        os.kill(os.getpid(), signal.SIGKILL)


with Instance("shop", storage=store, agents=[support], default_backoff=0) as shop:
    shop.subscribe("tutela.run.step_started", note)
    shop.subscribe("tutela.run.step_finished", note)
    run = shop.start(support, {"prompt": run_id, "conversation": conversation}, id=run_id)
    actions.note(journal, f"stored {run_id}")
    print(run.result(60))
