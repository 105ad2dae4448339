"""A short chaos run passes, and the checks fail on planted defects and on a ledger that has been tampered with."""

import copy
import json
import subprocess
import sys
from pathlib import Path

import pytest

from chaos import checks
from chaos.faults import ORDERLY

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the harness adopts orphans as only Linux can")

SLOW = ["freeze host", "freeze spawner", "restart server", "kill spawner", *ORDERLY]


def play(folder, *options):
    command = [sys.executable, "-m", "chaos", "--ledgers", folder, *options]
    ended = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, check=False)
    ledgers = list(folder.glob("*.jsonl"))
    assert len(ledgers) == 1, ended.stderr
    return ended, [json.loads(line) for line in ledgers[0].read_text().splitlines()]


@pytest.fixture(scope="module")
def short_run(tmp_path_factory):
    options = [
        "--stores",
        "sqlite",
        "--hosts",
        "2",
        "--rounds",
        "1",
        "--faults",
        "80",
        "--pace",
        "0.02",
        "--without",
        *SLOW,
    ]
    return play(tmp_path_factory.mktemp("ledgers"), *options)


def first(entries, kind, **facts):
    return next(each for each in entries if each["kind"] == kind and facts.items() <= each.items())


def lose_a_signal(entries):
    next(each for each in entries if each["kind"] == "account" and each["marks"])["marks"].pop()


def double_a_signal(entries):
    marks = next(each for each in entries if each["kind"] == "account" and each["marks"])["marks"]
    marks.append(marks[0])


def swap_signals(entries):
    for each in entries:
        each.get("marks", []).reverse()


def tick_twice(entries):
    entries.append(first(entries, "clock"))


def repeat_a_step(entries):
    entries.append(first(entries, "step", step="reserve", run=first(entries, "step", step="ship")["run"]))


def change_a_key(entries):
    entries.insert(0, {**first(entries, "step"), "key": "another"})


def skip_an_undo(entries):
    run = first(entries, "undo", step="pack")["run"]
    entries[:] = [
        each for each in entries if (each["kind"], each.get("run"), each.get("step")) != ("undo", run, "pack")
    ]


def undo_too_early(entries):
    entries.insert(0, first(entries, "undo", step="reserve", run=first(entries, "undo", step="pack")["run"]))


def cross_answers(entries):
    first(entries, "acknowledged", method="ask_actor")["answer"] = "another's"


def leave_a_call_waiting(entries):
    first(entries, "closed")["unanswered"] = 1


def fail_a_step_that_never_ran(entries):
    entries[:] = [each for each in entries if each["kind"] != "fault"]
    failure = {"owner": "a run", "name": "ship", "budget": 2, "error": "WorkerCrashedError", "text": "cut off"}
    entries.append({"kind": "failed", "at": entries[-1]["at"], **failure})


def skip_an_attempt(entries):
    entries[:] = [each for each in entries if each["kind"] not in ("fault", "closed")]
    entries.append({**first(entries, "attempt"), "owner": "a run", "number": 2})


def repeat_an_attempt(entries):
    entries.append(first(entries, "attempt"))


def attempt_too_often(entries):
    begun = first(entries, "attempt", budget=2)
    entries += [{**begun, "number": number, "host": "another"} for number in (3, 4, 5)]


def lose_a_task(entries):
    lost = first(entries, "acknowledged", method="enqueue")["answer"]
    entries[:] = [each for each in entries if each.get("id") != lost]


def run_tasks(entries, tasks, *, apart, seconds):
    """Add attempts of queued tasks, each given by its name and its key."""
    for number, (name, key) in enumerate(tasks):
        which = {"host": "another", "owner": "a mark", "name": f"queued {name}", "number": number + 1, "pid": 1}
        entries.append({"kind": "attempt", **which, "key": key, "budget": 11, "time": number * apart})
        entries.append({"kind": "attempt ended", **which, "time": number * apart + seconds})


def run_a_task_twice_at_once(entries):
    run_tasks(entries, ["a1", "a2"], apart=0.1, seconds=1)


