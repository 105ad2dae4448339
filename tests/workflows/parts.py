"""Small parts to build workflows from."""

import os
import threading
import time
from pathlib import Path

from tests.waiting import WAIT_LIMIT, until
from tutela import ActionError, Result, Workflow, action


def line(nodes, name="line", **options):
    """Return a state machine that runs the nodes in order, until one fails or is rejected."""
    names = list(nodes)
    transitions = {(state, "*"): to for state, to in zip(names, [*names[1:], "done"], strict=True)}
    transitions |= {("*", "error"): "failed", ("*", "rejected"): "failed"}
    return Workflow(name, initial=names[0], nodes=nodes, transitions=transitions, **options)


def gives(value=None, outcome="ok"):
    return action(lambda: Result(value, outcome=outcome), name="gives")


@action
def fails():
    raise ActionError("out of stock", {"sku": 7}, retry=False)


def statuses(snapshot):
    return {name: step.status for name, step in snapshot.steps.items()}


class Ledger(list):
    """Records what inline steps and their undos did, in order."""

    def step(self, name, *, first=lambda: None, undo_first=lambda: None):
        @action(name=name)
        def do():
            first()
            self.append(name)
            return {"did": name}

        @do.undo(timeout=0)
        def undo(params, result):
            undo_first()
            self.append(f"undo {result['did']}")

        return do


class Hold:
    """Blocks the inline step that calls it until the test calls `let_go`."""

    def __init__(self):
        self._entered, self._free = threading.Event(), threading.Event()

    def __call__(self):
        self._entered.set()
        assert self._free.wait(WAIT_LIMIT)

    def entered(self):
        assert self._entered.wait(WAIT_LIMIT)

    def let_go(self):
        self._free.set()


@action(timeout=100)
def hangs(pid_file: str):
    Path(pid_file).write_text(f"{os.getpid()}\n")
    time.sleep(100)


def pid_in(path):
    return int(until(lambda: path.exists() and path.read_text()))
