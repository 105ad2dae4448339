"""The command line."""

from __future__ import annotations

import argparse
import difflib
import json
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from benchmarks.case import Case
from benchmarks.runner import report
from benchmarks.runner.measuring import run_cases
from benchmarks.runner.page import Page, PageError


def main(arguments: Sequence[str], cases: Sequence[Case], page_path: Path) -> int:
    """Run the benchmarks. Return 1 if a contender failed or gave a wrong answer; a missed target is only reported."""
    parser = _parser()
    options = parser.parse_intermixed_args(arguments)
    names = [case.name for case in cases]
    for name in options.cases:
        if name not in names:
            near = difflib.get_close_matches(name, names, 1)
            parser.error(f"there is no case {name!r}; " + (f"did you mean {near[0]!r}?" if near else "see --list"))
    if options.rounds is not None and options.rounds < 1:
        parser.error(f"--rounds must be at least 1, got {options.rounds}")
    chosen = [case for case in cases if case.name in options.cases or not (options.cases or case.only_if_named)]
    if options.list:
        titles = {case.name: case.title for case in chosen}
        print(
            json.dumps(titles) if options.json else "\n".join(f"{name:<17} {title}" for name, title in titles.items())
        )
        return 0
    try:
        page = Page(page_path) if options.write_docs else None
    except PageError as error:
        parser.error(str(error))

    results, failed, text = [], False, sys.stderr if options.json else sys.stdout
    began = case_began = time.monotonic()
    for case, result in run_cases(chosen, quick=options.quick, rounds=options.rounds):
        results.append((case, result))
        took, case_began = time.monotonic() - case_began, time.monotonic()
        print(f"{report.as_text(case, result)}\n  ({took:.0f} s)\n", file=text, flush=True)
        if any(entry.error for entry in result.entries.values()):
            failed = True
        elif page is not None:  # case by case, so that an interrupted run keeps what it measured
            page.update(cases, {case.name: result})
    print(f"{report.summary(results)}\nThe run took {(time.monotonic() - began) / 60:.1f} minutes.", file=text)
    if options.json:
        print(json.dumps({case.name: report.as_json(case, result) for case, result in results}, indent=2))
    return int(failed)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks", description="Measure Tutela beside its peers.")
    parser.add_argument("cases", nargs="*", metavar="CASE", help="the cases to run (default: all but a few slow ones)")
    parser.add_argument("--list", action="store_true", help="name the cases, and run none")
    parser.add_argument("--quick", action="store_true", help="one round at a tenth of each size: a rough estimate")
    parser.add_argument("--rounds", type=int, metavar="N", help="how many times to run each contender")
    parser.add_argument("--json", action="store_true", help="print JSON; the text goes to standard error")
    parser.add_argument("--write-docs", action="store_true", help="update these cases in docs/performance.md")
    return parser