def pass_the_concurrency(entries):
    run_tasks(entries, ["a1", "b2", "c3", "d4"], apart=0.1, seconds=1)


def pass_a_keys_concurrency(entries):
    run_tasks(entries, ["a1", "b1"], apart=0.1, seconds=1)


def pass_the_rate(entries):
    run_tasks(entries, [(number, "1") for number in range(19)], apart=0.05, seconds=0.01)


def lose_a_field(entries):
    entries.append({"kind": "account", "id": "another", "marks": [{"mark": "m", "stamp": 1}] * 2})


def set_a_signal_aside(entries):
    entries.append({"kind": "dead letter", "at": 0, "id": "a1", "type": "inline", "mark": "m", "reason": "host died"})


def test_a_short_run_breaks_no_promise(short_run):
    ended, entries = short_run
    assert ended.returncode == 0, ended.stdout + ended.stderr
    assert checks.faults_landed(entries).keys() >= {"kill host", "crash actor"}
    assert all(checks.work_checked(entries).values())


@pytest.mark.parametrize(
    ("tamper", "check"),
    [
        (lose_a_signal, "signal lost"),
        (double_a_signal, "signal doubled"),
        (swap_signals, "signal out of order"),
        (tick_twice, "tick"),
        (repeat_a_step, "step repeated"),
        (change_a_key, "step repeated"),
        (skip_an_undo, "saga"),
        (undo_too_early, "saga"),
        (cross_answers, "call"),
        (leave_a_call_waiting, "call"),
        (fail_a_step_that_never_ran, "failed without running"),
        (skip_an_attempt, "attempt skipped"),
        (repeat_an_attempt, "attempt went back"),
        (attempt_too_often, "budget exceeded"),
        (lose_a_task, "task lost"),
        (run_a_task_twice_at_once, "task doubled"),
        (pass_the_concurrency, "limit passed"),
        (pass_a_keys_concurrency, "limit passed"),
        (pass_the_rate, "limit passed"),
        (lose_a_field, "field lost"),
        (set_a_signal_aside, "dead letter"),
    ],
)
def test_a_ledger_that_shows_a_fault_fails(short_run, tamper, check):
    entries = copy.deepcopy(short_run[1])
    tamper(entries)
    assert check in checks.violations(entries)


@pytest.mark.system
def test_defects_planted_in_a_host_are_found(tmp_path):
    options = ["--stores", "sqlite", "--hosts", "1", "--rounds", "2", "--faults", "8", "--patience", "0"]
    plants = ["drop-signals", "repeat-timers", "skip-undo", "lose-a-slot"]
    plants += ["leak-memory", "leak-thread", "leak-descriptor", "leak-process"]
    ended, entries = play(tmp_path, *options, "--without", *SLOW, "kill host", "--plant", *plants)
    leaks = {"process leak", "thread leak", "descriptor leak", "memory growth", "slot leak"}
    assert checks.violations(entries).keys() >= {"signal lost", "signal doubled", "saga", *leaks}
    # With no patience a signal that is merely late counts as lost, so look for the plant itself.
    assert not any("sender" in mark for each in entries for mark in each.get("marks", ()))
    assert ended.returncode == 1 and "BROKEN signal lost" in ended.stdout


@pytest.mark.system
@pytest.mark.parametrize(
    ("plants", "broken"),
    [
        (["charge-waiting-work", "extra-attempt"], {"failed without running", "budget exceeded"}),
        (["forget-attempts", "ignore-limits"], {"attempt went back", "limit passed"}),
    ],
)
def test_defects_in_attempts_are_found_by_a_restart_under_a_backlog(tmp_path, plants, broken):
    options = ["--stores", "sqlite", "--hosts", "1", "--rounds", "1", "--faults", "1", "--patience", "2"]
    _, entries = play(tmp_path, *options, "--only", "restart under backlog", "--plant", *plants)
    assert checks.violations(entries).keys() >= broken
