"""`demo.py [FOLDER]`: survey a folder of Python files, along with one file that hangs and one that crashes."""

import json
import resource
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
from app import Counts, surveyor, totals
from signals import SURVEYORS, chosen_folder, python_files, signals_for

from tutela import Future, Instance, Signal, TreeNode, TutelaError

TRAPS = {
    "hangs.py": ("# TODO(" + "a" * 64 + "\n", "ActionTimeoutError"),
    "crashes.py": ("from " + "." * 900_000 + " import x\n", "WorkerCrashedError"),
}


def main() -> int:
    folder, began = chosen_folder(), time.monotonic()
    files = list(python_files(folder))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # the crash should leave no core file
    say(f"Surveying {len(files):,} Python files in {folder} with {SURVEYORS} agents. Two more go first:")
    say("  hangs.py    sends a regular expression into endless backtracking")
    say("  crashes.py  overflows the C stack of the process that analyses it")

    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(1) as aside:
        traps = [Path(scratch, name) for name in TRAPS]
        for trap in traps:
            trap.write_text(TRAPS[trap.name][0])
        recounting = aside.submit(recount, files)
        with Instance("survey", agents=[surveyor, totals]) as survey:
            failed = run_survey(survey, traps + files)
            counts = survey.agent(totals, "all").ask(
                Signal("file.analysed", {"counts": Counts()})
            )  # This turn comes last.
            heading("The agents carried on")
            for ref in sorted(survey.agents(), key=lambda ref: ref.path):
                say(f"  {ref.agent.name + '/' + ref.id:<12}{ref.state().files:>7,} files")
        recounted = recounting.result()

    expected = sum((Counter(recounted[str(path)]) for path in files if path not in failed), Counter())
    heading(f"{'Totals':<14}{'agents':>11}{'plain loop':>13}")
    for name, count in counts:
        say(f"  {name:<12}{count:>11,}{expected[name]:>13,}")
    unparsable = [str(path.relative_to(folder)) for path in files if "unparsable" in recounted[str(path)]]
    if unparsable:
        say(f"  Among those that do not parse: {', '.join(unparsable[:2])}")

    checks = {
        "the totals match an independent count": counts == Counts(**expected),
        "the hang and the crash were contained": all(failed.get(trap) == TRAPS[trap.name][1] for trap in traps),
        "no process is left": not psutil.Process().children(),
    }
    heading(f"Done in {time.monotonic() - began:.1f} s")
    for claim, holds in checks.items():
        say(f"  {'ok' if holds else 'FAILED'}: {claim}")
    return 0 if all(checks.values()) else 1


def run_survey(survey: Instance, paths: list[Path]) -> dict[Path, str]:
    """Survey the files, and return the type of error for each file that failed."""
    survey.agent(totals, "all")
    with survey.subscribe("tutela.worker.killed", report_kill):
        replies = [survey.agent(surveyor, str(each.subject)).ask(each, block=False) for each in signals_for(paths)]
        tree = busiest_tree(survey, replies[0])
        heading("The supervision tree, while it works")
        for line in str(tree).splitlines():
            say(f"  {line}")
        heading("Killed and reported")
        failed = {}
        for number, (path, reply) in enumerate(zip(paths, replies, strict=True), 1):
            try:
                reply.get()
            except TutelaError as error:
                failed[path] = error.type
                say(f"  {path.name}: {error.type}: {error.message}")
            if sys.stdout.isatty():
                print(f"  {number:,} of {len(paths):,} files", end="\r", flush=True)
        return failed


def busiest_tree(survey: Instance, hang: Future[Counts]) -> TreeNode:
    """Watch for a moment when every surveyor has a task in a worker; settle for fewer after a second."""

    def tasks(tree: TreeNode) -> int:
        return sum(node.kind == "task" and node.pid is not None for node in tree.walk())

    best, enough = survey.tree(), time.monotonic() + 1
    while tasks(best) < SURVEYORS and not hang.done() and not (tasks(best) and time.monotonic() > enough):
        time.sleep(0.01)
        best = max(best, survey.tree(), key=tasks)
    return best


def report_kill(event: Signal) -> None:
    pid = event.data["pid"]
    say(f"  worker {pid} was killed at its time limit, and is {'STILL THERE' if psutil.pid_exists(pid) else 'gone'}")


def recount(files: list[Path]) -> dict[str, dict[str, int]]:
    command = [sys.executable, str(Path(__file__).with_name("recount.py"))]
    listed = json.dumps([str(path) for path in files]).encode()
    return dict(json.loads(subprocess.run(command, input=listed, capture_output=True, check=True).stdout))


def heading(text: str) -> None:
    say("")
    say(text)


def say(text: str) -> None:
    """Print text with its control characters escaped, because a file's name may hold terminal escapes."""
    shown = "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)
    sys.stdout.write(("\x1b[K" if sys.stdout.isatty() else "") + shown + "\n")


if __name__ == "__main__":
    sys.stdout.reconfigure(errors="backslashreplace", line_buffering=True)  # type: ignore[union-attr]
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
