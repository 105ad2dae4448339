"""The results of a case, and the ratios and verdicts that follow from them. Nothing here does I/O."""

from __future__ import annotations

import math
import statistics
from typing import Literal

from pydantic import BaseModel

from benchmarks.case import TUTELA, Case, Target
from benchmarks.figures import MORE_IS_BETTER, Figures


class Entry(BaseModel):
    """One contender's figures in a case."""

    size: int
    rounds: list[Figures] = []
    skipped: str | None = None
    error: str | None = None

    @property
    def medians(self) -> Figures:
        if self.error or not self.rounds:
            return {}
        return {name: statistics.median(figures[name] for figures in self.rounds) for name in self.rounds[0]}

    def spread(self, figure: str) -> float | None:
        """Return half the range of the rounds, as a fraction of their median."""
        values, median = [figures[figure] for figures in self.rounds], self.medians[figure]
        return (max(values) - min(values)) / 2 / abs(median) if len(values) > 1 and median else None


class Result(BaseModel):
    entries: dict[str, Entry]
    quick: bool
    date: str
    machine: str
    load: float
    """The machine's load average just before the run began."""
    versions: dict[str, str]

    def median(self, contender: str, figure: str) -> float | None:
        return self.entries[contender].medians.get(figure) if contender in self.entries else None

    @property
    def headline(self) -> str | None:
        return next((name for entry in self.entries.values() for name in entry.medians), None)

    def ratio(self, contender: str, figure: str) -> float | None:
        """Return Tutela's median divided by that contender's."""
        ours, theirs = self.median(TUTELA, figure), self.median(contender, figure)
        return ours / theirs if ours is not None and theirs else None


class Verdict(BaseModel):
    target: Target
    against: str | None = None
    value: float | None = None
    needed: Literal["met", "missed", "not measured"] = "not measured"
    goal: Literal["met", "missed", "not measured"] | None = None


def judge(target: Target, result: Result) -> Verdict:
    more = target.figure in MORE_IS_BETTER
    against, value = None, result.median(TUTELA, target.figure)
    if target.against:
        against = best_of(target.against, target.figure, result)
        value = None if against is None else result.ratio(against, target.figure)

    def outcome(bound: float) -> Literal["met", "missed", "not measured"]:
        if value is None:
            return "not measured"
        return "met" if (value >= bound if more else value <= bound) else "missed"

    goal = None if target.goal is None else outcome(target.goal)
    return Verdict(target=target, against=against, value=value, needed=outcome(target.needed), goal=goal)


def best_of(contenders: tuple[str, ...], figure: str, result: Result) -> str | None:
    medians = {name: median for name in contenders if (median := result.median(name, figure)) is not None}
    return (max if figure in MORE_IS_BETTER else min)(medians, key=medians.__getitem__, default=None)


def lead_over_best_peer(case: Case, result: Result, figure: str | None) -> tuple[str, float] | None:
    """Return the best peer by that figure, and how many times better Tutela is. Below 1, Tutela is worse."""
    if figure is None:
        return None
    peers = tuple(each.name for each in case.contenders if each.peer and each.name != TUTELA)
    best = best_of(peers, figure, result)
    if best is None or (ratio := result.ratio(best, figure)) is None or ratio <= 0:
        return None
    return best, ratio if figure in MORE_IS_BETTER else 1 / ratio


def rounded(value: float) -> str:
    """Round to three significant digits, which is more precision than a benchmark has."""
    if not value:
        return "0"
    places = 2 - math.floor(math.log10(abs(value)))
    text = f"{round(value, places):,.{max(0, places)}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text
