"""Actions that several test files use. They are preloaded, so a fresh worker has nothing to import."""

import os
import re
import signal
import subprocess
import time

import tutela

FOREVER = 600


def pid():
    return os.getpid()


def echo(value):
    return value


def nap(seconds=FOREVER):
    time.sleep(seconds)
    return os.getpid()


def hang(marks):
    marks.add(os.getpid())
    marks.add("running")
    time.sleep(FOREVER)


def hold(marks):
    marks.add("holding")
    marks.wait_for("release")
    return os.getpid()


def spin_in_native_code(marks):
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1, signal.SIGUSR2):
        signal.signal(number, signal.SIG_IGN)
    marks.add(os.getpid())
    marks.add("running")
    re.match(r"(a+)+$", "a" * 200 + "b")


def start_descendants(marks):
    """A child, a detached child, and a detached grandchild that has lost its parent."""
    marks.add(subprocess.Popen(["sleep", "600"]).pid)
    marks.add(subprocess.Popen(["sleep", "600"], start_new_session=True).pid)
    orphan = subprocess.check_output("sleep 600 >/dev/null & echo $!", shell=True, start_new_session=True)
    marks.add(int(orphan))


def hang_with_descendants(marks):
    start_descendants(marks)
    hang(marks)


def spin_with_descendants(marks):
    start_descendants(marks)
    spin_in_native_code(marks)


@tutela.action
def hang_and_compensate(marks):
    hang(marks)


@hang_and_compensate.on_error
def _compensate(params, error):
    params["marks"].add(f"compensated {error.type}")
