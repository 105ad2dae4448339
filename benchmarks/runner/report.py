"""Results as text for a terminal, and as JSON. No I/O."""

from __future__ import annotations

from typing import Any

from benchmarks.case import TUTELA, Case
from benchmarks.figures import MORE_IS_BETTER
from benchmarks.runner.results import Entry, Result, Verdict, judge, rounded


def as_text(case: Case, result: Result) -> str:
    lines = [f"{case.name}: {case.title}{' (quick: a tenth of the size)' * result.quick}"]
    for name, entry in result.entries.items():
        line = f"  {name:<20} {describe_entry(entry)}"
        if name != TUTELA and result.headline and (ratio := result.ratio(name, result.headline)) is not None:
            line += f"  [Tutela: {rounded(ratio)}x]"
        lines.append(line)
        if entry.error:
            lines += [f"      {each}" for each in entry.error.splitlines()]
    for target in case.targets:
        verdict = judge(target, result)
        needed, goal = describe_bounds(verdict)
        lines.append(f"  => {describe_value(verdict)}; needed {needed}{f'; goal {goal}' if goal else ''}")
    return "\n".join(lines)


def summary(results: list[tuple[Case, Result]]) -> str:
    outcomes = [(case.name, judge(target, result).needed) for case, result in results for target in case.targets]
    lines = [f"Needed: {sum(outcome == 'met' for _, outcome in outcomes)} of {len(outcomes)} met."]
    entries = [(case.name, name, entry) for case, result in results for name, entry in result.entries.items()]
    for heading, names in {
        "Missed": [name for name, outcome in outcomes if outcome == "missed"],
        "Not measured": [name for name, outcome in outcomes if outcome == "not measured"],
        "Skipped": [f"{name} ({entry.skipped})" for _, name, entry in entries if entry.skipped],
        "Failed": [f"{case} ({name})" for case, name, entry in entries if entry.error],
    }.items():
        if names:
            lines.append(f"{heading}: {', '.join(dict.fromkeys(names))}")
    return "\n".join(lines)


def as_json(case: Case, result: Result) -> dict[str, Any]:
    data = result.model_dump()
    for name, entry in result.entries.items():
        data["entries"][name] |= {
            "medians": entry.medians,
            "spreads": {figure: entry.spread(figure) for figure in entry.medians},
            "ratios": {figure: result.ratio(name, figure) for figure in entry.medians},
        }
    return {"title": case.title, **data, "verdicts": [judge(target, result).model_dump() for target in case.targets]}


def describe_entry(entry: Entry) -> str:
    if entry.skipped or entry.error:
        return f"skipped: {entry.skipped}" if entry.skipped else "failed"
    parts = [f"{rounded(median)} {figure}" for figure, median in entry.medians.items()]
    if (spread := entry.spread(next(iter(entry.medians)))) is not None:
        parts[0] += f" ±{spread:.0%}"
    return ", ".join(parts)


def describe_value(verdict: Verdict) -> str:
    target = verdict.target
    if verdict.value is None:
        return f"{target.figure} against {' or '.join(target.against)}" if target.against else target.figure
    if verdict.against:
        return f"{rounded(verdict.value)}x {verdict.against} ({target.figure})"
    return f"{rounded(verdict.value)} {target.figure}"


def describe_bounds(verdict: Verdict) -> tuple[str, str]:
    target = verdict.target
    sign, times = "≥" if target.figure in MORE_IS_BETTER else "≤", "x" if target.against else ""
    goal = "" if target.goal is None else f"{sign} {rounded(target.goal)}{times}: {verdict.goal}"
    return f"{sign} {rounded(target.needed)}{times}: {verdict.needed}", goal
