import json
import subprocess
import sys
from pathlib import Path

EXAMPLE = Path(__file__).parents[2] / "examples" / "daily_report"


def test_the_demo():
    done = subprocess.run([sys.executable, EXAMPLE / "demo.py"], capture_output=True, text=True, timeout=100)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.splitlines() == [
        "Sat 06:00 EST  Report of 2030-03-09: 2 sold, $25.00",
        "Sun 06:00 EDT  Report of 2030-03-10: 0 sold, $0.00",
        "Sun 13:00 EDT  The process stops",
        "Mon 09:00 EDT  The process is back",
        "Mon 09:00 EDT  Report of 2030-03-11: 1 sold, $7.50",
        "Mon 10:00 EDT  Someone asks for today's report again",
        "Thu 10:00 EDT  Three days after report.cancel, jobs: 0",
    ]


def test_the_app_under_tutela_run_reports_on_request_but_not_for_an_earlier_day(tmp_path):
    sale, report = {"type": "sale.recorded", "data": {"amount": "3.10"}}, {"type": "report.generate"}
    earlier = {**report, "time": "2020-01-01T12:00:00Z"}
    command = ["-m", "tutela", "run", EXAMPLE / "app.py", "--storage", tmp_path / "a.db", "--signals", "-", "--json"]
    signals = json.dumps([sale, report, sale, earlier])
    done = subprocess.run([sys.executable, *command], input=signals, capture_output=True, text=True, timeout=100)
    assert done.returncode == 0, done.stdout
    assert json.loads(done.stdout)["agents"][0]["state"]["sales"] == 1
