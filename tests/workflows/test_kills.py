"""A run with a fan-out, an approval and a saga, whose host is killed at every commit."""

import itertools
import json
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

STEPS = ["first", "review", "review.left", "review.right", "review.right.deep", "last"]
ENDING = ["failure", "out of stock", {**dict.fromkeys(STEPS, "compensated"), "gate": "success", "check": "failure"}]
STAGES = ["first", "review", "last", "undo last", "undo review", "undo first"]


def stage_of(name):
    return name.replace("left", "review").replace("deep", "review")


def test_it_ends_as_it_would_have_and_nothing_finished_runs_again(storage_url, tmp_path):
    command = [sys.executable, "-m", "tests.workflows.kill_at_commits", storage_url, tmp_path]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, timeout=110)
    assert done.returncode == 0, done.stderr
    kills = repeats = 0
    for journal in tmp_path.glob("*.jsonl"):
        entries = [json.loads(line) for line in journal.read_text().splitlines()]
        ran, keys = [entry[1] for entry in entries if entry[0] == "ran"], defaultdict(list)
        for _, name, key in (entry for entry in entries if entry[0] == "ran"):
            keys[name].append(key)
        assert entries[-1] == ["ended", *ENDING], journal.name
        assert [stage for stage, _ in itertools.groupby(map(stage_of, ran))] == STAGES, journal.name
        assert len(keys) == len({key for each in keys.values() for key in each}) == 8, journal.name
        assert all(ran.count(entry[1]) <= 1 for entry in entries if entry[0] == "stored"), journal.name
        if journal.name.startswith("after"):  # only a branch beside the one that was committed can be cut off
            assert {name for name in keys if len(keys[name]) > 1} <= {"left", "deep"}, journal.name
        kills += ["killed"] in entries
        repeats += len(ran) - len(keys)
    assert kills >= 20 and repeats >= 7
