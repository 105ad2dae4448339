"""The same graphs in each workflow engine. Rates count steps; latencies are of whole runs."""

from __future__ import annotations

from benchmarks.figures import RATE, Figures, check, round_trips, seconds_for
from benchmarks.libraries.workflows import BRANCHES, STEPS, Engine


def in_turn(size: int, engine: Engine, steps: int = STEPS) -> Figures:
    def run(number: int) -> int:
        [answers] = engine([number])
        check(answers, answers[:1] * steps)
        return answers[0]

    return round_trips(size, run, steps)


def fan_out(size: int, engine: Engine) -> Figures:
    return in_turn(size, engine, BRANCHES)


def at_once(size: int, engine: Engine) -> Figures:
    engine(range(size // 10 + 2))
    expected = [[number + 1] * STEPS for number in range(size)]
    return {RATE: size * STEPS / seconds_for(lambda: engine(range(size)), expected)}
