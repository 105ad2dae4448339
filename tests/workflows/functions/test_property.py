"""A random function that is stopped at any commit recovers to a possible result, and repeats no finished step."""

import json
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from tests.workflows.functions import programs
from tests.workflows.functions.programs import check_journal, check_trace, finished_places, generate, interpret, note
from tutela import Instance
from tutela.storage.database import Database
from tutela.testing import replay


def stores_after_each_commit(folder, program, journal, monkeypatch):
    """Run a program unbroken, and return a copy of the store as each commit of the run left it."""
    commit, copies = Database.commit, []

    def commit_and_copy(database, change):
        result = commit(database, change)
        if change.state_rows or change.parts:
            copies.append(path := folder / f"{len(copies)}.db")
            with closing(sqlite3.connect(folder / "whole.db")) as source, closing(sqlite3.connect(path)) as copy:
                source.backup(copy)
                copy.execute("DELETE FROM tutela_leases")  # Its holder is this process, which has not died.
                copy.commit()
        return result

    with monkeypatch.context() as patch, Instance("shop", storage=folder / "whole.db", inline=True) as shop:
        patch.setattr(Database, "commit", commit_and_copy)
        check_trace(program, shop.start(interpret, {"program": program, "journal": journal}, id="r").result(30))
    return copies


SEEDS = [*range(2), *(pytest.param(seed, marks=pytest.mark.system) for seed in range(2, 10))]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_run_recovers_from_every_commit(tmp_path, monkeypatch, seed):
    program, journal, ever_stored = generate(seed), tmp_path / "journal", set()
    for store in stores_after_each_commit(tmp_path, program, str(journal), monkeypatch):
        journal.write_text("")
        with Instance("shop", storage=store) as shop:  # With no definition the run is blocked, and does not change.
            for place in finished_places(shop.find_run("r").snapshot()):
                note(journal, "stored", place)
        with Instance("shop", storage=store, agents=[interpret], inline=True) as shop:
            check_trace(program, (run := shop.find_run("r")).result(30))
            replay(run)
        ever_stored |= check_journal(journal)
    assert ever_stored


def test_the_check_refuses_a_trace_that_no_run_could_give():
    program = [["step", 0], ["race", 1, [["step", 2]], [["step", 3], ["step", 4]]]]
    check_trace(program, ["did /0", "did /1.1/3", "did /1.0/2", "won /1.0"])
    for trace in (
        ["did /1.0/2", "did /0", "won /1.0"],
        ["did /0", "did /1.1/3", "won /1.1"],
        ["did /0", "did /1.0/2", "won /1.0", "did /1.1/3"],
        ["did /0", "did /1.1/4", "did /1.0/2", "won /1.0"],
    ):
        with pytest.raises(AssertionError):
            check_trace(program, trace)


HOST = """
import json, os, signal, sys
from tests.workflows.functions.programs import generate, interpret
from tutela import Instance
from tutela.storage.database import Database

storage, journal, seed, doomed = sys.argv[1], sys.argv[2], int(sys.argv[3]), int(sys.argv[4])
commit, commits = Database.commit, 0

def commit_and_die(database, change):
    global commits
    commit(database, change)
    commits += bool(change.state_rows or change.parts)
    if commits == doomed:
        os.kill(os.getpid(), signal.SIGKILL)

Database.commit = commit_and_die
with Instance("shop", storage=storage, agents=[interpret]) as shop:
    print(json.dumps(shop.start(interpret, {"program": generate(seed), "journal": journal}, id="r").result(30)))
"""


@pytest.mark.system
@pytest.mark.parametrize("seed", [0, 5])
def test_a_run_in_workers_survives_real_kills(storage_url, tmp_path, seed):
    journal = tmp_path / "journal"

    def host(doomed):
        command = [sys.executable, "-c", HOST, storage_url, journal, str(seed), str(doomed)]
        return subprocess.run(
            command, capture_output=True, text=True, cwd=Path(programs.__file__).parents[3], timeout=90
        )

    for doomed in (4, 3):
        killed = host(doomed)
        assert killed.returncode == -9, killed.stderr
        with Instance("shop", storage=storage_url) as shop:
            for place in finished_places(shop.find_run("r").snapshot()):
                note(journal, "stored", place)
    last = host(-1)
    assert last.returncode == 0, last.stderr
    check_trace(generate(seed), json.loads(last.stdout))
    assert check_journal(journal)
