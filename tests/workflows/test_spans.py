import json
import subprocess
import sys
from pathlib import Path


def test_steps_are_spans_in_their_callers_trace_also_after_a_restart(tmp_path):
    command = [sys.executable, "-m", "tests.workflows.traced", tmp_path / "shop.db"]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, timeout=100)
    assert (done.returncode, done.stderr) == (0, "run 'r' of 'order' failed: out of stock\n")
    trace_id, spans = json.loads(done.stdout)
    ours = {span["context"]["span_id"]: span for span in spans if span["context"]["trace_id"] == f"0x{trace_id}"}

    def path(span):
        return f"{path(ours[span['parent_id']])} > {span['name']}" if span["parent_id"] else span["name"]

    run = "request > start order > run order"
    paths = {path(span).removeprefix(run): span["status"]["status_code"] for span in ours.values()}
    expected = {" > step fan > step a > attempt charge": "UNSET", " > step gate": "UNSET", " > step check": "ERROR"}
    assert paths.items() >= {**expected, " > compensate charge": "UNSET", "": "ERROR"}.items()
    assert "hunter2" not in done.stdout
