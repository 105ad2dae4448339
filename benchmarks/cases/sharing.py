"""A signal to a stored agent, owned by the sender's process or by another on the same store."""

from __future__ import annotations

import os
import subprocess
import sys

from pydantic import BaseModel

from benchmarks.figures import Figures, check, round_trips
from benchmarks.libraries.instances import on_sqlite
from tutela import Agent, Instance, Signal


class Answer(BaseModel):
    number: int = 0
    pid: int = 0


adder = Agent("adder", Answer)


@adder.on("add", timeout=0)
def add(number: int) -> Answer:
    return Answer(number=number + 1, pid=os.getpid())


def owned_here(size: int, instance: Instance) -> Figures:
    return _ask_owner(size, instance, os.getpid())


def owned_elsewhere(size: int, instance: Instance) -> Figures:
    with subprocess.Popen([sys.executable, "-m", __name__], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as owner:
        assert owner.stdout is not None
        return _ask_owner(size, instance, int(owner.stdout.readline()))


def _ask_owner(size: int, instance: Instance, pid: int) -> Figures:
    ref = instance.agent(adder)

    def add_one(number: int) -> int:
        answer = ref.ask(Signal("add", {"number": number}))
        check(answer.pid, pid)
        return answer.number

    return round_trips(size, add_one)


if __name__ == "__main__":
    with on_sqlite() as other:
        print(other.agent(adder).ask(Signal("add", {"number": 0})).pid, flush=True)
        sys.stdin.read()
