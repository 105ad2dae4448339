import json
import subprocess
import sys
from pathlib import Path


def test_fifty_kills_lose_no_acknowledged_turn_and_none_of_its_work(storage_url):
    script = Path(__file__).with_name("kill_rounds.py")
    done = subprocess.run([sys.executable, script, storage_url, "50"], capture_output=True, text=True, timeout=110)
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    known, ended = dict.fromkeys("abc", 0), {}
    for event, ledger, value in map(json.loads, done.stdout.splitlines()):
        if event == "acknowledged":
            assert value == known[ledger] + 1
            known[ledger] = value
        elif event == "found":
            count, jobs = value
            assert count - known[ledger] in (0, 1)  # a turn may be committed and not yet acknowledged
            assert jobs == [f"job {count}"] * bool(count)
            known[ledger] = count
        else:
            ended[ledger] = value
    assert ended == {ledger: dict.fromkeys(["add", "timer", "task", "copy"], count) for ledger, count in known.items()}
    assert sum(known.values()) >= 25
