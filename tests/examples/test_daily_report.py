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
