"""A short chaos run passes, and the checks fail on planted defects and on a ledger that has been tampered with."""

import copy
import json
import subprocess
import sys
from pathlib import Path

import pytest

from chaos import checks
from chaos.plants import PLANTS

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the harness adopts orphans as only Linux can")

SLOW = ["freeze host", "freeze spawner", "restart server", "kill spawner", "close host"]


def play(folder, *options):
    command = [sys.executable, "-m", "chaos", "--ledgers", folder, *options]
    ended = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, check=False)
    ledgers = list(folder.glob("*.jsonl"))
    assert len(ledgers) == 1, ended.stderr
    return ended, [json.loads(line) for line in ledgers[0].read_text().splitlines()]


@pytest.fixture(scope="module")
def short_run(tmp_path_factory):
    options = ["--stores", "sqlite", "--hosts", "2", "--rounds", "1", "--faults", "60", "--without", *SLOW]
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
    run = first(entries, "acknowledged", ending="fail")["run"]
    entries[:] = [
        each for each in entries if (each["kind"], each.get("run"), each.get("step")) != ("undo", run, "pack")
    ]


def undo_too_early(entries):
    entries.insert(0, first(entries, "undo", step="reserve", run=first(entries, "acknowledged", ending="fail")["run"]))


def cross_answers(entries):
    first(entries, "acknowledged", method="ask_actor")["answer"] = "another's"


def leave_a_call_waiting(entries):
    first(entries, "closed")["unanswered"] = 1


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
    ],
)
def test_a_ledger_that_shows_a_fault_fails(short_run, tamper, check):
    entries = copy.deepcopy(short_run[1])
    tamper(entries)
    assert check in checks.violations(entries)


def test_defects_planted_in_a_host_are_found(tmp_path):
    options = ["--stores", "sqlite", "--hosts", "1", "--rounds", "2", "--faults", "8", "--patience", "0"]
    ended, entries = play(tmp_path, *options, "--without", *SLOW, "kill host", "--plant", *PLANTS)
    leaks = {"process leak", "thread leak", "descriptor leak", "memory growth"}
    assert checks.violations(entries).keys() >= {"signal lost", "signal doubled", "saga", *leaks}
    # With no patience a signal that is merely late counts as lost, so look for the plant itself.
    assert not any("sender" in mark for each in entries for mark in each.get("marks", ()))
    assert ended.returncode == 1 and "BROKEN signal lost" in ended.stdout
