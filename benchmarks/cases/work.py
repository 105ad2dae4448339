"""The functions that the workers run. This file imports no library, so that every pool's workers load the same code."""

import os
import time

PID_FILE = "worker.pid"


def add_one(number: int) -> int:
    return number + 1


def echo(value):  # type: ignore[no-untyped-def]
    return value


def sum_below(number: int) -> int:
    """Keep a core busy, or hang if the number is negative."""
    if number < 0:
        time.sleep(60)
    total = 0
    for each in range(number):
        total += each
    return total


def sign_and_sleep(number: int) -> None:
    with open(PID_FILE, "w") as file:
        file.write(str(os.getpid()))
    time.sleep(number)
