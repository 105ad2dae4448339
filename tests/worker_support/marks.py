"""Ways for tests to observe other processes."""

import os
import time

WAIT_LIMIT = 20


class Marks:
    """A file to which any process adds lines."""

    def __init__(self, path):
        self._path = str(path)

    def add(self, mark):
        with open(self._path, "a") as file:
            file.write(f"{mark}\n")

    def all(self):
        if not os.path.exists(self._path):
            return []
        with open(self._path) as file:
            return file.read().splitlines()

    def pids(self):
        return [int(mark) for mark in self.all() if mark.isdigit()]

    def wait_for(self, mark, times=1):
        give_up = time.monotonic() + WAIT_LIMIT
        while self.all().count(mark) < times:
            assert time.monotonic() < give_up, f"{mark!r} never came"
            time.sleep(0.002)


def pids_of(instance, kind="worker"):
    return [node.pid for node in instance.tree().walk() if node.kind == kind and node.pid]


def output_of(process, typed=None):
    """Return the stdout of a script, which must succeed and write nothing to stderr."""
    out, err = process.communicate(typed, timeout=60)
    assert (process.returncode, err) == (0, "")
    return out
