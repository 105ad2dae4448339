"""A file in which actions, in any process, note what they did."""

import threading
from pathlib import Path

from tests.waiting import until


def note(path, line):
    with Path(path).open("a") as file:
        file.write(f"{line}\n")


def noted(path):
    return Path(path).read_text().splitlines() if Path(path).exists() else []


def first_note(path):
    return until(lambda: noted(path))[0]


def hang():
    threading.Event().wait(600)
