"""An actor in a process of its own."""

from __future__ import annotations

import os

from benchmarks.figures import Figures, check, round_trips
from tutela import Actor, Child, Instance


class Distant(Actor):
    def on_receive(self, number: int | None) -> int:
        return os.getpid() if number is None else number + 1


def ask_a_process(size: int, instance: Instance) -> Figures:
    ref = instance.spawn(Child(Distant, process=True))
    check(ref.ask(None) == os.getpid(), False)
    return round_trips(size, ref.ask)
