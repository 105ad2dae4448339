"""Rewrites the measured part of the performance page, its chart, and the results that both are drawn from.

The page is for users, so it has no targets or verdicts. Those are in the terminal's report.
"""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from pydantic import TypeAdapter, ValidationError

from benchmarks.case import TUTELA, Case
from benchmarks.runner import chart
from benchmarks.runner.report import describe_entry
from benchmarks.runner.results import Result, best_of, lead_over_best_peer, rounded

BEGIN, END = "<!-- results: written by --write-docs -->", "<!-- end of results -->"
BUSY = 1.5

_STORED = TypeAdapter(dict[str, Result])


class PageError(Exception):
    pass


class Page:
    """The performance page. It is read at once, so that a damaged page is refused before any time goes on measuring."""

    def __init__(self, path: Path) -> None:
        self._path, self._store = path, path.with_suffix(".json")
        self._prose()
        try:
            self._results = _STORED.validate_json(self._store.read_bytes()) if self._store.exists() else {}
        except ValidationError:
            raise PageError(f"{self._store} does not hold results; restore it, or delete it to start afresh") from None

    def update(self, cases: Sequence[Case], fresh: dict[str, Result]) -> None:
        known = self._results | fresh
        results = [(case, known[case.name]) for case in cases if case.name in known]
        self._results = {case.name: result for case, result in results}
        before, after = self._prose()
        picture = self._path.with_suffix(".svg")
        parts = [f"![Tutela beside the best peer in each case]({picture.name})", _table(results)]
        if any(result.load > BUSY for _, result in results):
            parts.insert(0, "**The machine was busy with other work for some of these rows, so they are rough.**")
        parts += ["### Where Tutela is slower", _slower(results), "### Hardware and versions", _conditions(results)]
        self._store.write_bytes(_STORED.dump_json(self._results, indent=1, exclude_defaults=True) + b"\n")
        picture.write_text(chart.draw(results), "utf-8")
        self._path.write_text("\n\n".join([before + BEGIN, *parts, END + after]), "utf-8")

    def _prose(self) -> tuple[str, str]:
        before, _, rest = (self._path.read_text("utf-8") if self._path.exists() else "").partition(BEGIN)
        _, found, after = rest.partition(END)
        if not found:
            raise PageError(f"{self._path} needs the lines {BEGIN} and {END}")
        return before, after


def _table(results: list[tuple[Case, Result]]) -> str:
    rows = [["Case", "Tutela", "Beside", "Result"], ["---"] * 4]
    for case, result in results:
        others = [f"{name}: {describe_entry(entry)}" for name, entry in result.entries.items() if name != TUTELA]
        rows.append(
            [
                f"**{case.name}**: {case.title}{' (quick run, at a tenth of the size)' * result.quick}",
                describe_entry(result.entries[TUTELA]),
                "<br>".join(others),
                "<br>".join(_ratios(case, result)),
            ]
        )
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _ratios(case: Case, result: Result) -> list[str]:
    """Describe the comparisons that the case is about, or else its headline figure beside the best of the others."""
    compared = [(target.figure, target.against) for target in case.targets if target.against]
    if not compared and result.headline is not None:
        compared = [(result.headline, tuple(name for name in result.entries if name != TUTELA))]
    return [
        f"{rounded(ratio)}x {best} ({figure})"
        for figure, names in compared
        if (best := best_of(names, figure, result)) and (ratio := result.ratio(best, figure)) is not None
    ]


def _slower(results: list[tuple[Case, Result]]) -> str:
    lines = [
        f"- {case.title} ({figure}): {lead[0]} is {rounded(1 / lead[1])} times better."
        for case, result in results
        for figure in result.entries[TUTELA].medians
        if (lead := lead_over_best_peer(case, result, figure)) and lead[1] < 1
    ]
    return "\n".join(lines) or "No peer was ahead in the cases above."


def _conditions(results: list[tuple[Case, Result]]) -> str:
    runs: dict[str, list[tuple[Case, Result]]] = {}
    for case, result in results:
        setting = f"{result.date}, on {result.machine}, with a load average of {result.load:g} beforehand"
        runs.setdefault(setting, []).append((case, result))
    lines = []
    for setting, members in runs.items():
        which = "Every case" if len(runs) == 1 else ", ".join(case.name for case, _ in members)
        versions = dict.fromkeys(" ".join(pair) for _, result in members for pair in result.versions.items())
        lines.append(f"- {which}: {setting}. {', '.join(versions)}.")
    return "\n".join(lines)
