import contextlib
import json
import os
import pty
import re
import signal
import subprocess
import sys

import pytest

from tutela.cli import exit_code_of
from tutela.cli.commands.demo import parse_duration

DEMO = [sys.executable, "-m", "tutela", "demo"]


@contextlib.contextmanager
def on_a_terminal(*arguments):
    """Yield the process, and a function that reads its screen up to some text, or to the end."""
    ours, theirs = pty.openpty()
    paths = {name: value for name, value in os.environ.items() if name.endswith("PATH")}
    environment = {**paths, "TERM": "xterm", "COLUMNS": "80", "PYTHONUTF8": "1"}
    shown = bytearray()

    def read(until=None):
        with contextlib.suppress(OSError):  # Linux raises this when the other end has closed.
            while (until is None or until.encode() not in shown) and (chunk := os.read(ours, 4096)):
                shown.extend(chunk)
        return shown.decode(errors="replace")

    with subprocess.Popen([*DEMO, *arguments], stdin=theirs, stdout=theirs, stderr=theirs, env=environment) as process:
        os.close(theirs)
        try:
            yield process, read
        finally:
            process.kill()
            os.close(ours)


def without_escapes(text):
    return re.sub(r"\x1b\[[\d;?]*[A-Za-z]", "", text)


def test_a_short_deadline_times_the_plan_out_and_undoes_it():
    done = subprocess.run([*DEMO, "--timeout", "50"], capture_output=True, text=True)
    lines = done.stdout.splitlines()
    assert (done.returncode, lines[-3]) == (1, "Result: TIMED_OUT")
    assert lines[-2].startswith("Steps: validate compensated, ") and lines[-2].endswith("notify timed_out")
    assert re.fullmatch("Trace: [0-9a-f]{32}", lines[-1]) and lines[-1][7:] in done.stderr
    assert re.search(r"50 ms  deadline  passed\n.*validate  compensated \(undo: withdraw\)", done.stdout, re.DOTALL)
    assert "\x1b" not in done.stdout and "Traceback" not in done.stderr


def test_with_time_enough_it_succeeds():
    snapshot = json.loads(subprocess.check_output([*DEMO, "--json", "--timeout", "1m"]))
    assert snapshot["result"] == {"notify": "5 articles are on their way, receipt rcpt-ord-1042"}
    assert [step["status"] for step in snapshot["steps"].values()] == ["success"] * 4


def test_on_a_terminal_it_is_drawn_as_it_runs():
    with on_a_terminal() as (process, read):
        shown = without_escapes(read())
        assert process.wait() == 0
    assert re.search("The run is running.*The run is success.*Result: SUCCESS", shown, re.DOTALL)


def test_an_interrupt_ends_it_in_order():
    with on_a_terminal() as (process, read):
        read(until="Order")
        process.send_signal(signal.SIGINT)
        shown = without_escapes(read())
        # On a loaded machine the plan may be over before the signal is sent.
        assert process.wait() == 130 or "Result: SUCCESS" in shown
    assert "Trace: " in shown and ("Result: CANCELLED" in shown or "Result: SUCCESS" in shown)


@pytest.mark.parametrize(("text", "seconds"), [("50", 0.05), ("250ms", 0.25), ("2s", 2), (" .5 S", 0.5), ("1m", 60)])
def test_a_bare_number_is_milliseconds(text, seconds):
    assert parse_duration(text) == pytest.approx(seconds)


@pytest.mark.parametrize("text", ["", "soon", "-5", "nan", "5 hours", "\x1b[2J"])
def test_a_bad_timeout_gets_one_line(text, capsys):
    assert exit_code_of(["demo", f"--timeout={text}"]) == 2
    out, err = capsys.readouterr()
    assert (out, len(err.splitlines())) == ("", 1)
    assert "--timeout must be milliseconds" in err and "\x1b" not in err
