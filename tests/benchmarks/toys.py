"""Contenders that cost nothing. Each library is just the rate that it claims."""

import os
import subprocess
import time
from contextlib import nullcontext
from functools import partial

from benchmarks.figures import RATE, check

fast, slow = partial(nullcontext, 600), partial(nullcontext, 100)


def claim(size, rate):
    print("a library's own chatter")
    return {RATE: rate, "size": size, "pid": os.getpid(), "moment": time.monotonic()}


def wrong(size, rate):
    check(2 + 2, 5)


def hang(size, rate):
    child = subprocess.Popen(["sleep", "60"])
    with open(os.environ["TOY_PID_FILE"], "w") as file:
        file.write(str(child.pid))
    child.wait()
